"""Find the median of one frame's samples by counting, which vectorises where sorting does not."""

import numpy as np
from numpy.typing import NDArray

from arfd.support.jit import kernel

_LEAST, _GREATEST = np.int32(-(2**31)), np.int32(2**31 - 1)


@kernel
def _ordered(bits: np.int32) -> np.int32:
    """Turn a float's bits into an integer that sorts as the float does, or back."""
    return np.int32(bits ^ ((bits >> 31) & _GREATEST))


@kernel
def _count_up_to(keys: NDArray[np.int32], count: int, limit: np.int32) -> np.int32:
    found = np.int32(0)
    for c in range(count):
        found = np.int32(found + np.int32(keys[c] <= limit))
    return found


@kernel
def _around(keys: NDArray[np.int32], count: int, limit: np.int32) -> tuple[np.int32, np.int32]:
    """Return the greatest key up to `limit`, and the least one beyond it."""
    below, above = _LEAST, _GREATEST
    for c in range(count):
        below = max(below, keys[c] if keys[c] <= limit else _LEAST)
        above = min(above, keys[c] if keys[c] > limit else _GREATEST)
    return below, above


@kernel
def middle_three(keys: NDArray[np.int32], count: int) -> None:
    """Find the median of `count` floats, and its two neighbours in their sorted order.

    `keys` contains the floats' bits, which are overwritten. The three results are stored after
    them. If `count` is even, the lower of the middle two counts as the median.
    """
    for c in range(count):
        keys[c] = _ordered(keys[c])
    wanted, low, high = (count + 1) // 2, int(_LEAST), int(_GREATEST)
    found = np.int32(count)  # how many keys are up to `high`
    while low < high and found != wanted:
        limit = (low + high) >> 1
        up_to = _count_up_to(keys, count, np.int32(limit))
        if up_to < wanted:
            low = limit + 1
        else:
            high, found = limit, up_to
    middle, after = _around(keys, count, np.int32(high))
    before = middle
    if count % 2 and _count_up_to(keys, count, np.int32(middle - 1)) == wanted - 1:
        before = _around(keys, count, np.int32(middle - 1))[0]
    keys[count], keys[count + 1] = _ordered(before), _ordered(middle)
    keys[count + 2] = _ordered(after if found == wanted else middle)
