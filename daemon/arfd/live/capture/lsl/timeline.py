"""Place an LSL stream's samples in the ring by their stamps (LSL's timestamps).

LSL does not number its samples, so a loss shows only as a jump in the stamps. Some outlets compute
their stamps by counting samples, and then a jump of one sample is a loss. Most outlets stamp each
chunk as they send it. Those stamps jitter, so a jump is a loss only if it lasts and is larger than
the jitter.

This module uses no library or clock.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise, takewhile
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.live.capture.dating import RingClock
from arfd.live.capture.intake import Intake
from arfd.live.capture.losses import LATE_S, SETTLE_S, Break, HeldBlock, LossFinder

_WHOLE = 0.01  # in samples: how near a counted stamp is to a whole number of sample periods
_LEAST_LOSS = 0.6  # samples
_MARGIN = 1.5  # times the jitter
_MOST_JITTER_S = 0.1  # so that one wild stamp does not hide the next losses
_REMEMBERED_S = 60.0
_JITTERY_SETTLE_S = 1.0
_SMOOTHED_BLOCKS, _OUTVOTING_BLOCKS = 31, 5
_STEP_S = 0.1  # less is left to the fit


class _Block(NamedTuple):
    data: bytes
    ended_s: float  # by the steady clock, and by the median of its stamps


def _time_of(frame: int, dated: Iterable[tuple[int, float]], rate: float) -> float:
    """Return the time of `frame`, as the median of the estimates from (frame, time) pairs."""
    return median(at_s + (frame - each) / rate for each, at_s in dated)


class Jitter:
    """Estimates the recent jitter of a stream's stamps.

    It measures only the stamps that come early, because jitter can cause those and a loss cannot.
    """

    def __init__(self, rate: float) -> None:
        self.step_s = self._nominal_s = 1 / rate
        self._last_s: float | None = None
        self._counted_from_s = -math.inf
        self._back_s = 0.0
        # Whether each sample is stamped as it is sent, so only a burst's last stamp is right.
        self.is_in_bursts = False

    @property
    def is_counted(self) -> bool:
        return self._last_s is None or self._last_s > self._counted_from_s

    @property
    def least_loss_s(self) -> float:
        jitter_s = 0.0 if self.is_counted else max(LATE_S, _MARGIN * self._back_s)
        return max(_LEAST_LOSS * self.step_s, jitter_s)

    def add(self, stamps: NDArray[np.float64]) -> NDArray[np.float64]:
        """Take the next stamps, and return how much each one's interval exceeds the usual one."""
        before_s = stamps[0] - self.step_s if self._last_s is None else self._last_s
        steps = np.diff(stamps, prepend=before_s)
        if len(steps) > 3:
            step_s = float(np.median(steps[1:]))
            self.is_in_bursts = abs(step_s) < self._nominal_s / 10
            self.step_s = step_s if 0.5 < step_s / self._nominal_s < 2 else self.step_s
        late = steps[self._last_s is None :] / self.step_s - 1
        self._back_s *= math.exp(-len(stamps) * self.step_s / _REMEMBERED_S)
        if len(late) and max(-late.min(), np.abs(late - np.rint(late)).max()) > _WHOLE:
            self._counted_from_s = stamps.max() + _REMEMBERED_S
            self._back_s = min(max(self._back_s, -float(late.min()) * self.step_s), _MOST_JITTER_S)
        self._last_s = float(stamps[-1])
        return steps - self.step_s


class StampTimeline:
    """Places the samples of one uninterrupted connection to a stream."""

    def __init__(self, intake: Intake) -> None:
        self._intake, self._ring = intake, intake.ring
        self._clock, self._jitter = RingClock(self._ring), Jitter(self._ring.device.rate)
        self._losses: LossFinder[_Block] = LossFinder(
            self._clock.fit.rate, self._ring.capacity // 2
        )
        self._losses.late_blocks = 0
        self._recent: deque[tuple[int, float]] = deque(maxlen=_SMOOTHED_BLOCKS)  # placed
        self._latest: deque[tuple[int, float]] = deque(maxlen=_OUTVOTING_BLOCKS)  # pulled
        self._pulled = 0

    def add(self, samples: NDArray[Any], stamps: NDArray[np.float64], to_steady_s: float) -> None:
        """Place samples in the ring, or hold them back while they may follow a loss.

        Losses are found by the outlet's own clock, because the correction `to_steady_s` changes in
        steps.
        """
        losses, jitter = self._losses, self._jitter
        late_s = jitter.add(stamps)
        losses.late_s = jitter.least_loss_s
        losses.settle_s = SETTLE_S if jitter.is_counted else _JITTERY_SETTLE_S
        losses.is_rate_known = jitter.is_counted
        if jitter.is_counted:
            losses.rate = 1 / jitter.step_s
        jumps = np.flatnonzero(late_s[1:] > losses.late_s / 2) + 1
        for start, stop in pairwise([0, *jumps.tolist(), len(stamps)]):
            ends_s = stamps[start:stop] + np.arange(frames := stop - start, 0, -1) / losses.rate
            ended_s = float(ends_s.min() if jitter.is_in_bursts else np.median(ends_s))
            block = _Block(samples[start:stop].tobytes(), ended_s + to_steady_s)
            earliest_s = self._not_too_early(frames, float(ends_s.min()))
            if losses.accepts_on_time(frames, earliest_s, False, None):
                self._store(block, frames)
            else:
                self._place(losses.hold(HeldBlock(block, frames, earliest_s)))

    def _not_too_early(self, frames: int, ended_s: float) -> float:
        """Return a block's end time, limited so that it is not much earlier than recent ones.

        After a single early stamp, the next correct stamp would otherwise look like a loss.
        """
        self._pulled += frames
        self._latest.append((self._pulled, ended_s))
        usual_s = _time_of(self._pulled, self._latest, self._losses.rate)
        return max(ended_s, usual_s - self._losses.late_s / 2)

    def flush(self) -> None:
        self._place(self._losses.flush())

    def successor(self) -> "StampTimeline":
        """End the entry with no gap, and return a timeline for stamps of another kind."""
        self.flush()
        self._ring.add_pause()
        following = StampTimeline(self._intake)
        following._clock.has_begun = True
        return following

    def _place(self, placed: Sequence[HeldBlock[_Block] | Break]) -> None:
        for index, item in enumerate(placed):
            if isinstance(item, Break):
                following = takewhile(lambda each: not isinstance(each, Break), placed[index + 1 :])
                self._resume(
                    item, self._began_s([b for b in following if isinstance(b, HeldBlock)])
                )
            else:
                self._store(item.data, item.frames)

    def _began_s(self, blocks: Sequence[HeldBlock[_Block]]) -> float:
        ends = accumulate(block.frames for block in blocks)
        dated = zip(ends, (block.data.ended_s for block in blocks), strict=True)
        return _time_of(0, dated, self._losses.rate)

    def _resume(self, found: Break, at_s: float) -> None:
        self._clock.resume(found, round(at_s * 1e9), self._losses.rate)
        self._recent.extend([(self._clock.frame, at_s)] * _SMOOTHED_BLOCKS)

    def _store(self, block: _Block, frames: int) -> None:
        clock, stop = self._clock, self._clock.frame + frames
        self._recent.append((stop, block.ended_s))
        ended_s = _time_of(stop, self._recent, clock.fit.rate)
        if ended_s < clock.fit.steady_at(stop) / 1e9 - _STEP_S - self._losses.late_s:
            self._ring.add_pause()  # its stamps have gone back
            self._resume(Break(0), ended_s - frames / clock.fit.rate)
        self._intake.write(block.data)
        if clock.advance(frames, round(ended_s * 1e9)) and not self._jitter.is_counted:
            self._losses.rate = clock.fit.rate
