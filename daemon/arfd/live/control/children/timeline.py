"""Beginning a device's ring: at the start of a run, or where a reload has ended its last one."""

from typing import NamedTuple

from arfd.config.rig import DeviceConfig
from arfd.live.capture.replay import true_rate
from arfd.live.memory.clock import Anchor, steady_ns, utc_offset_ns
from arfd.live.memory.ring import NEVER, Ring


class RingEnd(NamedTuple):
    """All that the device's next ring needs to know."""

    device: DeviceConfig
    anchor: Anchor  # of the frame after the last
    due_ns: int  # when that frame was due, which for a fast replay is earlier than its date
    left_s: float | None  # of `--seconds`


def _wait_ns(device: DeviceConfig, frames: int) -> int:
    return round(frames * 1e9 / (true_rate(device) * (device.speed or 1)))


def end_of(ring: Ring) -> RingEnd:
    device, head, last = ring.device, ring.head, ring.anchor()
    anchor = last._replace(frame=head, steady_ns=last.steady_at(head))
    if device.has_own_clock:
        due_ns = anchor.steady_ns
    else:
        due_ns = (ring.origin_ns or 0) + _wait_ns(device, head) if device.paced else steady_ns()
    left_s = None if ring.limit == NEVER else (ring.limit - head) / device.rate
    return RingEnd(device, anchor, due_ns, left_s)


def begin(ring: Ring, first: int, due_ns: int, left_s: float | None) -> None:
    """Frame `first` is due at that time."""
    frames = NEVER if left_s is None else max(round(min(left_s * ring.device.rate, NEVER)), 1)
    ring.begin(first, due_ns - _wait_ns(ring.device, first), min(first + frames, NEVER))


def go_on(ring: Ring, end: RingEnd) -> None:
    """The clock goes on too, so that the time until the first block is counted as a gap."""
    device, old, anchor = ring.device, end.device, end.anchor
    begin(ring, anchor.frame, end.due_ns, end.left_s)
    if (device.speed, device.start_ns) != (old.speed, old.start_ns):
        offset_ns = utc_offset_ns() if device.start_ns is None else device.start_ns - end.due_ns
        anchor = anchor._replace(steady_ns=end.due_ns, utc_offset_ns=offset_ns)
    ring.add_anchor(anchor._replace(rate=device.rate))
