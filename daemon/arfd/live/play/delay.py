"""Measure the delay between an emitted sound and its recorded copy. This uses no ring or card."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Shares = NDArray[np.float64]

_CLEAR = 1.5  # how much more any other delay must leave unexplained
_ROUNDING = 1e-9
PERFECT = 1e-6  # what a digital copy in 16 bits can leave unexplained
_LEAST_FIT = 0.5
_MOST_LOST = 0.45  # of a peak's height, by lying midway between two samples
_SAME_FRAMES = 1  # a real converter's delay can lie between two samples
_NEAR_FRAMES = 5  # how far a sound's own delay is sought from its neighbours'


def stretched(emitted: NDArray[Any], onset: int, stretch: float, spare: int) -> NDArray[Any]:
    """Return the samples as another clock would record them, without `spare` frames at each end.

    The frame `onset` of the result stays in its place.
    """
    if stretch == 1:
        return emitted[spare:-spare]
    frames = np.arange(len(emitted) - 2 * spare)
    places = (frames - onset) / stretch + onset + spare
    return np.asarray(np.interp(places, np.arange(len(emitted)), emitted))


def fits(emitted: NDArray[Any], heard: NDArray[Any], between: bool = False) -> Shares:
    """Return the fraction of `heard` that each delay explains, at any gain and either polarity.

    Both arrays end at the same frame, and `emitted` begins earlier by the longest delay. With
    `between`, the true delay is assumed to fall between two samples, unless one delay fits
    perfectly.
    """
    sent, copy = emitted.astype(float), np.nan_to_num(heard.astype(float), posinf=0, neginf=0)
    copy -= copy.mean()
    size, count, length = 1 << len(sent).bit_length(), len(sent) - len(copy) + 1, len(copy)
    products = np.fft.irfft(np.fft.rfft(sent, size) * np.fft.rfft(copy, size).conj())[:count]
    sums, squares = (np.concatenate([[0], np.cumsum(each)]) for each in (sent, sent * sent))
    energy = squares[length:] - squares[:count] - (sums[length:] - sums[:count]) ** 2 / length
    whole = energy * np.square(copy).sum()
    usable = (energy > _ROUNDING * squares[-1]) & (whole > 0)
    np.divide(products**2, whole, out=(shares := np.zeros(count)), where=usable)
    if between and shares.max() < 1 - PERFECT:
        _raise_peaks(shares, np.sqrt(shares) * np.sign(products))
    return shares[::-1]


def _raise_peaks(shares: Shares, signed: NDArray[np.float64]) -> None:
    """Raise each peak to its height between samples, by fitting a cosine through three points.

    Otherwise a wrong cycle of a tone could win, just by falling nearer to a sample.
    """
    peaks = np.flatnonzero((shares[1:-1] > shares[:-2]) & (shares[1:-1] >= shares[2:])) + 1
    before, after = signed[peaks - 1], signed[peaks + 1]
    sines_squared = np.maximum(1 - ((before + after) / (2 * signed[peaks])) ** 2, _ROUNDING)
    shares[peaks] = np.minimum(shares[peaks] + (after - before) ** 2 / (4 * sines_squared), 1)


def clear_delay(shares: Shares, last: int | None, slack: int = 0) -> int | None:
    """Return the one delay that clearly fits best, or None if there is no such delay.

    A tone or a repeated sound can fit several delays. One of them is then accepted if it is the
    only one within `slack` frames of the `last` delay.
    """
    rising = np.diff(shares, prepend=-1, append=-1) > 0
    left = 1 - shares
    best = int(shares.argmax())
    limit = _CLEAR * max(left[best], 0) + _ROUNDING
    is_rival = left <= limit
    if slack and left[best] > PERFECT:
        # With two clocks, each repeat of a sound falls differently between the samples. That can
        # cost a sharp peak much of its height, and the true one may be the lower.
        sharpness = 1.5 - shares[max(best - 1, 0) : best + 2].sum() / (2 * shares[best] + _ROUNDING)
        is_far = abs(np.arange(len(left)) - best) > slack
        is_rival |= is_far & (left <= limit + _MOST_LOST * sharpness**2 * shares[best])
    rivals = np.flatnonzero(rising[:-1] & ~rising[1:] & is_rival)
    if limit >= 1:
        return None
    if len(rivals) == 1:
        return best
    if last is None:
        return None
    near = rivals[abs(rivals - last) <= slack]
    return int(near[0]) if len(near) == 1 and shares[near[0]] >= _LEAST_FIT else None


def is_carried(shares: Shares) -> bool:
    return bool(_CLEAR * (1 - shares.max()) < 1)


def _own_share(emitted: NDArray[Any], heard: NDArray[Any], own: range, delay: int) -> float:
    part = slice(max(own.start + delay, 0), max(own.stop + delay, 0))
    sent = emitted[len(emitted) - len(heard) - delay :][: len(heard)][part]
    return float(fits(sent, heard[part])[0]) if len(sent) else 0.0


def own_delay(emitted: NDArray[Any], heard: NDArray[Any], own: range, delay: int) -> int:
    """Refine `delay` by fitting one sound alone. Keep `delay` unless that gives a distinct peak.

    With two clocks, the delay that a click's louder neighbours give can be a few samples off.
    """
    longest = len(emitted) - len(heard)
    near = range(max(delay - _NEAR_FRAMES, 0), min(delay + _NEAR_FRAMES, longest) + 1)
    shares = {each: _own_share(emitted, heard, own, each) for each in near}
    best = max(near, key=shares.__getitem__)
    others = (share for each, share in shares.items() if abs(each - best) > _SAME_FRAMES)
    return best if max(others, default=1) < shares[best] / 2 else delay


def is_own(
    emitted: NDArray[Any],
    heard: NDArray[Any],
    own: range,
    delay: int | None,
    last: int | None,
    slack: int = 0,
) -> bool:
    """Return whether the sound emitted at the frames `own` has this delay, and not the last one.

    A delay can change with no flag. The new delay may then fit only the sound's neighbours, or a
    repeat of the sound.
    """
    share = partial(_own_share, emitted, heard, own)
    if delay is None or (limit := _CLEAR * max(1 - share(delay), 0) + _ROUNDING) >= 1:
        return False
    return last is None or abs(last - delay) <= max(slack, _SAME_FRAMES) or 1 - share(last) > limit
