"""Pack interleaved frames or rows into whole HDF5 chunks, each with its Fletcher-32 checksum."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.durable.direct import PAGE_BYTES, aligned_buffer
from arfd.arf.isolate import isolated
from arfd.arf.model.layouts import DatasetForm
from arfd.support.jit import load_numba
from arfd.support.logs import log

WORTH_COMPILING = 500_000  # samples a second
_MODULUS = 65535
_LINE_WORDS = 1024
_TILE_SAMPLES = 1 << 15


def _sums(words: NDArray[np.uint16]) -> tuple[int, int]:
    """Return the sum of the words, and the sum of each word times its index modulo 65535.

    Arranging the words as a grid means that the work on them is only additions.
    """
    whole = len(words) - len(words) % _LINE_WORDS
    grid, rest = words[:whole].reshape(-1, _LINE_WORDS), words[whole:]
    columns, lines = grid.sum(0, np.uint32), grid.sum(1, np.uint32)
    columns[: len(rest)] += rest
    by_line = int(lines @ np.arange(len(lines))) * _LINE_WORDS + whole * int(rest.sum())
    return int(columns.sum()), (int(columns @ np.arange(_LINE_WORDS)) + by_line) % _MODULUS


def _checksums(sums: NDArray[np.int64], count: int) -> NDArray[np.uint16]:
    """Return the checksum, as two words, for each row of `_sums` results over `count` words."""
    halves = sums % _MODULUS
    halves[:, 1] = count * halves[:, 0] - halves[:, 1]
    # HDF5 sums big-endian words. Modulo 65535, swapping bytes is multiplying by 256; and it writes
    # a sum of zero as 65535 unless every word was zero.
    words: NDArray[np.int64] = ((halves * 256 - 1) % _MODULUS + 1) * (sums[:, :1] > 0)
    return words.astype(np.uint16)


def _deflated(samples: NDArray[Any]) -> bytes:
    """Return a compressed chunk, in the form that HDF5's shuffle and deflate filters read.

    Looking only for runs packs a noisy signal as well as a full search does, at twice the speed.
    """
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = samples.view(np.uint8).reshape(len(samples), -1).T
    data = b"".join([*(deflater.compress(plane.copy().data) for plane in planes), deflater.flush()])
    words = np.frombuffer(data + bytes(len(data) % 2), np.uint16)  # as HDF5 sums an odd last byte
    return data + _checksums(np.array([_sums(words)]), len(words)).tobytes()


def row_chunks(tables: Sequence[NDArray[Any]], chunk: int) -> NDArray[np.uint8]:
    """Return one chunk, with its checksum, for each table.

    The tables must have the same type, with no text. `chunk` must be even, and no table may have
    more rows than that.
    """
    out = np.zeros((len(tables), chunk * tables[0].itemsize + 4), np.uint8)
    for line, rows in zip(out, tables, strict=True):
        line[: rows.nbytes] = np.ascontiguousarray(rows).view(np.uint8)
    words = out.view(np.uint16)
    count = words.shape[1] - 2
    sums = [words.sum(1, np.int64), words[:, :count] @ np.arange(count)]
    words[:, count:] = _checksums(np.stack(sums, axis=1), count)
    return out


def _numpy_transpose(frames: NDArray[Any], columns: NDArray[np.int64], out: NDArray[Any]) -> None:
    """Set out[c, i] = frames[i, columns[c]], in tiles that stay in the processor's cache."""
    step = max(_TILE_SAMPLES // len(columns), 16)
    for first in range(0, len(frames), step):
        tile = frames[first : first + step]
        out[:, first : first + len(tile)] = tile.T[columns]


class Packer:
    """Packs one chunk for each chosen column of a device, end to end in `buffer`.

    With `compiled`, packing is several times faster, but numba takes 100 MB and a second to start.
    If the compiled code fails its test, numpy does the work.
    """

    def __init__(self, form: DatasetForm, columns: Sequence[int], compiled: bool) -> None:
        self._form, self._columns = form, np.array(columns, np.int64)
        size = form.dtype.itemsize
        self._bits = np.dtype(f"u{size}")  # one compiled kernel serves int32 and float32
        self._shape = (len(columns), form.chunk + 4 // size)
        self.buffer = aligned_buffer(len(columns) * (form.chunk * size + 4) + PAGE_BYTES)
        self._kernel = _trusted_kernel(self._bits) if compiled else None

    def pack(self, parts: Sequence[NDArray[Any]], offset: int = 0) -> Iterable[Any]:
        """Return the chunk of each column. The bytes are valid until the next call.

        The parts are consecutive, and together have at most one chunk of frames. The chunks begin
        as far into a page as `offset` does, so that they can be written at that offset with no
        copy.
        """
        out = np.ndarray(self._shape, self._bits, self.buffer, offset % PAGE_BYTES)
        at, chunk, sums = 0, self._form.chunk, np.zeros((len(out), 2), np.int64)
        for part in parts:
            frames = np.ascontiguousarray(part).view(self._bits)
            frames.flags.writeable = False  # or numba compiles a writeable version too
            if self._kernel:
                self._kernel(frames, self._columns, out, at, sums)
            else:
                _numpy_transpose(frames, self._columns, out[:, at:])
            at += len(part)
        out[:, at:chunk] = 0
        if self._form.compress:
            return map(_deflated, out[:, :chunk])
        words = out.view(np.uint16)
        if not self._kernel:
            sums[:] = [_sums(row[:-2]) for row in words]
        words[:, -2:] = _checksums(sums, words.shape[1] - 2)
        return out.view(np.uint8)


def _tried_kernel(bits: np.dtype[Any]) -> Callable[..., None] | None:
    """Compile the fast packing kernel. Return it only if it gives the same chunks as numpy."""
    width, length = 17, 300  # whole squares and tiles, and a remainder of each
    frames = np.random.default_rng(0).integers(0, 256**bits.itemsize, (length, width), bits)
    plain, fast = (Packer(DatasetForm(bits, length), range(width), False) for _ in range(2))
    try:
        from arfd.arf.write.transposing import transpose

        fast._kernel = transpose
        for offset in (0, 3):  # a file's end need not be aligned
            ours, theirs = (each.pack([frames[:7], frames[7:]], offset) for each in (fast, plain))
            if not all(map(np.array_equal, ours, theirs)):
                return None
    except Exception:  # changed internals can raise anything
        return None
    return transpose


@cache
def _trusted_kernel(bits: np.dtype[Any]) -> Callable[..., None] | None:
    """Return the fast packing kernel, or None if this numba does not compile it correctly.

    Wrong machine code can crash or hang, so a forked process tests the kernel before this process
    uses it.
    """
    with suppress(Exception):
        load_numba()  # here, so that the two processes need not both do it
        is_sound = isolated(lambda _: _tried_kernel(bits) is not None, Path(__file__))
        if is_sound and (kernel := _tried_kernel(bits)):  # which also loads it here
            return kernel
    log.warning(
        "arfd cannot speed up its writing with this version of numba, so recording many channels "
        "takes more CPU time. The files are the same. Upgrade arfd to get the speed back."
    )
    return None
