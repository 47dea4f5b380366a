"""Find where a syllable's pitch is steady, so that a feedback rule can measure it there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from arfd.features.pitch import BandPitch, Doubles, FramePitch

_WINDOW_S, _STEP_S = 0.015, 0.005
_LATEST_S = 0.4
_LEAST_RENDITIONS = 5
_BAND_RATIO = 1.25  # from the usual pitch to each end of the band
_MOST_SPREAD, _MOST_SLOPE = 0.08, 0.03  # as shares of the pitch; the second over one step


@dataclass(frozen=True)
class Stack:
    """A stretch of a syllable with a steady pitch."""

    window_s: tuple[float, float]
    band_hz: tuple[float, float]
    pitch_hz: float  # the median
    spread: float  # 80% of the renditions lie within this share of the median
    slope: float  # the share by which a rendition's pitch changes in 5 ms


def _rounded(hz: float) -> float:
    return float(f"{hz:.2g}")


def _candidates(renditions: Sequence[Doubles], rate: float) -> Iterator[Stack]:
    frames, step = round(_WINDOW_S * rate), round(_STEP_S * rate)
    length_s = min(np.quantile([len(each) for each in renditions], 0.1) / rate, _LATEST_S)
    rough = FramePitch(rate)
    for number in range(1, int((length_s - _WINDOW_S) / _STEP_S)):
        at = round(number * _STEP_S * rate)
        whole = [each for each in renditions if len(each) >= at + frames + step]
        guesses = np.array([rough.measure(each[at : at + frames]) for each in whole[:15]])
        if not len(guesses := np.sort(guesses[np.isfinite(guesses)])):
            continue
        usual = guesses[len(guesses) // 2]
        band = (_rounded(usual / _BAND_RATIO), min(_rounded(usual * _BAND_RATIO), 0.49 * rate))
        meter, starts = BandPitch(rate, frames, band), (at - step, at, at + step)
        before, pitch, after = np.array(
            [[meter.measure(each[first : first + frames]) for each in whole] for first in starts]
        )
        if np.isfinite(pitch).mean() >= 0.9:
            median = float(np.nanmedian(pitch))
            off = np.nan_to_num(np.abs(pitch / median - 1), nan=1)
            change = np.nan_to_num((np.abs(after - pitch) + np.abs(pitch - before)) / 2, nan=median)
            window = (round(number * _STEP_S, 3), round(number * _STEP_S + _WINDOW_S, 3))
            spread, slope = float(np.quantile(off, 0.8)), float(np.median(change)) / median
            yield Stack(window, band, median, spread, slope)


def steadiest_stack(renditions: Sequence[Doubles], rate: float) -> Stack | None:
    """Return the 15 ms in which the pitch is flattest, or None if it is steady nowhere.

    Each rendition has the samples from its onset to its end.
    """
    if len(renditions) < _LEAST_RENDITIONS:
        return None
    found = _candidates(renditions, rate)
    steady = (each for each in found if each.spread <= _MOST_SPREAD and each.slope <= _MOST_SLOPE)
    return min(steady, key=lambda each: each.slope + each.spread / 4, default=None)
