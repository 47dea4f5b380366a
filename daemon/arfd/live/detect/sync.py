"""Pair a sync line's pulses on two devices, from their logs of events into the link's log."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

import msgspec
import numpy as np

from arfd.arf.model.sync import PAIR_ROW, residual_s
from arfd.config.rig import DetectorPart, SyncLink
from arfd.detectors.events import FOUND_FIELDS
from arfd.detectors.pairing import CLOSEST_S, Pulse, PulsePairer, clock_error_s
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import EventBatch, SyncReport, SyncState
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run

_REPLAYED_BYTES = 64 << 10  # of each log, which a new process reads to resume the last one's work
_RECENT = 64
_MOST_WAITING = 4096
_SILENT_S, _SILENT_INTERVALS = 10.0, 8

_ADVICE: dict[SyncState, str] = {
    "silent": "no pulses reach {silent}. Check the cable, and the detector's level and polarity.",
    "inverted": "{both} seem to see opposite edges, as if one were inverted. Check its wiring; "
    "if that is right, send pulses of 50 ms or more.",
    "ambiguous": "pairing {both} is ambiguous, since the pulses repeat and the clocks cannot tell "
    "which is which. Send them at irregular intervals.",
    "unmatched": "the pulses on {both} do not match. Check that they have one source, "
    "and that neither is noisy or inverted.",
}


class _Line:
    """One device's pulses."""

    def __init__(self, run: Run, part: DetectorPart) -> None:
        self.channel = part.channels[0].name
        self.ring, self._log = run.ring(part.device.name), run.events(part)
        self._offset = self._log.oldest(_REPLAYED_BYTES)
        self.waiting: deque[tuple[float, Pulse]] = deque()  # each with the time of its end
        self.ends_s: deque[float] = deque(maxlen=16)  # end times of the pulses that were taken
        self.paired_to, self._first_frame = -1, part.first_frame

    def _clock_s(self, frame: int) -> float:
        return self.ring.steady_at(frame) / 1e9

    def pulse(self, start: int, stop: int) -> Pulse:
        rate, lost = self.ring.anchor(start).rate, self.ring.lost_before(start)
        return Pulse(start, stop - start, self._clock_s(start), rate, lost)

    def read(self) -> float:
        """Read new pulses, and return the time up to which every ended pulse has been read."""
        settled = self._log.settled
        try:
            for after, message in self._log.read(self._offset):
                self._offset = after
                found = np.frombuffer(
                    msgspec.msgpack.decode(message, type=EventBatch).found, FOUND_FIELDS
                )
                found = found[(found["cut"] == 0) & (found["start"] > self.paired_to)]
                # Only noise comes in such numbers, and it must not hold up the detectors.
                for start, stop in found[["start", "stop"]][-_RECENT * 4 :].tolist():
                    self.waiting.append((self._clock_s(stop), self.pulse(start, stop)))
                if len(self.waiting) > _MOST_WAITING:
                    return self.waiting[-1][0]
        except Lapped:
            self._offset = self._log.oldest(_REPLAYED_BYTES)
            return self.read()
        return math.inf if settled >= NEVER else self._clock_s(max(settled, self.ring.first_frame))

    def is_silent(self, now_s: float) -> bool:
        since = max(self.paired_to, self._first_frame, self.ring.first_frame)
        last_s = self.ends_s[-1] if self.ends_s else self._clock_s(since)
        if now_s - last_s <= _SILENT_S:
            return False
        intervals = [later - earlier for earlier, later in pairwise(self.ends_s)]
        return now_s - last_s > _SILENT_INTERVALS * median(intervals or [0.0])


class SyncRunner:
    def __init__(self, run: Run, link: SyncLink) -> None:
        self._link, self._log = link, run.sync_log(link)
        self._lines = (_Line(run, link.reference), _Line(run, link.other))
        self._rates = (link.reference.device.rate, link.other.device.rate)
        self._report = SyncReport()
        self._recent: deque[tuple[int, int]] = deque(maxlen=_RECENT)
        for _, message in self._log.read(self._log.oldest(_REPLAYED_BYTES)):
            self._report = msgspec.msgpack.decode(message, type=SyncReport)
            self._recent.extend(self._report.pairs)
        ours, theirs = self._lines
        pairs = [(ours.pulse(a, a), theirs.pulse(b, b)) for a, b in self._recent]
        pairs = [p for p in pairs if (p[0].lost, p[1].lost) == tuple(e.lost for e in pairs[-1])]
        self._pairer = PulsePairer(self._rates, pairs)
        if pairs:
            ours.paired_to, theirs.paired_to = self._recent[-1]

    def update(self) -> None:
        lines = self._lines
        if self._log.settled >= NEVER or not all(line.ring.has_clock for line in lines):
            return
        now_s = min(line.read() for line in lines)
        while True:
            heads = ((line.waiting[0][0], side) for side, line in enumerate(lines) if line.waiting)
            end_s, side = min(heads, default=(math.inf, -1))
            if side < 0 or end_s > now_s:
                break
            lines[side].ends_s.append(end_s)
            self._take(side, lines[side].waiting.popleft()[1])
            self._check(end_s)
        if now_s == math.inf:
            self._log.settled = NEVER
            return
        self._check(now_s)
        self._log.settled = max(int(lines[0].ring.frame_at(round(now_s * 1e9))), self._log.settled)

    def _take(self, side: int, pulse: Pulse) -> None:
        found, kept = self._pairer.add(side, pulse), []
        for ours, theirs in found:
            if not self._recent or ours.frame - self._recent[-1][0] >= CLOSEST_S * self._rates[0]:
                kept.append((ours.frame, theirs.frame))
                self._recent.append(kept[-1])
                last_lost = (ours.lost, theirs.lost)
        if kept:
            first, second = (line.ring.lost_before for line in self._lines)
            while (first(self._recent[0][0]), second(self._recent[0][1])) != last_lost:
                self._recent.popleft()
            residual = residual_s(np.array(list(self._recent), PAIR_ROW), self._rates[0])
            count = self._report.count + len(kept)
            self._post(SyncReport("aligned", "", kept, count, residual, clock_error_s(found[-1])))

    def _check(self, now_s: float) -> None:
        if silent := [line.channel for line in self._lines if line.is_silent(now_s)]:
            self._warn("silent", silent)
        elif doubt := self._pairer.doubt:
            self._warn(doubt, [])
        elif self._report.state == "silent":
            self._post(SyncReport(count=self._report.count))

    def _warn(self, state: SyncState, silent: list[str]) -> None:
        def names(channels: list[str]) -> str:
            return " and ".join(f'"{name}"' for name in channels)

        both = names([line.channel for line in self._lines])
        advice = _ADVICE[state].format(silent=names(silent), both=both)
        problem = (
            f'Sync line "{self._link.detector}": {advice} '
            "Meanwhile the devices are aligned only by their clocks."
        )
        if problem != self._report.problem:
            self._post(SyncReport(state, problem, count=self._report.count))

    def _post(self, report: SyncReport) -> None:
        self._log.append(msgspec.msgpack.encode(report))
        self._report = report
