"""Align Open Ephys's streams, using the synchronised timestamps that its GUI gave their samples."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from arfd.arf.model.times import Doubles
from arfd.offline.importing.ephys.rows import Rows
from arfd.offline.importing.ephys.session import Stream
from arfd.support.notices import Notices
from arfd.support.text import first_few

_NO_TIME = -1  # until the GUI has seen enough sync pulses. Other negative times are real
_POINTS = 1000
_WORST_DRIFT = 1e-3
_WORST_ERROR_S = 0.002
_SLOPE_ERROR = 1e-5  # of a rate that is taken from neighbouring timestamps
_MOST_APART_S = 10.0  # between two streams' starts, which the GUI makes together


def synchronized(streams: Sequence[tuple[Path, Stream]], notices: Notices) -> list[Stream]:
    """Return the streams on one clock, as far as the timestamps in their folders allow."""
    fits = {n: fit for n, each in enumerate(streams) if (fit := _fitted(*each, notices))}
    # The GUI's main stream has exactly its nominal rate.
    main = min(fits.values(), key=lambda s: abs((s.measured_rate or 0) / s.rate - 1), default=None)
    if main:
        fits = {n: s for n, s in fits.items() if abs(s.began_s - main.began_s) < _MOST_APART_S}
    if main is None or len(fits) < 2:
        notices.add(
            "its streams were not synchronized, or their timestamps make no sense. So each is "
            "timed by its own sample numbers."
        )
        return [stream for _, stream in streams]
    if others := [stream.device for n, (_, stream) in enumerate(streams) if n not in fits]:
        notices.add(
            "these streams were not synchronized, and are timed only by their sample numbers: "
            f"{first_few(others)}."
        )
    # The timestamps' zero can move between recordings, while the main stream keeps counting.
    late_s = main.began_s - main.stretches[0].number / main.rate
    moved = {n: replace(fit, zero_s=fit.zero_s - late_s) for n, fit in fits.items()}
    return [moved.get(n, stream) for n, (_, stream) in enumerate(streams)]


def _fitted(folder: Path, stream: Stream, notices: Notices) -> Stream | None:
    """Return the stream timed by a line that fits most of its timestamps, or else None."""
    numbers, seconds = _timestamps(folder, stream)
    if (half := len(numbers) // 2) == 0:
        return None
    # Slopes are between neighbours, so that a step in the timestamps spoils only one slope.
    slope = np.median(np.diff(seconds) / np.diff(numbers))
    starts_s = seconds - slope * numbers
    slack_s = _WORST_ERROR_S + _SLOPE_ERROR * np.ptp(numbers) / stream.rate
    agreeing = np.flatnonzero(np.abs(starts_s - np.sort(starts_s)[half]) < slack_s)
    if len(agreeing) <= half:
        return None
    first, last = agreeing[[0, -1]]
    rate = float((numbers[last] - numbers[first]) / (seconds[last] - seconds[first]))
    if not abs(rate / stream.rate - 1) < _WORST_DRIFT:
        return None
    zero_s = float(seconds[first] - numbers[first] / rate)
    if (error_s := np.abs(zero_s + numbers / rate - seconds).max()) >= _WORST_ERROR_S:
        notices.add(
            f"the synchronized timestamps of {stream.device} are irregular. It is timed by the "
            f"steady rate that most of them show. Some differ from that by {error_s:,.3f} s."
        )
    return replace(stream, zero_s=zero_s, measured_rate=rate)


def _timestamps(folder: Path, stream: Stream) -> tuple[Doubles, Doubles]:
    """Return the sample numbers and timestamps of evenly spread samples.

    Samples without a timestamp are left out.
    """
    older = folder / "synchronized_timestamps.npy"
    try:
        times = Rows.of_npy(older if older.exists() else folder / "timestamps.npy")
    except (OSError, ValueError, EOFError):
        return np.zeros(0), np.zeros(0)
    length = min(stream.stretches[-1].index + stream.stretches[-1].frames, times.length)
    if times.dtype.kind != "f" or not length:
        return np.zeros(0), np.zeros(0)
    indices = np.unique(np.linspace(0, length - 1, _POINTS).round().astype(np.int64))
    firsts, leads = np.array([(s.index, s.number - s.index) for s in stream.stretches]).T
    numbers = indices + leads[np.searchsorted(firsts, indices, "right") - 1]
    seconds = times.read(0, length)[indices].astype(float)
    known = np.isfinite(seconds) & (seconds != _NO_TIME)
    return numbers[known].astype(float), seconds[known]
