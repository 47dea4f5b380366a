"""Read one detector's events on one device from their log, for one recorder."""

from collections import deque
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DetectorPart, DeviceConfig, RecorderConfig
from arfd.detectors.events import Found
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import EventBatch
from arfd.live.memory.ring import NEVER, Ring
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of
from arfd.live.record.decide.gate import Trigger
from arfd.live.record.decide.state import EventPosition

_DECODER = msgspec.msgpack.Decoder(EventBatch)
_WRITING_S = 3.0  # the time that must be left in the ring when the recorder gives up waiting


def patience_frames(recorder: RecorderConfig, device: DeviceConfig) -> float:
    """Return how many frames a recorder can wait for another process without losing samples."""
    spare_s = device.ring_s - recorder.look_back_s
    return max(min(spare_s - _WRITING_S, 0.7 * spare_s), 1) * device.rate


class Patience:
    """Decides when a recorder must continue without another process's report, or lose samples."""

    def __init__(self, run: Run, recorder: RecorderConfig, ring: Ring) -> None:
        self._run, self._ring, self._frames = run, ring, patience_frames(recorder, ring.device)

    def has_run_out(self, reported_to: int) -> bool:
        is_late = self._ring.device.paced and self._ring.head - reported_to > self._frames
        return is_late and not self._run.has_stopped


class _HeldBatch(NamedTuple):
    offset: int
    found: Found
    blind: tuple[int, int] | None
    last_stop: int
    first_start: int = 0


class EventReader:
    """Gives a recorder one detector's events, as triggers and as rows to store.

    The events stay on the log. The checkpoint records only how far they have been handled.
    """

    def __init__(
        self, run: Run, recorder: RecorderConfig, part: DetectorPart, state: EventPosition
    ) -> None:
        self.part, self.ring, self._state = part, run.ring(part.device.name), state
        self._log = run.events(part)
        self._dtype = settings_of(part, part.detector.settings).found_dtype(part.device.rate)
        names = [channel.name for channel in part.channels]
        triggering = run.rig.trigger_channels(recorder, part.detector.name)
        self._stores = np.isin(names, recorder.channels)
        self._triggers = np.isin(names, triggering)
        self._wanted = self._stores | self._triggers
        self.stored_channels = {int(n): names[n] for n in np.flatnonzero(self._stores)}
        self.is_trigger = bool(self._triggers.any())
        self._patience = Patience(run, recorder, self.ring)
        self._offset = state.offset
        self._held: deque[_HeldBatch] = deque()
        self._onsets = np.full(len(names), -1)
        self.settled = 0
        self.has_ended_early = False  # the last frames will never be examined

    def read(self) -> tuple[int, int] | None:
        """Read new events. If some were overwritten before they were read, return their frames."""
        settled, blind = self._log.settled, None
        try:
            self._read()
        except Lapped:
            self._offset = self._log.oldest(self._log.capacity // 2)
            self._read()
            blind = (self._state.gated_to, self.settled)
            self._held.append(
                _HeldBatch(self._held[-1].offset, np.zeros(0, self._dtype), blind, blind[1])
            )
        self.settled = max(self.settled, settled, self.ring.first_frame)
        return blind

    def _read(self) -> None:
        for after, message in self._log.read(self._offset):
            batch = _DECODER.decode(message)
            found = np.frombuffer(batch.found, self._dtype)
            if not self._wanted.all():
                found = found[self._wanted[found["channel"]]]
            last_stop = max(int(found["stop"].max(initial=0)), batch.blind[1] if batch.blind else 0)
            first_start = int(found["start"].min(initial=NEVER))
            self._held.append(_HeldBatch(self._offset, found, batch.blind, last_stop, first_start))
            self._offset, self.settled = after, max(self.settled, batch.settled)
            self._onsets = np.array(batch.onsets)
            self.has_ended_early |= batch.settled >= NEVER and batch.blind is not None

    @property
    def is_overdue(self) -> bool:
        """Whether waiting any longer for the detector would lose samples."""
        return self._patience.has_run_out(self.settled)

    def _events(
        self, wanted: NDArray[np.bool_], least_stop: int, most_start: int, with_open: bool
    ) -> Found:
        """Return the events on the `wanted` channels that stop at or after `least_stop`.

        Batches that start after `most_start` are skipped, so that a recorder that is behind need
        not search all that is ahead of it. Some of the events returned may still start later.
        """
        parts = [
            held.found
            for held in self._held
            if len(held.found) and held.last_stop >= least_stop and held.first_start <= most_start
        ]
        if with_open and len(channels := np.flatnonzero(self._onsets >= 0)):
            still_open = np.zeros(len(channels), self._dtype)
            still_open["channel"], still_open["start"] = channels, self._onsets[channels]
            still_open["stop"] = NEVER
            parts.append(still_open)
        if not parts:
            return np.zeros(0, self._dtype)
        # Joined as plain bytes, which numpy copies many times faster than it does fields.
        found: Found = np.concatenate([part.view(np.uint8) for part in parts]).view(self._dtype)
        return found.compress(wanted[found["channel"]] & (found["stop"] >= least_stop))

    def triggers(self, known: int) -> list[Trigger]:
        """Return the triggers that began, continued or ended since the last call, up to `known`."""
        since, known = self._state.gated_to, min(known, self.settled)
        if known <= since:
            return []
        self._state.gated_to = known
        found = self._events(self._triggers, since, known, with_open=True)
        spans = [(start, stop, False) for start, stop in found[["start", "stop"]].tolist()]
        spans += [
            (*held.blind, True) for held in self._held if held.blind and held.blind[1] > since
        ]
        return [
            Trigger(start, min(stop, known), start >= since, is_blind)
            for start, stop, is_blind in spans
            if start < known
        ]

    def take(self, frame: int, closing: bool) -> Found:
        """Return the unstored events that ended before `frame`, or if `closing` all that began."""
        # Stop short of `frame`: the entry may still close there, and then needs the open events.
        limit = frame if closing else min(frame, self.settled) - 1
        if limit <= self._state.stored_to:
            return np.zeros(0, self._dtype)
        found = self._events(self._stores, self._state.stored_to + 1, limit, with_open=closing)
        self._state.stored_to = limit
        return found.compress(found["start"] < limit if closing else found["stop"] <= limit)

    def rewind(self, frame: int) -> None:
        """Go back to take the events from `frame` on again. Call this before the first `read`."""
        self._state.stored_to = min(self._state.stored_to, frame)
        self._offset = min(self._offset, self._log.oldest(self._log.kept_bytes))

    def pass_over(self, frame: int) -> None:
        self._state.stored_to = max(self._state.stored_to, frame)

    def prune(self) -> None:
        """Drop the batches of events that are no longer needed.

        The last batch always stays, because it says which intervals are open.
        """
        needed = min(
            self._state.stored_to + 1 if self.stored_channels else NEVER,
            self._state.gated_to if self.is_trigger else NEVER,
        )
        while len(self._held) > 1 and self._held[0].last_stop < needed:
            self._held.popleft()
        if self._held:
            self._state.offset = self._held[0].offset
