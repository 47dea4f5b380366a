"""Compute a power spectrum inside a kernel, which cannot call numpy's FFT."""

import numpy as np
from numpy.typing import NDArray

from arfd.support.jit import kernel

Table = NDArray[np.float32]


def make_table(size: int) -> Table:
    """Return the table that `power` needs for frames of `size` samples, a power of two.

    The table is also the transform's scratch space. Its rows are, in order:

    - two pairs of real and imaginary parts to work in;
    - the twiddle factors of the last step, in two rows;
    - the bit-reversed order;
    - the twiddle factors of each stage, with cosines in one half of the row and sines in the other.
    """
    half, bits = size // 2, size.bit_length() - 2
    last = np.pi * np.arange(half) / half
    order = [int(f"{index:0{bits}b}"[::-1], 2) for index in range(half)]
    angles = (2 * np.pi * (np.arange(half // 2) >> bit << bit) / half for bit in range(bits))
    stages = [np.concatenate([np.cos(each), -np.sin(each)]) for each in angles]
    return np.array([*np.zeros((4, half)), np.cos(last), -np.sin(last), order, *stages], np.float32)


@kernel
def _stage(real: Table, imag: Table, turns: Table, new_real: Table, new_imag: Table) -> None:
    """Do one FFT stage in Pease's form, where every stage is one long loop that vectorises."""
    count = np.uint64(len(real) // 2)
    for k in range(count):
        x, y = real[k] - real[k + count], imag[k] - imag[k + count]
        even, odd = k + k, k + k + np.uint64(1)
        new_real[even], new_imag[even] = real[k] + real[k + count], imag[k] + imag[k + count]
        new_real[odd] = x * turns[k] - y * turns[k + count]
        new_imag[odd] = x * turns[k + count] + y * turns[k]


@kernel
def power(frame: Table, table: Table, out: Table) -> None:
    """Write a frame's power spectrum to the first size / 2 bins of `out`.

    The real samples are transformed as half as many complex numbers.
    """
    half, at = table.shape[1], 0
    for i in range(half):
        table[0, i], table[1, i] = frame[2 * i], frame[2 * i + 1]
    for row in range(7, len(table)):
        _stage(table[at], table[at + 1], table[row], table[2 - at], table[3 - at])
        at = 2 - at
    real, imag = table[2 - at], table[3 - at]
    for i in range(half):
        j = np.uint32(table[6, i])
        real[i], imag[i] = table[at, j], table[at + 1, j]
    out[0] = (real[0] + imag[0]) ** 2
    for k in range(1, half):
        m = np.uint64(half - k)
        odd_x, odd_y = imag[k] + imag[m], real[m] - real[k]
        x = real[k] + real[m] + odd_x * table[4, k] - odd_y * table[5, k]
        y = imag[k] - imag[m] + odd_x * table[5, k] + odd_y * table[4, k]
        out[k] = np.float32(0.25) * (x * x + y * y)
