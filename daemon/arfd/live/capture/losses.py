"""Distinguish a late block from lost frames. This module uses no clock, device or ring.

PortAudio's overflow flag gives no count, is sometimes set when nothing was lost, and is sometimes
missing. Arrival times are better evidence, but only in hindsight. After a mere delay the blocks
catch up, and after a loss they stay behind by exactly what was lost. A late or flagged block is
therefore held, with those after it, until they have caught up or stopped gaining.

JACK also counts its cycles, which gives the exact number of frames. An overrun in the card itself
does not change that count, so arrival times are checked with JACK too.

Blocks that fall behind evenly have lost nothing: the device runs at another rate. They are held
until that rate is known.

ALSA hands over a block in the card's own buffer. If the block waited there for as long as that
buffer lasts, the card has overwritten it with newer frames, and may not even raise the flag. Such a
block is dropped, and counted as lost. So is a late block from JACK that has the next cycle's
samples, which shows because the next block repeats them.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

from arfd.live.capture.rates import LEAST_CHANGE, RateMeter
from arfd.live.memory.ring import Cause

T = TypeVar("T")

LATE_S = 0.010  # a smaller slip with no flag looks the same as scheduling noise
_BEAT = 0.6  # in blocks: a long block can stay this late as it beats against a sound server's cycle
_TRUSTED = 0.75  # of the buffer's last period. The rest is a margin for errors in the times
SETTLE_S = 0.25
_SETTLE_BLOCKS = 3
_GAINING_S = 0.002
_MEASURING_S = 4.0  # the longest wait for a rate
_LEAK = 0.02  # how fast the expected time follows slightly late blocks, in seconds per second


@dataclass(frozen=True, slots=True)
class HeldBlock(Generic[T]):
    data: T
    frames: int
    arrived_s: float
    flagged: bool = False
    counter: float | None = None  # JACK's frame count, plus the time since its cycle began
    samples: bytes = b""
    is_dropped: bool = False  # if so, the next break counts its frames


class Break(NamedTuple):
    """A point where the stream begins, or continues after a loss or a slip in time.

    `at_s` is the time at which the next frame was sampled.
    """

    at_s: float
    lost_frames: int = 0
    cause: Cause | None = None
    exact: bool = False


def _is_repeated(blocks: list[HeldBlock[T]]) -> bool:
    """Return whether two blocks have the same samples, and not just silence or a steady tone."""
    samples, half = blocks[0].samples, len(blocks[0].samples) // 2
    return len(blocks) == 2 and samples == blocks[1].samples and samples[:half] != samples[half:]


class LossFinder(Generic[T]):
    def __init__(self, rate: float, most_held_frames: int) -> None:
        self.rate, self._meter = rate, RateMeter()
        self.late_s, self.late_blocks = LATE_S, _BEAT  # an unflagged slip under either is no loss
        self.settle_s, self.is_rate_known = SETTLE_S, False
        self.buffer_s = math.inf  # the length of the card's buffer, less one period
        self._period_s = 0.0  # the longest block so far
        self._most_held, self._held_frames = most_held_frames, 0
        self._held: list[HeldBlock[T]] = []
        self._begun = False
        self._due_s = 0.0  # when the last block that was let through could first have arrived
        self._due_count = 0.0

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def accepts_on_time(
        self, frames: int, arrived_s: float, flagged: bool, counter: float | None
    ) -> bool:
        """Return whether a block is on time and can be stored now. If not, pass it to `hold`."""
        if rate := self._meter.add(frames, arrived_s, flagged or self.is_rate_known, self.rate):
            self.rate, self._begun = rate, False
        if self._held or flagged or not self._begun:
            return False
        late_s = arrived_s - self._due_s - frames / self.rate
        slip = 0.0 if counter is None else counter - self._due_count - frames
        if late_s >= self.late_s or slip >= frames / 2 or self._is_overwritten(arrived_s):
            return False
        self._follow(frames, late_s, slip)
        return True

    def _follow(self, frames: int, late_s: float, slip: float) -> None:
        # This runs for every block, in the card's callback, where calling min() is too slow.
        block_s, leak = frames / self.rate, _LEAK * frames
        if block_s > self._period_s:
            self._period_s = block_s
        leak_s = _LEAK * block_s if late_s < self.late_s else 0.0
        self._due_s += block_s + (late_s if late_s < leak_s else leak_s)
        self._due_count += frames + (slip if slip < leak else leak)

    def hold(self, block: HeldBlock[T]) -> list[HeldBlock[T] | Break]:
        """Hold a block, and return the blocks and breaks that can now be placed, in order."""
        self._held.append(block)
        self._held_frames += block.frames
        is_full = self._held_frames >= self._most_held
        # Judging takes longer as more are held, and short blocks leave a callback little time.
        return (
            self._place(is_full)
            if is_full or not len(self._held) % (len(self._held) // 64 + 1)
            else []
        )

    def flush(self) -> list[HeldBlock[T] | Break]:
        """Place all held blocks on the evidence so far. Call this when the stream ends."""
        return self._place(force=True)

    def _place(self, force: bool) -> list[HeldBlock[T] | Break]:
        held = self._held
        ends = list(accumulate(block.frames for block in held))
        # Each block gives an estimate of when the first held frame was sampled. The best estimate
        # for a block is the earliest among it and the blocks after it.
        times = [block.arrived_s - end / self.rate for block, end in zip(held, ends, strict=True)]
        counts = [(block.counter or 0) - end for block, end in zip(held, ends, strict=True)]
        best_times = list(accumulate(reversed(times), min))[::-1]
        best_counts = list(accumulate(reversed(counts), min))[::-1]
        last_flag = max((index for index, block in enumerate(held) if block.flagged), default=-1)
        placed: list[HeldBlock[T] | Break] = []
        done = 0
        for index, block in enumerate(held):
            before = ends[index] - block.frames
            at_s, count = best_times[index] + before / self.rate, best_counts[index] + before
            if force and not self._begun:  # they may be gaining only because the rate is higher
                at_s = min(times[: _SETTLE_BLOCKS + 1])
            slip = 0.0 if block.counter is None else count - self._due_count
            found = self._judge(block, at_s, slip, index <= last_flag)
            is_overwritten = found is None and self._is_overwritten(block.arrived_s)
            if found is None:
                self._follow(block.frames, at_s - self._due_s, slip)
            elif force or self._has_settled(times, index, best_times):
                placed.append(found)
                self._begun = True
                self._due_s, self._due_count = at_s, count
                self._follow(block.frames, 0.0, 0.0)
            else:
                break
            is_late = (
                block.counter is not None and counts[index] - best_counts[index] >= block.frames / 2
            )
            if is_overwritten or (is_late and _is_repeated(held[index : index + 2])):
                placed.append(replace(block, is_dropped=True))
                placed.append(Break(self._due_s, block.frames, Cause.OVERFLOW, exact=True))
            else:
                placed.append(block)
            done += 1
        del held[:done]
        self._held_frames -= ends[done - 1] if done else 0
        return placed

    def _is_overwritten(self, arrived_s: float) -> bool:
        """Return whether the next block waited too long in the card's buffer to be trusted."""
        return arrived_s - self._due_s >= self.buffer_s + _TRUSTED * self._period_s

    def _judge(
        self, block: HeldBlock[T], at_s: float, slip: float, flag_near: bool
    ) -> Break | None:
        """Return the break that the evidence so far shows before a block, or None."""
        if not self._begun:
            return Break(at_s)
        late_s = at_s - self._due_s
        late = round(late_s * self.rate)
        if block.counter is not None:
            missed = max(round(slip / block.frames), 0) * block.frames
            if missed > 2 * max(late, 0) + 2 * block.frames:  # no time passed: a new count began
                missed = 0
                if late < 1.5 * block.frames:
                    return Break(at_s)
            if missed:
                return Break(at_s, missed, Cause.OVERFLOW, exact=abs(late - missed) < block.frames)
            # JACK raises the flag for any client's xrun, so by itself it means nothing. A card
            # that overruns loses its whole buffer, two periods at least; a smaller slip is a
            # timer-driven server waking late, and only moves the clock.
            if late >= 1.5 * block.frames and (flag_near or late_s >= LATE_S):
                return Break(at_s, late, Cause.OVERFLOW if flag_near else Cause.SUSPECTED_OVERFLOW)
            return Break(at_s) if late_s >= LATE_S else None
        if block.flagged:
            sure = late_s >= _GAINING_S
            return Break(at_s, max(late, 1), Cause.OVERFLOW if sure else Cause.SUSPECTED_OVERFLOW)
        # Late blocks ahead of a flag were waiting in a buffer: the loss comes after them.
        if (
            late_s >= max(self.late_s, self.late_blocks * block.frames / self.rate)
            and not flag_near
        ):
            return Break(at_s, max(late, 1), Cause.SUSPECTED_OVERFLOW)
        return None

    def _has_settled(self, times: list[float], index: int, best_times: list[float]) -> bool:
        best = best_times[index]
        level = next(n for n in range(index, len(times)) if times[n] <= best + _GAINING_S)
        waited_s = self._held[-1].arrived_s - self._held[level].arrived_s
        if waited_s < self.settle_s or len(times) - level <= _SETTLE_BLOCKS:
            return False
        quarter = (len(times) - level) // 4
        slip_s = best_times[-quarter] - best_times[level + quarter - 1]
        is_slipping = slip_s > max(LEAST_CHANGE * waited_s / 2, _GAINING_S)
        is_loss = self.is_rate_known or any(block.flagged for block in self._held)
        return is_loss or not is_slipping or waited_s > _MEASURING_S
