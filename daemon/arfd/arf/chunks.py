"""From interleaved frames to whole HDF5 chunks, each with its Fletcher-32 checksum."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf import square
from arfd.arf.direct import PAGE_BYTES, aligned_buffer
from arfd.support.jit import kernel

Words = NDArray[np.uint16]
Sums = NDArray[np.int64]  # for each row: of its words, and of each word times its index

_TILE_FRAMES = 256
_SUM_WORDS = 256  # so few that the sums fit 32 bits
_MODULUS = 65535


@kernel
def _add_words(words: Words, row: int, start: int, stop: int, sums: Sums) -> None:
    for first in range(start, stop, _SUM_WORDS):
        plain = ramp = np.uint32(0)
        for index in range(min(_SUM_WORDS, stop - first)):
            word = np.uint32(words[np.uint64(row), np.uint64(first + index)])
            plain = np.uint32(plain + word)
            ramp = np.uint32(ramp + np.uint32(index) * word)
        sums[row, 0] += plain
        sums[row, 1] += first % _MODULUS * np.int64(plain) + ramp


@kernel
def _seal(words: Words, sums: Sums) -> None:
    """Put each row's checksum in its last two words."""
    count = words.shape[1] - 2
    for row in range(len(words)):
        total = sums[row, 0]
        weighted = (count * (total % _MODULUS) - sums[row, 1]) % _MODULUS
        # HDF5 sums big-endian words. Modulo 65535, swapping bytes is multiplying by 256; and it
        # writes a sum of zero as 65535 unless every word was zero.
        words[row, count] = (total * 256 - 1) % _MODULUS + 1 if total else 0
        words[row, count + 1] = (weighted * 256 - 1) % _MODULUS + 1 if total else 0


@kernel
def _transpose(
    frames: NDArray[Any], columns: NDArray[np.int64], out: NDArray[Any], at: int, sums: Sums
) -> None:
    """out[c, at + i] = frames[i, columns[c]], in tiles, each summed while it is in the cache."""
    side, per_sample = square.SIDE_BYTES // frames.itemsize, frames.itemsize // 2
    words = out.view(np.uint16)
    for first in range(0, len(frames), _TILE_FRAMES):
        stop = min(first + _TILE_FRAMES, len(frames))
        for group in range(0, len(columns), side):
            width, done = min(side, len(columns) - group), first
            is_run = width == side
            for step in range(width):
                is_run &= columns[group + step] == columns[group] + step
            while is_run and done + side <= stop:
                square.transpose(frames, done, columns[group], out, group, at + done)
                done += side
            for row in range(group, group + width):
                column = np.uint64(columns[row])
                for frame in range(done, stop):
                    out[row, np.uint64(at + frame)] = frames[np.uint64(frame), column]
                _add_words(words, row, (at + first) * per_sample, (at + stop) * per_sample, sums)


def _deflated(samples: NDArray[Any]) -> NDArray[np.uint8]:
    """As HDF5's shuffle and deflate filters read it.

    Looking only for runs packs a noisy signal as well as a full search does, at twice the speed.
    """
    shuffled = np.concatenate(list(samples.view(np.uint8).reshape(len(samples), -1).T))
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    data = deflater.compress(shuffled.data) + deflater.flush()
    # HDF5 sums an odd last byte as if a zero followed it, and puts the sum straight after it.
    padded, sums = np.zeros(len(data) + len(data) % 2 + 4, np.uint8), np.zeros((1, 2), np.int64)
    padded[: len(data)], words = np.frombuffer(data, np.uint8), padded.view(np.uint16)[None]
    _add_words(words, 0, 0, words.size - 2, sums)
    _seal(words, sums)
    padded[len(data) : len(data) + 4] = padded[-4:]
    return padded[: len(data) + 4]


class Packer:
    """Lays out one chunk for each of some columns of a device, end to end in `buffer`."""

    def __init__(
        self, dtype: np.dtype[Any], columns: Sequence[int], chunk: int, compress: bool = False
    ) -> None:
        self._chunk, self._compress = chunk, compress
        self._columns = np.array(columns, np.int64)
        self._bits = np.dtype(f"u{dtype.itemsize}")  # one compiled kernel serves int32 and float32
        self._shape = (len(columns), chunk + 4 // dtype.itemsize)
        self.buffer = aligned_buffer(len(columns) * (chunk * dtype.itemsize + 4) + PAGE_BYTES)

    def pack(self, parts: Sequence[NDArray[Any]], offset: int = 0) -> Iterable[NDArray[np.uint8]]:
        """The bytes for each column, valid until the next call.

        The parts follow each other, and hold one chunk of frames at most. The chunks begin as far
        into a page as `offset` does, so that they can go to that place in a file with no copy.
        """
        out = np.ndarray(self._shape, self._bits, self.buffer, offset % PAGE_BYTES)
        at, sums = 0, np.zeros((len(out), 2), np.int64)
        for part in parts:
            _transpose(np.ascontiguousarray(part).view(self._bits), self._columns, out, at, sums)
            at += len(part)
        out[:, at : self._chunk] = 0
        if self._compress:
            return map(_deflated, out[:, : self._chunk])
        _seal(out.view(np.uint16), sums)
        return out.view(np.uint8)
