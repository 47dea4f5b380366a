"""Measure the level of a whole channel."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def levels(blocks: Iterable[NDArray[np.float64]]) -> tuple[float, float]:
    """Return the RMS and peak levels about the mean, in dB. Both are NaN for silence."""
    count, total, squares, low, high = 0, 0.0, 0.0, np.inf, -np.inf
    origin = None  # taken off first, so that a large offset costs no precision
    for block in blocks:
        if not len(block := block[np.isfinite(block)]):
            continue
        origin = block[0] if origin is None else origin
        block -= origin
        count += len(block)
        total += block.sum()
        squares += np.square(block).sum()
        low, high = min(low, block.min()), max(high, block.max())
    if not high > low:
        return np.nan, np.nan
    mean = total / count
    return 10 * np.log10(squares / count - mean**2), 20 * np.log10(max(high - mean, mean - low))
