"""Keep a ring's clock: fit the times of its frames, and record a gap for a device's absence."""

from arfd.live.capture.losses import Break
from arfd.live.capture.rates import LEAST_CHANGE
from arfd.live.memory.clock import Anchor, ClockFit, utc_offset_ns
from arfd.live.memory.ring import Cause, Ring


class RingClock:
    """The clock of one uninterrupted stream from a device. `frame` is the next to be stored."""

    def __init__(self, ring: Ring) -> None:
        self._ring, self.frame, self.has_begun = ring, 0, False
        self.fit = ClockFit(ring.anchor().rate if ring.has_clock else ring.device.rate)

    def resume(self, found: Break, at_ns: int, rate: float) -> None:
        """Count the frames lost at a break, and give the frame after it the time `at_ns`."""
        ring, is_new_rate = self._ring, abs(rate / self.fit.rate - 1) > LEAST_CHANGE / 2
        if found.cause:
            ring.skip(found.lost_frames, found.cause, found.exact)
        elif ring.has_clock and not self.has_begun:  # at least a frame, so that the entry ends
            away = round(ring.anchor().frame_at(at_ns)) - ring.head
            ring.skip(max(away, 1), Cause.DEVICE_LOST)
        elif is_new_rate and self.has_begun:  # so that no entry has two rates
            ring.add_pause()
        if is_new_rate:
            self.fit = ClockFit(rate)
        self.fit.rate, self.frame, self.has_begun = rate, ring.head, True
        self.fit.restart(self.frame, at_ns)
        self._publish()

    def advance(self, frames: int, ended_ns: int) -> bool:
        """Record frames that were sampled by `ended_ns`, and return whether the fit has changed."""
        self.frame += frames
        if has_changed := self.fit.add(self.frame, ended_ns) is not None:
            self._publish()
        return has_changed

    def _publish(self) -> None:
        if self.frame <= self._ring.limit:
            at_ns = self.fit.steady_at(self.frame)
            self._ring.add_anchor(Anchor(self.frame, at_ns, self.fit.rate, utc_offset_ns()))
