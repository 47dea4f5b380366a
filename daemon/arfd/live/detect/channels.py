"""Run a detector in which some channels have their own settings."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DetectorPart
from arfd.detectors.base import Detector
from arfd.detectors.events import Block, Found
from arfd.detectors.settings import Settings
from arfd.live.detect.splice import Splice
from arfd.live.memory.ring import NEVER
from arfd.live.memory.setup import build_for


@dataclass
class _OneChannel:
    detector: Detector
    index: int  # among the detector's channels; with a reference, the detector needs them all
    splice: Splice | None = None
    onset: int = -1
    held: list[Found] = field(default_factory=list)

    def take(self, found: Found, settled: int) -> None:
        found, onsets = (
            found[found["channel"] == self.index],
            [int(self.detector.onsets()[self.index])],
        )
        found["channel"] = 0
        if self.splice:
            found, onsets = self.splice.join(found, onsets, settled)
            self.splice = None if self.splice.is_done else self.splice
        self.onset = onsets[0]
        self.held.append(found)


class TunedDetector:
    """A detector that can be tuned for single channels.

    A kernel has only one set of settings. A channel with its own settings therefore gets its own
    detector, and the events that `shared` finds on that channel are dropped. The other channels are
    not affected.
    """

    def __init__(self, part: DetectorPart, settings: Settings) -> None:
        self._part, self.shared = part, build_for(part, settings, part.channels)
        self._own: dict[int, _OneChannel] = {}

    def tune(self, shared: Settings, own: dict[int, Settings]) -> list[int]:
        """Apply new settings, and return the channels that have just been given a detector.

        Those detectors have seen no samples yet, so `catch_up` should follow.
        """
        self.shared.tune(shared)
        for index, each in self._own.items():
            each.detector.tune(own.get(index, shared))
        new = [index for index in own if index not in self._own and own[index] != shared]
        for index in new:
            channels, place = self._part.channels, index
            if not shared.mixes_channels:
                channels, place = [channels[index]], 0
            self._own[index] = _OneChannel(build_for(self._part, own[index], channels), place)
        return new

    def catch_up(
        self, index: int, past: Iterable[tuple[Block, int]], seam: int, onset: int
    ) -> None:
        """Feed the recent blocks to a channel's new detector.

        The shared detector has already reported that channel's events up to the frame `seam`.
        """
        each = self._own[index]
        each.splice, each.onset = Splice(np.array([seam]), [onset]), onset
        for block, frame in past:
            each.take(each.detector.feed(block, frame), each.detector.settled)

    @property
    def settled(self) -> int:
        return min([self.shared.settled, *(each.detector.settled for each in self._own.values())])

    def feed(self, block: Block, frame: int) -> Found:
        for each in self._own.values():
            each.take(each.detector.feed(block, frame), each.detector.settled)
        return self._with_own(self.shared.feed(block, frame))

    def finish(self) -> Found:
        for each in self._own.values():
            each.take(each.detector.finish(), NEVER)
        return self._with_own(self.shared.finish())

    def _with_own(self, found: Found) -> Found:
        if not self._own:
            return found
        parts = [found[~np.isin(found["channel"], list(self._own))]]
        for index, each in self._own.items():
            parts.append(np.concatenate(each.held))
            parts[-1]["channel"], each.held = index, []
        return np.concatenate(parts)

    def onsets(self) -> NDArray[np.int64]:
        onsets = self.shared.onsets()
        if self._own:
            onsets = onsets.copy()
            onsets[list(self._own)] = [each.onset for each in self._own.values()]
        return onsets

    def levels(self) -> NDArray[np.float64]:
        levels = self.shared.levels().copy()
        for index, each in self._own.items():
            levels[index] = each.detector.levels()[each.index]
        return levels
