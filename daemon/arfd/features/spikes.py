"""Measure the shapes of spikes, and the level of the background noise."""

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]

SPIKE_FEATURES = (
    "amplitude",
    "peak_to_peak",
    "polarity",
    "width",
    "trough_to_peak",
    "asymmetry",
    "snr",
)

MAD_PER_SD = 0.6745
_DRIFT_S = 0.025  # unfiltered noise is measured about the median of stretches this long


def spike_features(waves: Doubles, search: slice, rate: float, noise: float) -> Doubles:
    """Return SPIKE_FEATURES for waveforms whose peaks are within `search`.

    Each row of `waves` is one waveform, with a baseline of 0.
    """
    rows, at = np.arange(len(waves)), np.arange(waves.shape[1])
    peak = np.abs(waves[:, search]).argmax(axis=1) + (search.start or 0)
    polarity = np.sign(waves[rows, peak])
    with np.errstate(all="ignore"):
        upright = waves * polarity[:, None]
        height = upright[rows, peak]
        earlier, later = at < peak[:, None], at > peak[:, None]

        half = height / 2
        low = upright <= half[:, None]
        rise = np.where(low & earlier, at, -1).max(axis=1)
        fall = np.where(low & later, at, len(at)).min(axis=1)
        width = _crossing(upright, fall - 1, half) - _crossing(upright, rise, half)

        rebound = np.where(later, upright, np.inf).argmin(axis=1)
        after = np.maximum(-upright[rows, rebound], 0)
        before = np.maximum(-np.where(earlier, upright, np.inf).min(axis=1), 0)
        # A rebound on the last sample has not turned yet, so its time is unknown.
        turned = (after > 0) & (rebound > peak) & (rebound < len(at) - 1)
        delay = np.where(turned, _vertex(upright, rebound) - _vertex(upright, peak), np.nan)

        columns = (
            height,
            height + np.maximum(before, after),
            polarity,
            width / rate,
            delay / rate,
            (after - before) / (after + before),
            height / noise if noise > 0 else height * np.nan,
        )
    features = np.column_stack(columns)
    features[(polarity == 0), 2:] = np.nan
    features[~np.isfinite(waves).all(axis=1)] = np.nan
    return features


def _crossing(waves: Doubles, index: Indices, level: Doubles) -> Doubles:
    """Return where each wave crosses its level between `index` and the next sample.

    The result is NaN unless both samples exist.
    """
    rows = np.arange(len(waves))
    inside = (index >= 0) & (index < waves.shape[1] - 1)
    first, second = (waves[rows, np.where(inside, index + step, 0)] for step in (0, 1))
    return np.where(inside, index + (level - first) / (second - first), np.nan)


def _vertex(waves: Doubles, index: Indices) -> Doubles:
    """Return the position of each extreme between samples, from a parabola through three."""
    rows = np.arange(len(waves))
    a, b, c = (waves[rows, np.clip(index + step, 0, waves.shape[1] - 1)] for step in (-1, 0, 1))
    shift: Doubles = np.nan_to_num((a - c) / (2 * (a - 2 * b + c)))
    return np.asarray(shift.clip(-0.5, 0.5) + index, float)


def noise_level(stretches: Doubles, rate: float, band: tuple[float, float] | None) -> float:
    """Return the standard deviation of the background noise in rows of samples.

    The estimate uses the median, so spikes hardly raise it.
    """
    stretches = stretches[np.isfinite(stretches).all(axis=1)]
    length = stretches.shape[1]
    if not stretches.size:
        return np.nan
    if band is not None:
        # Mirrored, so that a drift leaves no step at the ends.
        spectra = np.fft.rfft(np.hstack([stretches, stretches[:, ::-1]]))
        hz = np.fft.rfftfreq(2 * length, 1 / rate)
        residue = np.fft.irfft(spectra * ((hz >= band[0]) & (hz <= band[1])))
    else:
        short = min(max(round(_DRIFT_S * rate), 2), length)
        residue = stretches[:, : length - length % short].reshape(-1, short)
        residue = residue - np.median(residue, axis=1, keepdims=True)
    return float(np.median(np.abs(residue))) / MAD_PER_SD
