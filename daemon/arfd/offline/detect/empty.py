"""Explain why a detector found nothing on a channel."""

from collections.abc import Sequence

import numpy as np

from arfd.detectors.events import Block, Found
from arfd.offline.detect.plan import DetectJob

_MOST_NOTICES = 4


class EmptyChannels:
    """Explains why a channel has no event in a file, if the range of its samples shows why."""

    def __init__(self) -> None:
        self._with_events: set[str] = set()
        self._ranges: dict[str, tuple[float, float]] = {}  # in the channel's units
        self._levels: dict[str, float] = {}
        self._units: dict[str, str] = {}

    def add(self, job: DetectJob, block: Block, found: Found, levels: Sequence[float]) -> None:
        # A line that stays beyond its level gives one pulse as long as the entry. Ignore that.
        whole = found[found["stop"] - found["start"] < job.channels[0].dataset.length]
        self._with_events.update(job.channels[i].name for i in np.unique(whole["channel"]))
        for index, channel in enumerate(job.channels):
            if (name := channel.name) in self._with_events:
                continue
            scale, self._units[name] = channel.calibration
            if len(samples := block[:, index][np.isfinite(block[:, index])]):
                ends = [float(samples.min()) * scale, float(samples.max()) * scale]
                ends += self._ranges.get(name, ())
                self._ranges[name] = min(ends), max(ends)
            if job.settings.finds == "pulses":
                self._levels[name] = levels[index] * scale

    def merge(self, later: "EmptyChannels") -> None:
        """Add what was seen in another part of the file."""
        self._with_events |= later._with_events
        self._levels |= later._levels
        self._units |= later._units
        for name, ends in later._ranges.items():
            both = (*ends, *self._ranges.get(name, ()))
            self._ranges[name] = min(both), max(both)

    def notices(self) -> list[str]:
        empty = (name for name in self._ranges if name not in self._with_events)
        notices = list(filter(None, map(self._explain, empty)))
        if len(notices) > _MOST_NOTICES + 1:
            notices[_MOST_NOTICES:] = [
                f"{len(notices) - _MOST_NOTICES} more channels have no event."
            ]
        return notices

    def _explain(self, name: str) -> str | None:
        (low, high), unit = self._ranges[name], f" {self._units[name]}".rstrip()
        if low == high:
            return f'"{name}" stays at {low:g}{unit} throughout. Is it connected?'
        if (level := self._levels.get(name)) is None or low < level <= high:
            return None
        return (
            f'"{name}" runs from {low:g} to {high:g}{unit}, so it never crosses the level of '
            f"{level:g}. If it has pulses, add --replace --set level={(low + high) / 2:g} --set "
            f"hysteresis={(high - low) / 10:g}, and --set polarity=negative if they go down."
        )
