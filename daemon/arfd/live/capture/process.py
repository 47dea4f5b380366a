"""The capture process, which only copies one device's samples into its ring."""

import gc

from arfd.errors import ArfdError
from arfd.live import signals
from arfd.live.capture import portaudio
from arfd.live.capture.intake import Intake
from arfd.live.capture.kinds import DRIVERS
from arfd.live.capture.outputs import keep_players
from arfd.live.capture.reporter import Reporter
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run


def capture(run: Run, name: str) -> None:
    """Open a device and copy its samples into its ring.

    On return, either the ring has ended, or the device's status gives the reason for the failure.
    """
    if name not in run.rig.devices:  # a reload has just removed it
        return
    ring = run.ring(name)
    reporter = Reporter(run, ring)
    try:
        driver = DRIVERS[ring.device.kind](ring.device, reporter)
        ring.prefault()
        players, wakeup = keep_players(run, ring.device), run.wakeup
        reporter.post("ready")
        if (origin_ns := _await_origin(ring)) is not None:
            gc.freeze()  # a collection inside a card's callback then has little to visit
            ring.claim()
            reporter.post("running")
            driver.deliver(Intake(ring, wakeup, players), origin_ns)
    except ArfdError as error:
        reporter.post("failed", str(error))
    else:
        if ring.has_clock:  # otherwise the supervisor gives it one, and ends it
            ring.end()
    portaudio.leave()


def _await_origin(ring: Ring) -> int | None:
    """Wait for the ring's origin and return it, or return None if told to stop first.

    The supervisor sets the origin when the readers are ready.
    """
    while (origin_ns := ring.origin_ns) is None:
        if signals.is_woken_within(0.01):
            return None
    return origin_ns
