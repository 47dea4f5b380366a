"""Run one detector on one ring, continuing from wherever the previous process stopped."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DetectorPart
from arfd.config.tuning import Tuned, by_channel, values_for
from arfd.detectors.events import Block, Found
from arfd.live.detect.channels import TunedDetector
from arfd.live.detect.judging import Event
from arfd.live.detect.splice import Splice
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import EventBatch, Tunings
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of
from arfd.live.publish.publisher import Publisher

if TYPE_CHECKING:
    from arfd.live.detect.feedback import Rule

_FEEDBACK_BLOCK_S = 0.005
_HISTORY_S = 2.0  # a new process examines this much again, to learn the noise level
_RECENT_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 20
_MOST_BLOCK_FRAMES = 1 << 15


class DetectorRunner:
    def __init__(
        self, run: Run, part: DetectorPart, tunings: Tunings, publisher: Publisher
    ) -> None:
        self.part, self._publisher, self.tunings = part, publisher, tunings
        self.rules: list[Rule] = []
        self.is_current = True  # if False, only recorders that lag behind a reload need its events
        self.ring, self._log = run.ring(part.device.name), run.events(part)
        self._indexes = {channel.name: index for index, channel in enumerate(part.channels)}
        device, self._settings = part.device, settings_of(part, part.detector.settings)
        self._dtype = self._settings.found_dtype(device.rate)
        self._most = max(min(_BLOCK_BYTES // device.frame_bytes, _MOST_BLOCK_FRAMES), 1)
        # With feedback, short blocks on a fixed grid show at which frame the detector decided.
        self._grid = 1 << round(math.log2(max(_FEEDBACK_BLOCK_S * device.rate, 1)))
        self.settled = self._log.settled
        self._onsets: list[int] = [-1] * len(part.channels)
        self._splice: Splice | None = None
        self._stale_to = 0  # early calls up to this frame were made already, or are too late
        self._take_over()
        self._history = round(_HISTORY_S * device.rate)
        self._cursor = max(self.settled - self._history, 0)
        self._build()

    def _read_seams(self) -> NDArray[np.int64]:
        """Read the log of events, and return the frame up to which each channel was reported."""
        reported = np.zeros(len(self._onsets), np.int64)
        for _, message in self._log.read(self._log.oldest(_RECENT_BYTES)):
            batch = msgspec.msgpack.decode(message, type=EventBatch)
            found = np.frombuffer(batch.found, self._dtype)
            np.maximum.at(reported, found["channel"], found["stop"])
            self.settled, self._onsets = max(self.settled, batch.settled), batch.onsets
        return np.maximum(reported, self.settled)

    def _take_over(self) -> None:
        seams = self._read_seams()
        if self._log.end or self.settled:
            self._splice = Splice(seams, self._onsets)
            self._stale_to = self.ring.head

    def _build(self) -> None:
        self._tuned = self._due_tuning()
        shared = settings_of(self.part, self._tuned[self.part.detector.name])
        self.detector = TunedDetector(self.part, shared)
        self._early: Callable[[], Found] | None = getattr(self.detector.shared, "early", None)
        self._tune()

    def _due_tuning(self) -> Tuned:
        due = (tuned for frame, tuned in reversed(self.tunings) if frame <= self._cursor)
        return next(due, self.tunings[0][1])

    def _tune(self) -> list[int]:
        part, name, tuned = self.part, self.part.detector.name, self._tuned
        own = {
            self._indexes[channel]: settings_of(part, values_for(tuned, name, channel))
            for channel in by_channel(tuned, name)
            if channel in self._indexes
        }
        return self.detector.tune(settings_of(part, tuned[name]), own)

    def _follow_tunings(self) -> int:
        """Apply the tuning that is due at the cursor, and return the frame of the next tuning."""
        if (due := self._due_tuning()) is not self._tuned:
            self._tuned = due
            if new := self._tune():
                seams, past = self._read_seams(), self._past_blocks()
                for index in new:
                    self.detector.catch_up(index, past, int(seams[index]), self._onsets[index])
        while len(self.tunings) > 1 and self.tunings[1][0] <= min(self.needs, self._cursor):
            del self.tunings[0]
        return next((frame for frame, _ in self.tunings if frame > self._cursor), NEVER)

    def _past_blocks(self) -> list[tuple[Block, int]]:
        """Return the recent blocks that lead up to the cursor with no gap, each with its frame."""
        start, blocks = self.needs, list[tuple[Block, int]]()
        while start < self._cursor and (stretch := self.ring.stretch(start)):
            if stretch.cause:
                start, blocks = stretch.stop, []
            else:
                block = self.ring.views(start, min(stretch.stop, self._cursor))[0]
                start, blocks = start + len(block), [*blocks, (block, start)]
        return blocks

    def levels(self) -> list[float]:
        return list(self.detector.levels().tolist())

    @property
    def needs(self) -> int:
        """The first frame that this runner, or one that replaces it, may still read."""
        return max(self.settled - self._history, 0) if self.settled < NEVER else NEVER

    def examine(self, most_blocks: int) -> None:
        """Examine up to `most_blocks` new blocks. The limit gives the other detectors a turn."""
        for _ in range(most_blocks):
            if not self.is_behind:
                return
            self._examine_block()

    @property
    def is_behind(self) -> bool:
        return self.settled < NEVER and (self.ring.ended or self._cursor < self.ring.head)

    def _examine_block(self) -> None:
        ring, start = self.ring, self._cursor
        ended = ring.ended
        stretch = ring.stretch(start)
        if stretch is None:
            if ended:
                self._report(self.detector.finish(), NEVER)
            return
        if stretch.stop <= ring.first_frame:  # these frames belong to an earlier ring
            self._cursor = stretch.stop
            return
        if stretch.cause:
            self._cursor = stretch.stop
            self._judge()
            self._report(self.detector.finish(), stretch.stop, blind_from=start)
            return
        most = self._grid - start % self._grid if self.rules else self._most
        block = ring.views(start, min(stretch.stop, start + most, self._follow_tunings()))[0]
        found = self.detector.feed(block, start)
        self._cursor += len(block)
        try:
            ring.verify(start)
        except Lapped:  # the detector read overwritten samples, so its state cannot be trusted
            self._build()
            self._take_over()
            self._report(found[:0], self._cursor, blind_from=self.settled)
            return
        calls = self._early() if self._early else found[:0]
        if self._early and self.rules and (len(found) or len(calls)):
            self._fire_by_name(found, calls[calls["frame"] > self.settled])
        self._judge()
        if len(calls) and self.is_current:
            self._publisher.early(self.part, ring, calls[calls["frame"] > self._stale_to])
        self._report(found, self.detector.settled)

    def _judge(self) -> None:
        for rule in self.rules:
            rule.judge(self._cursor)

    def _fire_by_name(self, found: Found, calls: Found) -> None:
        for rule in self.rules:
            bout, now = rule.bout, self._cursor
            ended = found[found["channel"] == rule.channel][["start", "stop", "name"]].tolist()
            for start, stop, name in ended:
                bout.add(start, stop, name.decode())
            for _, frame, name, onset, runs_on in calls[calls["channel"] == rule.channel].tolist():
                bout.called_at[name.decode()] = frame
                rule.hear(Event(name.decode(), onset, frame, range(frame, frame), 0, runs_on))
            for start, _, name in ended:
                if start >= max(self.settled, bout.called_at.get(name.decode(), -1) + 1):
                    rule.hear(Event(name.decode(), start, now, range(now, now), is_late=True))

    def _fire(self, found: Found, onsets: list[int]) -> None:
        grid, cursor = self._grid, self._cursor
        floor = (cursor - 1) // grid * grid
        decided = cursor if self.ring.device.has_own_clock else floor + grid
        for rule in self.rules:
            ended = found[found["channel"] == rule.channel][["start", "stop"]].tolist()
            for start, stop in (*ended, (onsets[rule.channel], decided)):
                if start not in (-1, self._onsets[rule.channel]):
                    at = start + 1 if self._settings.finds == "pulses" else decided
                    # An event can be reported after its end, as after a warm-up. That does not
                    # count against a detector that waits for a whole bout, which is always late.
                    over_frames = 0 if self._settings.waits_s else decided - stop
                    heard = range(start, min(floor, stop))
                    rule.hear(Event(self.part.detector.name, start, at, heard, over_frames))
        self._judge()

    @property
    def examined_to(self) -> int:
        return NEVER if self.settled >= NEVER else self._cursor

    def _report(self, found: Found, settled: int, blind_from: int | None = None) -> None:
        onsets = self.detector.onsets().tolist()
        if self._splice:
            found, onsets = self._splice.join(found, onsets, settled)
            if self._splice.is_done:
                self._splice = None
        blind = None
        if blind_from is not None and settled > self.settled:
            blind = (max(blind_from, self.settled), settled)
        settled = max(settled, self.settled)
        if len(found) or blind or onsets != self._onsets:
            if self.rules and not (self._early or blind or settled >= NEVER):
                self._fire(found, onsets)
            # Subscribers come first: a closed loop is waiting, and the writer is not.
            if self.is_current:
                self._publisher.events(self.part, self.ring, found, self._onsets, onsets)
            rows = max(self._log.capacity // 4 // self._dtype.itemsize, 1)
            for first in range(0, len(found) or 1, rows):
                is_last = first + rows >= len(found)
                batch = EventBatch(
                    settled if is_last else self.settled,
                    onsets,
                    found[first : first + rows].tobytes(),
                    blind if is_last else None,
                )
                self._log.append(msgspec.msgpack.encode(batch))
            self._onsets = onsets
        self._log.settled = self.settled = settled
