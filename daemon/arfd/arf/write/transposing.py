"""Transpose many interleaved channels into rows, in squares that fit the vector registers.

That is four times faster than going sample by sample. Importing this module loads numba.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import void
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from arfd.support.jit import kernel

_SIDE_BYTES = 16
_TILE_FRAMES = 256
_SUM_WORDS = 256  # so few that the sums fit 32 bits


def _interleaving(side: int, first: int) -> Any:
    """Return a shuffle mask that picks items from two vectors in turn, starting at `first`."""
    picks = [first + index // 2 + side * (index % 2) for index in range(side)]
    return ir.Constant(ir.VectorType(ir.IntType(32), side), picks)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    bits = signature.args[0].dtype.bitwidth
    side = _SIDE_BYTES * 8 // bits
    vector = ir.VectorType(ir.IntType(bits), side)

    def address(argument: int, line: int) -> Any:
        kind, (array, row, column) = signature.args[argument], arguments[argument : argument + 3]
        array = context.make_array(kind)(context, builder, array)
        place = [builder.add(row, row.type(line)), column]
        item = cgutils.get_item_pointer(context, builder, kind, array, place)
        return builder.bitcast(item, vector.as_pointer())

    lines = [builder.load(address(0, line), align=1) for line in range(side)]
    half = side // 2
    for _ in range(half.bit_length()):  # interleaving the halves log2(side) times transposes
        lines = [
            builder.shuffle_vector(lines[line], lines[line + half], _interleaving(side, first))
            for line in range(half)
            for first in (0, half)
        ]
    for line, samples in enumerate(lines):
        builder.store(samples, address(3, line), align=1)


def _signature(
    _: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any
) -> Any:
    return void(source, row, column, target, to_row, to_column), _generate


# The compiler does not find this optimisation. It is written in LLVM IR, so it suits any processor.
# Both arrays are of one integer type with contiguous rows; no bound is checked.
_transpose_square: Any = intrinsic(_signature)


@kernel
def _add_words(
    words: NDArray[np.uint16], row: int, start: int, stop: int, sums: NDArray[np.int64]
) -> None:
    for first in range(start, stop, _SUM_WORDS):
        plain = ramp = np.uint32(0)
        for index in range(min(_SUM_WORDS, stop - first)):
            word = np.uint32(words[np.uint64(row), np.uint64(first + index)])
            plain = np.uint32(plain + word)
            ramp = np.uint32(ramp + np.uint32(index) * word)
        sums[row, 0] += plain
        sums[row, 1] += first % 65535 * np.int64(plain) + ramp


@kernel
def transpose(
    frames: NDArray[Any],
    columns: NDArray[np.int64],
    out: NDArray[Any],
    at: int,
    sums: NDArray[np.int64],
) -> None:
    """Set out[c, at + i] = frames[i, columns[c]], and accumulate the sums for the checksums.

    The work is done in tiles, and each is summed while it is in the processor's cache. For each
    row, `sums` gains the sum of its 16-bit words, and the sum of each word times its index modulo
    65535.
    """
    side, per_sample = _SIDE_BYTES // frames.itemsize, frames.itemsize // 2
    words = out.view(np.uint16)
    for first in range(0, len(frames), _TILE_FRAMES):
        stop = min(first + _TILE_FRAMES, len(frames))
        for group in range(0, len(columns), side):
            width, done = min(side, len(columns) - group), first
            is_run = width == side
            for step in range(width):
                is_run &= columns[group + step] == columns[group] + step
            while is_run and done + side <= stop:
                _transpose_square(frames, done, columns[group], out, group, at + done)
                done += side
            for row in range(group, group + width):
                column = np.uint64(columns[row])
                for frame in range(done, stop):
                    out[row, np.uint64(at + frame)] = frames[np.uint64(frame), column]
                _add_words(words, row, (at + first) * per_sample, (at + stop) * per_sample, sums)
