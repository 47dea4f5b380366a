"""Pull the samples from one connection to an LSL stream, and check that the stream is healthy."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.errors import shown
from arfd.live.capture.intake import Intake
from arfd.live.capture.lsl.network import CORRECTION_S, Inlet
from arfd.live.capture.lsl.timeline import StampTimeline
from arfd.live.capture.reporter import Reporter
from arfd.live.memory.clock import steady_ns

PULL_S = 0.02

_CATCHING_UP = 5  # times real time, which leaves a writer time to empty the ring
_AWAITED_PULL_S = 0.004
_LONGEST_TURN_S = 0.5  # a longer turn means that this process paused, not the stream
_AHEAD_S, _BEHIND_S = 1.0, 60.0  # a valid stamp's limits: after its arrival, before connecting
_WILD_S = 2.0
_CLOCK_JUMP_S = 0.1
_NO_CORRECTION = (
    "its samples are timestamped by their arrival, until LSL has compared the two computers' "
    "clocks. Is either computer overloaded, or does a firewall block LSL's UDP ports?"
)
_OTHER_CLOCK = (
    "its samples are timestamped by their arrival, because their own timestamps do not follow "
    "LSL's clock. Have its program stamp them with local_clock()."
)


class StreamReader:
    def __init__(self, inlet: Inlet, intake: Intake, reporter: Reporter) -> None:
        self._inlet, self._intake, self._reporter = inlet, intake, reporter
        self._ring, self._device = intake.ring, intake.ring.device
        self._timeline: StampTimeline | None = None  # while it delivers, and holds the ring
        self._unplaced: list[tuple[NDArray[Any], NDArray[np.float64], float]] = []
        self._to_steady_s = self._waited_s = 0.0
        self._problem, self._wild_frames = "", 0
        self._turned_at, self._opened_s = time.monotonic(), steady_ns() / 1e9
        self.silent_s = self.reached_s = 0.0
        self.is_behind = False

    @property
    def is_delivering(self) -> bool:
        return self._timeline is not None

    @property
    def pause_s(self) -> float:
        return _AWAITED_PULL_S if self._ring.is_awaited else PULL_S

    def turn(self, may_store: bool) -> None:
        """Pull the samples that have arrived, and store them if possible.

        They are kept back until `may_store` is true, and the outlet's clock is known or the wait
        for it has timed out.
        """
        most = max(round(_CATCHING_UP * self.pause_s * self._device.rate), 4)
        samples, stamps = self._inlet.pull(min(most, max(self._ring.capacity // 8, 1)))
        now, self.is_behind = time.monotonic(), len(stamps) == most
        turn_s, self._turned_at = min(now - self._turned_at, _LONGEST_TURN_S), now
        self._waited_s += turn_s
        self.silent_s = 0.0 if len(stamps) else self.silent_s + turn_s
        if len(stamps):
            stored = samples.astype(self._device.dtype, copy=False)
            self._unplaced.append((stored, stamps, steady_ns() / 1e9))
        to_steady_s = self._inlet.to_steady_s()
        if may_store and (to_steady_s is not None or self._waited_s > CORRECTION_S):
            for pulled in self._unplaced:
                self._place(*pulled, to_steady_s)
            self._unplaced.clear()
        if self.silent_s > (self._device.timeout or 0):
            self.let_go()
            name = shown(self._inlet.stream.name)
            self._reporter.post("waiting", f"Its stream {name} is there, but sends no samples.")

    def _place(
        self,
        samples: NDArray[Any],
        stamps: NDArray[np.float64],
        arrived_s: float,
        to_steady_s: float | None,
    ) -> None:
        was_uncorrected = self._problem == _NO_CORRECTION
        stamps, to_steady_s = self._dated(stamps, arrived_s, to_steady_s)
        if self._timeline and was_uncorrected and not self._problem:
            self._timeline, self._to_steady_s = self._timeline.successor(), to_steady_s
        if self._timeline and abs(to_steady_s - self._to_steady_s) > _CLOCK_JUMP_S:
            self.let_go()  # as when either computer has slept
        if self._timeline is None:
            self._reporter.post("running")
            self._ring.claim()
            self._timeline = StampTimeline(self._intake)
        self._reporter.warn("stamps", self._problem)
        self._to_steady_s, self.reached_s = to_steady_s, float(stamps[-1]) + to_steady_s
        self._ring.beat(steady_ns())
        self._timeline.add(samples, stamps, to_steady_s)

    def _dated(
        self, stamps: NDArray[np.float64], arrived_s: float, to_steady_s: float | None
    ) -> tuple[NDArray[np.float64], float]:
        """Return the stamps to use, and the correction that takes them to the steady clock.

        If the arrival time has to replace the stamps, `_problem` says why.
        """
        if to_steady_s is None:
            self._problem = _NO_CORRECTION
        elif self._problem != _OTHER_CLOCK:  # which lasts as long as the connection
            believed = self._believed(stamps, arrived_s, to_steady_s)
            self._problem = _OTHER_CLOCK if believed is None else ""
            if believed is not None:
                return believed, to_steady_s
        return arrived_s - np.arange(len(stamps), 0, -1) / self._device.rate, 0.0

    def _believed(
        self, stamps: NDArray[np.float64], arrived_s: float, to_steady_s: float
    ) -> NDArray[np.float64] | None:
        """Return the stamps, with a few implausible ones replaced by counting on from the last.

        Return None if the stamps seem to come from another clock.
        """
        times_s = stamps + to_steady_s
        is_wild = ~((times_s > self._opened_s - _BEHIND_S) & (times_s < arrived_s + _AHEAD_S))
        if not is_wild.any():
            self._wild_frames = 0
            return stamps
        self._wild_frames += int(is_wild.sum())
        if not self.reached_s or self._wild_frames > max(_WILD_S * self._device.rate, 2):
            return None
        counted_s = self.reached_s + np.arange(1, len(stamps) + 1) / self._device.rate
        return np.where(is_wild, counted_s - to_steady_s, stamps)

    def let_go(self) -> None:
        """Store the held samples, and release the ring so that the supervisor counts the gap."""
        if self._timeline:
            self._timeline.flush()
            self._timeline = None
            self._ring.release()
