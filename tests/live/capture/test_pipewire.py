"""Test that, through PipeWire, no other source ever replaces the one being recorded."""

import json

import numpy as np
import pytest

from tests.support import rigs
from tests.support.harness import entries, gaps
from tests.support.pipewire_server import PipeWireServer

LEFT, RIGHT = 1000, 2000


@pytest.fixture
def server(lab, need):
    for tool in ("pipewire", "wireplumber", "pipewire-pulse", "pw-dump"):
        need(tool)
    for plugin in ("pipewire", "pulseaudio"):
        need(f"/usr/share/alsa/alsa.conf.d/50-{plugin}.conf")
    (lab.folder / ".asoundrc").write_text("pcm.!default { type pipewire }\n")
    server = PipeWireServer(lab)
    try:
        server.start()
        server.plug("left", LEFT)
        server.plug("right", RIGHT)
        server.set_default("left")
        yield server
    finally:
        lab.stop_daemons()
        server.stop()


def levels(path, channel="in_001"):
    """Return the set of a channel's absolute sample values, except zero.

    A source that is late on a busy machine produces zeros.
    """
    samples = np.concatenate([entry.data[channel] for entry in entries(path)])
    return set(np.abs(samples).tolist()) - {0}


def record_some(rig):
    rig.until(lambda status: status["devices"]["card"]["state"] == "running")
    rig.record_for(0.7)


def until_gone(rig, source):
    status = rig.until_problem(f"source={source}")
    assert not status["healthy"]


@pytest.mark.parametrize("device", ["default", "pulse"])
def test_a_run_keeps_its_first_source_whatever_happens_to_it(lab, server, device):
    rig = lab.rig(rigs.card(device, 2, "int16")).start()
    record_some(rig)
    assert "is a sound server" in rig.log  # the next start may find another default
    server.set_default("right")
    record_some(rig)
    server.move_recordings("right")
    record_some(rig)
    server.unplug("left")
    until_gone(rig, "left")
    rig.until_problem("Reconnect it as before")  # says a new process
    server.plug("left", LEFT)
    record_some(rig)
    rig.stop()
    path = lab.folder / "out.arf"
    assert levels(path) == {LEFT}
    outage = [gap for gap in gaps(path) if gap["cause"] == "device lost"][-1]
    assert entries(path)[-1].frame >= outage["frame"] + outage["lost_frames"]


def test_a_named_source_is_awaited_at_the_start_and_after_the_servers_restart(lab, server):
    server.unplug("right")
    rig = lab.rig(rigs.card("pipewire source=right", 1, "int16")).start()
    until_gone(rig, "right")
    server.plug("right", RIGHT)
    record_some(rig)
    server.stop()
    until_gone(rig, "right")
    server.start()
    server.plug("left", LEFT)
    rig.until_problem("Reconnect it as before")
    server.plug("right", RIGHT)
    record_some(rig)
    rig.stop()
    assert levels(lab.folder / "out.arf") == {RIGHT}
    assert "is a sound server" not in rig.log


def test_devices_and_init_name_the_source(lab, server):
    server.set_default("right")
    listed = json.loads(lab.arfd("devices", "--json").stdout)
    sources = [(item["name"], item["channels"]) for item in listed if item["source"]]
    assert sources == [("pipewire source=right", 1), ("pipewire source=left", 1)]
    lab.arfd("init")
    assert 'device = "pipewire source=right"' in (lab.folder / "rig.toml").read_text()


def test_the_channels_of_a_named_source_are_never_mixed(lab, server):
    server.plug("wide", *range(100, 900, 100))
    server.plug("pair", LEFT, RIGHT)
    path = lab.folder / "out.arf"
    for source, expected in (("wide", range(100, 900, 100)), ("pair", [LEFT])):
        rig = lab.rig(rigs.card(f"source={source}", len(expected), "int16"), source).start()
        record_some(rig)
        rig.stop()
        found = [levels(path, channel) for channel in sorted(entries(path)[0].data)]
        assert found == [{level} for level in expected]
        path.unlink()
    assert "has 1" in lab.rig(rigs.card("source=left", 2)).run("--check", status=2).stderr


def test_a_source_whose_channels_would_be_reordered_is_refused(lab, server):
    server.plug("cinema", *range(1, 7), positions="FL,FR,FC,LFE,RL,RR")
    lab.rig(rigs.card("source=cinema", 6)).start().until_problem("would reorder the channels")


def test_a_source_that_alsas_configuration_chose_is_kept(lab, server):
    (lab.folder / ".asoundrc").write_text("pcm.!default { type pipewire; capture_node right }\n")
    rig = lab.rig(rigs.card("default", 2, "int16")).start()
    record_some(rig)
    server.unplug("right")
    until_gone(rig, "right")
    rig.stop()
    assert levels(lab.folder / "out.arf") == {RIGHT}


def test_a_device_that_does_not_lead_to_the_named_source_is_refused(lab, server):
    (lab.folder / ".asoundrc").write_text("pcm.elsewhere { type null }\n")
    lab.rig(rigs.card("elsewhere source=left", 1)).start().until_problem("does not lead to")
