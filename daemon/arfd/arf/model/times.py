"""Convert an entry's samples and events to times. Every reader uses this module for that.

Seconds from an entry's start count its primary device's samples at their nominal rate, as in an
audio editor. Another device is mapped onto those seconds by the pulses of a sync line, if the entry
has any. Otherwise it is mapped by its offset and the two measured rates. A time of day is the
entry's timestamp plus those seconds at the primary device's measured rate.

If the primary device was absent, or no rate was measured, the seconds are those of the computer's
clock.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.sync import SyncPairs

_WORST_DRIFT = 0.1  # a measured rate that is further off is stale: the data was resampled
_RATE_SPAN_S = 30.0  # of pairs, from which the rate beyond the last one is taken
_FURTHEST_SPANS = 20  # past this many times the pairs' span, the clocks give a better rate

Doubles = NDArray[np.float64]
AlignedBy = Literal["sync", "clocks"]


@dataclass(frozen=True, eq=False)
class Alignment:
    """A map between a device's own seconds and the entry's seconds.

    It is linear between pulses, and is extrapolated before the first pulse and after the last.
    """

    own_s: Doubles
    entry_s: Doubles
    slopes: tuple[float, float]  # before the first pulse, and after the last

    def to_entry(self, own_s: Any) -> Any:
        return _along(own_s, self.own_s, self.entry_s, *self.slopes)

    def to_own(self, entry_s: Any) -> Any:
        return _along(entry_s, self.entry_s, self.own_s, 1 / self.slopes[0], 1 / self.slopes[1])


def _along(x: Any, xs: Doubles, ys: Doubles, before: float, after: float) -> Any:
    beyond = np.minimum(x - xs[0], 0) * before + np.maximum(x - xs[-1], 0) * after
    y = np.interp(x, xs, ys) + beyond
    return y if np.ndim(y) else float(y)


def _slope_beyond(own_s: Doubles, entry_s: Doubles, reach_s: float, by_clocks: float) -> float:
    """Return the slope with which to extrapolate `reach_s` seconds beyond the first pair.

    To extrapolate beyond the last pair, pass the pairs in reverse order.
    """
    spans_s = np.abs(own_s - own_s[0])
    if len(own_s) < 2 or reach_s > _FURTHEST_SPANS * spans_s[-1]:
        return by_clocks
    used = int(np.searchsorted(spans_s, max(reach_s, _RATE_SPAN_S))) + 1
    x, y = (times[:used] - times[:used].mean() for times in (own_s, entry_s))
    return float((x * y).sum() / (x * x).sum())


@dataclass(frozen=True)
class Timebase:
    """Converts numbers or arrays between a dataset's units and seconds from the entry's start."""

    per_second: float
    offset: float
    alignment: Alignment | None = None  # one for all datasets of a device, so they compare equal

    def seconds(self, position: Any) -> Any:
        seconds = (position + self.offset) / self.per_second
        return self.alignment.to_entry(seconds) if self.alignment else seconds

    def position(self, seconds: Any) -> Any:
        own_s = self.alignment.to_own(seconds) if self.alignment else seconds
        return own_s * self.per_second - self.offset


class EntryClock:
    def __init__(
        self,
        timestamp: float | None,
        datasets: Mapping[str, Dataset],
        sync: Mapping[str, SyncPairs],
    ) -> None:
        self._timestamp = math.nan if timestamp is None else timestamp
        self._channels = {name: d for name, d in datasets.items() if d.is_sampled}
        # Only the other devices have an offset, even if it is zero.
        primary = [d for d in self._channels.values() if "offset" not in d.attrs]
        stated = (pairs.reference for pairs in sync.values() if pairs.reference)
        # The device whose samples the entry's seconds count, or None if it was absent.
        self.primary = next(stated, primary[0].device if primary else None)
        self._pace = next(filter(None, map(_pace, primary)), 1.0)
        by_device = {str(d.attrs.get(spec.DEVICE)): d for d in self._channels.values()}
        self._alignments = {
            device: self._align(by_device[device], pairs)
            for device, pairs in sync.items()
            if device in by_device and len(pairs.samples)
        }

    def _align(self, channel: Dataset, pairs: SyncPairs) -> Alignment:
        assert channel.rate
        own_s, entry_s = pairs.samples / channel.rate, pairs.primary_s
        by_clocks = (_pace(channel) or self._pace) / self._pace
        left_s = channel.length / channel.rate - own_s[-1]
        before = _slope_beyond(own_s, entry_s, own_s[0], by_clocks)
        after = _slope_beyond(own_s[::-1], entry_s[::-1], left_s, by_clocks)
        return Alignment(own_s, entry_s, (before, after))

    def timebase(self, dataset: Dataset) -> Timebase:
        rate = 1.0 if dataset.units == "s" else dataset.rate or 1.0
        channel = dataset if dataset.is_sampled else self._counted_by(dataset)
        alignment = channel and self._alignments.get(str(channel.attrs.get(spec.DEVICE)))
        if channel and channel.rate and alignment:
            # The pairs count from the channel's first sample, wherever the clocks put that.
            return Timebase(
                rate, dataset.offset - channel.offset * (rate / channel.rate), alignment
            )
        if not (pace := channel and _pace(channel)):
            return Timebase(rate, dataset.offset)
        # An offset is the clock's seconds times the nominal rate, so it does not drift.
        return Timebase(rate * (self._pace / pace), dataset.offset / pace)

    def aligned_by(self, *datasets: Dataset | None) -> AlignedBy | None:
        """Return what aligns the times of these datasets, or None if they share one device.

        Among the datasets, None stands for the primary device.
        """
        channels = (d if d is None or d.is_sampled else self._counted_by(d) for d in datasets)
        devices = {each.device if each else self.primary for each in channels}
        if len(set(map(crystal_of, devices))) < 2:
            return None
        others = (each for each in devices if crystal_of(each) != crystal_of(self.primary))
        return "sync" if all(each in self._alignments for each in others) else "clocks"

    def _counted_by(self, events: Dataset) -> Dataset | None:
        """Return a channel of the device whose samples the events count.

        None stands for the primary device.
        """
        attrs, channels = events.attrs, self._channels.values()
        if stated := self._channels.get(str(attrs.get(spec.CHANNEL))):
            return stated
        if device := attrs.get(spec.DEVICE):
            return next((c for c in channels if c.attrs.get(spec.DEVICE) == device), None)
        if not events.offset:
            return None
        # Labels that name no device still have their channel's rate and offset.
        alike = (c for c in channels if (c.rate, c.offset) == (events.rate, events.offset))
        return next(alike, None)

    @property
    def duration(self) -> float:
        """Seconds from the entry's start to the end of its last sample."""
        ends = (self.timebase(d).seconds(d.length) for d in self._channels.values())
        return float(max(ends, default=0.0))

    def elapsed(self, seconds: Any) -> Any:
        """Convert seconds from the entry's start to seconds of the computer's clock."""
        return seconds * self._pace

    def unix_time(self, seconds: Any) -> Any:
        """Convert seconds from the entry's start to Unix time, or NaN if it has no timestamp."""
        return self._timestamp + self.elapsed(seconds)


def timebase_attrs(channel: Dataset) -> dict[str, Any]:
    """Return the attributes that new events need in order to count this channel's samples."""
    if spec.DEVICE in channel.attrs and "offset" in channel.attrs:
        return {"offset": channel.offset, spec.DEVICE: channel.attrs[spec.DEVICE]}
    return {"offset": channel.offset} if channel.offset else {}


def crystal_of(device: str | None) -> str | None:
    """Return the hardware that clocks a device: `imec0` for SpikeGLX's `imec0.ap` and `.lf`."""
    return device and re.sub(r"\.(ap|lf)$", "", device)


def _pace(channel: Dataset) -> float | None:
    """Return the clock's seconds per nominal second of a channel, or None if not measured."""
    rate, measured = channel.rate, channel.measured_rate
    if rate and measured and abs(rate / measured - 1) <= _WORST_DRIFT:
        return rate / measured
    return None
