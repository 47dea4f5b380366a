"""Test that no subscription is dropped, however many there are."""

import time

import pytest

from arfctl import Client

WIDE = """
devices.amp = { kind = "simulated", signal = "pulses", rate = 1000 }
channels.probe = { device = "amp", input = "1-4096" }
detectors.ttl = { kind = "edges", channels = ["probe"] }
recorders.box = { channels = ["probe_001"], file = "a.arf" }
"""


@pytest.mark.long
def test_every_channel_is_heard_also_after_a_reconnection(lab):
    def hear_all(since):
        heard, deadline = set(), time.monotonic() + 60
        while len(heard) < 4096:
            assert time.monotonic() < deadline, len(heard)
            if (event := events.get(1)) and event.start > since:
                heard.add(event.channel)

    daemon = lab.rig(WIDE).start()
    with Client(timeout=60) as rig, rig.events("ttl", "probe") as events:
        hear_all(0)
        lab.kill(pid := daemon.pid("detect"))
        status = daemon.until(lambda s: s["processes"]["detect"]["pid"] not in (None, pid))
        hear_all(status["devices"]["amp"]["frame"])
