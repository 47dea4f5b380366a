"""Write a device's blocks to its ring, giving each frame its true number and time."""

from collections.abc import Callable, Sequence

from arfd.live.capture.dating import RingClock
from arfd.live.capture.losses import Break, HeldBlock, LossFinder
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Wakeup
from arfd.live.player import Player

OnPlaced = Callable[[int], None] | None  # is told a block's first frame, before any reader has it


class Intake:
    def __init__(self, ring: Ring, wakeup: Wakeup, players: Sequence[Player] = ()) -> None:
        self.ring, self._wakeup = ring, wakeup
        self.players = players  # for the device's outputs
        self._clock = RingClock(ring)
        self._losses: LossFinder[OnPlaced] = LossFinder(self._clock.fit.rate, ring.capacity // 2)

    @property
    def measured_rate(self) -> float:
        return self.ring.anchor().rate if self.ring.has_clock else self.ring.device.rate

    @property
    def is_holding(self) -> bool:
        """Whether blocks are being held until it is clear if they are late or follow a loss."""
        return self._losses.is_holding

    def set_buffer(self, seconds: float) -> None:
        """Set the length of the card's buffer, less one period, to detect overwritten blocks."""
        self._losses.buffer_s = seconds

    def take(
        self,
        data: memoryview,
        frames: int,
        arrived_ns: int,
        flagged: bool,
        counter: float | None,
        on_placed: OnPlaced = None,
    ) -> None:
        """Accept a block, and use its arrival time, overflow flag and counter to find losses.

        This never waits, so a card's callback can call it.
        """
        self.ring.beat(arrived_ns)
        if self._losses.accepts_on_time(frames, arrived_ns / 1e9, flagged, counter):
            self._store(data, on_placed, frames, arrived_ns)
        else:
            block = HeldBlock(on_placed, frames, arrived_ns / 1e9, flagged, counter, bytes(data))
            self._place(self._losses.hold(block))

    def write(self, data: bytes | memoryview) -> None:
        """Write frames straight to the ring.

        A driver that calls this must timestamp its own frames, and count its own losses in the
        ring.
        """
        self.ring.write(data)
        if self.ring.is_awaited:
            self._wakeup.send()

    def flush(self) -> None:
        self._place(self._losses.flush())

    def _place(self, placed: list[HeldBlock[OnPlaced] | Break]) -> None:
        for item in placed:
            if isinstance(item, Break):
                self._clock.resume(item, round(item.at_s * 1e9), self._losses.rate)
            elif item.is_dropped:
                if item.data:  # what was played meanwhile must still be reported
                    item.data(self._clock.frame)
            else:
                self._store(item.samples, item.data, item.frames, round(item.arrived_s * 1e9))

    def _store(
        self, data: bytes | memoryview, on_placed: OnPlaced, frames: int, arrived_ns: int
    ) -> None:
        if on_placed:
            on_placed(self._clock.frame)
        self.write(data)
        if self._clock.advance(frames, arrived_ns):
            self._losses.rate = self._clock.fit.rate
