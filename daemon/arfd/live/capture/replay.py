"""The base of file and simulated devices, which make frames on demand at a sound card's pace."""

from abc import abstractmethod
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from arfd.config.rig import DeviceConfig
from arfd.config.schema import DeviceKeys
from arfd.errors import UsageError
from arfd.live import signals
from arfd.live.capture.driver import Driver
from arfd.live.capture.intake import Intake
from arfd.live.memory.clock import Anchor, ClockFit, steady_ns, utc_offset_ns
from arfd.live.memory.ring import Cause, Ring

_BLOCK_S = 0.02
_UNWATCHED_BLOCK_S = 0.1
_MOST_BLOCK_BYTES = 4 << 20
_ANCHORED_S = 7500
_STEP_NS = 1_000_000


class ReplayKeys(DeviceKeys, kw_only=True):
    speed: Annotated[float, Meta(ge=0, le=10_000)] = 1.0
    start: datetime | None = None

    def resolve(self, folder: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
        values = super().resolve(folder, inputs)
        if (start := values.pop("start")) is not None:
            if not 1971 <= start.year <= 2200:
                raise UsageError("start must lie between 1971 and 2200.")
            values["start_ns"] = round(start.timestamp() * 1e6) * 1000
        return values


def true_rate(device: DeviceConfig) -> float:
    return device.rate * (1 + device.drift_ppm / 1e6)


def due_frame(device: DeviceConfig, origin_ns: int, now_ns: int) -> int:
    """Return the number of frames that a paced device should have produced by `now_ns`."""
    return int((now_ns - origin_ns) / 1e9 * device.speed * true_rate(device))


def first_anchor(device: DeviceConfig, origin_ns: int) -> Anchor:
    """Return the anchor that puts frame 0 at the run's origin.

    If the device has a `start`, that is the timestamp of frame 0.
    """
    offset_ns = utc_offset_ns() if device.start_ns is None else device.start_ns - origin_ns
    return Anchor(0, origin_ns, device.rate, offset_ns)


class _Timekeeper:
    """Publishes the anchors of a replayed device.

    An ideal device needs only one anchor. A device with drift or jitter is fitted in the same way
    as a sound card.
    """

    def __init__(self, ring: Ring, origin_ns: int) -> None:
        self._ring, self._origin_ns = ring, origin_ns
        self._device = device = ring.device
        self._last = ring.anchor()
        self._fit = ClockFit(device.rate) if device.drift_ppm or device.jitter else None
        self._rng = np.random.default_rng(device.settings.get("seed", 0))
        self._block = max(round(_BLOCK_S * device.rate), 64)
        if self._fit:
            self._fit.restart(ring.head, self._last.steady_at(ring.head))

    def date(self, start: int, stop: int) -> None:
        """Publish the anchors for frames that are about to be written."""
        last = self._last
        if self._device.start_ns is None:
            offset_ns = utc_offset_ns()
            if abs(offset_ns - last.utc_offset_ns) > _STEP_NS:
                self._publish(Anchor(start, last.steady_at(start), last.rate, offset_ns))
        if self._fit is None:
            return
        ends = np.arange(start // self._block + 1, stop // self._block + 1) * self._block
        seconds = ends / true_rate(self._device)
        seconds += self._rng.uniform(0, self._device.jitter, len(ends))
        for end, arrived_s in zip(ends.tolist(), seconds.tolist(), strict=True):
            if (at_ns := self._fit.add(end, self._origin_ns + round(arrived_s * 1e9))) is not None:
                self._publish(Anchor(end, at_ns, self._fit.rate, self._last.utc_offset_ns))

    def _publish(self, anchor: Anchor) -> None:
        self._last = anchor
        self._ring.add_anchor(anchor)


class ReplayDriver(Driver):
    @abstractmethod
    def read(self, start: int, frames: int) -> NDArray[Any]:
        """Return up to `frames` frames from `start` on, or none at the end of the source."""

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        ring, device = intake.ring, intake.ring.device
        if not ring.has_clock:
            ring.add_anchor(first_anchor(device, origin_ns))
        elif device.paced:  # like a card, it kept running while no process was reading it
            missed = due_frame(device, origin_ns, steady_ns()) - ring.head
            ring.skip(missed, Cause.DEVICE_LOST, exact=True)
        timekeeper = _Timekeeper(ring, origin_ns)
        most = max(min(ring.capacity // 4, _MOST_BLOCK_BYTES // device.frame_bytes), 1)
        unused = 0
        # Lead the readers by no more time than the ring's table of anchors can cover.
        if device.drift_ppm or device.jitter:
            unused = max(ring.capacity - round(_ANCHORED_S * device.rate), 0)
        stopping = False
        while True:
            ring.beat(steady_ns())
            head = ring.head
            if device.paced:
                target = due_frame(device, origin_ns, steady_ns())
            else:
                target = head + ring.room - unused
            while head < min(target, ring.limit):
                block = self.read(head, min(target - head, ring.limit - head, most))
                if not len(block):
                    return
                timekeeper.date(head, head + len(block))
                ring.beat(steady_ns())
                intake.write(np.ascontiguousarray(block).data.cast("B"))
                head += len(block)
            if stopping or head >= ring.limit:
                return
            pause_s = _BLOCK_S if ring.is_awaited or device.speed > 1 else _UNWATCHED_BLOCK_S
            stopping = signals.is_woken_within(pause_s if device.paced else 0.005)
