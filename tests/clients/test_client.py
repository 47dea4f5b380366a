"""Test the client library against real daemons."""

import subprocess
import sys
from itertools import islice

import numpy as np
import pytest

import arfctl
from arfctl import Client, Error, Refused
from arfctl.address import publish_address
from tests.support.harness import entries

PULSES = """
[devices.lines]
kind = "simulated"
signal = "pulses"
rate = 1000

[channels.ttl]
device = "lines"
input = "1-2"

[detectors.sync]
kind = "edges"
channels = ["ttl"]
"""


def test_a_script_records_trials_even_when_it_fails(lab, counter):
    daemon = counter('mode = "manual"\nmetadata = { cage = "3" }').start(wait=False)
    with Client(timeout=60) as rig:  # made before there is a socket to find
        assert rig.wait(120).recorders["box"].state == "stopped"
        rig.set({"animal": "bü38", "cage": None})
        with (
            pytest.raises(ZeroDivisionError),
            rig.recording({"trial": np.int64(7)}) as first,
            rig.stimulus("tone") as onset,
        ):
            assert rig.status().recorders["box"].stimuli == ["tone"]
            marked = rig.mark("peck")
            daemon.record_for(0.1)
            1 / 0  # noqa: B018
        assert rig.status().recorders["box"].stimuli == []
        rig.start()
        with pytest.raises(Refused, match="has not begun") as refusal:
            rig.end("tone")
        assert refusal.value.code == "not_begun"
        with pytest.raises(Error, match="Cannot send"):  # as null, it would have meant "now"
            rig.mark("lost", time=float("nan"))
        second = rig.split()
        daemon.record_for(0.1)
        rig.shutdown()
        trial, _, last = entries(lab.folder / "rig.arf")  # the file is free at once
    assert (trial.frame, last.frame) == (first, second)
    assert (trial.attrs["animal"], trial.attrs["trial"]) == ("bü38", "7")
    assert "cage" not in trial.attrs and "trial" not in last.attrs
    assert trial.data["marks"].tolist() == [(marked - first, b"peck")]
    [(start, stop, name, cut)] = trial.data["stimuli"].tolist()
    assert (start, name, cut) == (onset - first, b"tone", 0) and stop > start
    with pytest.raises(Error, match="closed"):
        rig.status()


@pytest.mark.long
def test_subscriptions_give_what_was_asked_for_and_tell_of_gaps(counter):
    daemon = counter(PULSES).start()
    with Client("rig", timeout=60) as rig:
        with rig.messages("entry.box") as notices:
            frame = rig.split()  # at once: the subscription must already be in force
            assert any(notice.body["frame"] == frame for notice in notices)
            assert notices.get(0.01) is None
        assert list(notices) == []

        with rig.events("sync", "ttl_002") as events:
            pulse = next(event for event in events if event.kind == "interval")
        assert (pulse.channel, pulse.start % 1000, pulse.stop % 1000) == ("ttl_002", 500, 600)
        assert rig.tune("sync", level=np.float32(100)) == {"level": 100}
        assert rig.tune("sync", level=None) == {}

        for slip in (lambda: rig.events("snyc"), lambda: rig.messages("entry.bx")):
            with pytest.raises(Error, match="Choose from"):
                slip()

        with rig.samples("mic1", "ttl") as blocks:
            seen, end = set(), None
            for block in islice(blocks, 60):
                seen.add(block.channel)
                assert not block.after_gap
                if block.channel == "mic1":
                    end = block.frame + len(block.data)
                    assert np.array_equal(block.data, np.arange(block.frame, end).astype("i2"))
            assert seen == {"mic1", "ttl_001", "ttl_002"}  # and not mic10
            daemon.stop()
            daemon.start()
            assert next(b for b in blocks if b.channel == "mic1" and b.after_gap).frame != end


def test_only_samples_need_numpy_and_nothing_needs_the_daemons_code(lab, counter):
    counter().start()
    script = """
import gc, sys, arfctl.cli
def loaded(*names):
    return sorted(name for name in sys.modules if name.split(".")[0] in names)
rig = arfctl.Client(timeout=60)
rig.mark("x")
assert not loaded("numpy", "starlette")
next(rig.samples("mic1"))
import arfctl.monitor.server
assert not loaded("h5py", "numba", "scipy")
assert loaded("arfd") == ["arfd", "arfd.protocol"], loaded("arfd")
rig.cycle = rig  # a client that nobody closed must not hang the collector
del rig
gc.collect()
"""
    subprocess.run([sys.executable, "-c", script], env=lab.env, check=True, timeout=100)


def test_the_public_names_are_the_documented_ones(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/reference/arfctl.md").read_text()
    methods = [name for kind in (Client, arfctl.Subscription) for name in vars(kind)]
    public = [name for name in (*arfctl.__all__, *methods) if not name.startswith("_")]
    assert [name for name in public if f"`{name}" not in manual] == []


@pytest.mark.parametrize(
    ("endpoint", "bound", "reached"),
    [
        ("tcp://rig7:1", "tcp://*:2", "tcp://rig7:2"),
        ("tcp://rig7:1", "tcp://0.0.0.0:2", "tcp://rig7:2"),
        ("tcp://rig7:1", "tcp://eth0:2", "tcp://rig7:2"),
        ("tcp://rig7:1", "tcp://192.0.2.1:2", "tcp://192.0.2.1:2"),
        ("tcp://[::1]:1", "tcp://[::]:2", "tcp://[::1]:2"),
        ("ipc:///a.sock", "tcp://*:2", "tcp://127.0.0.1:2"),
        ("tcp://127.0.0.1:1", "ipc:///a.pub", "ipc:///a.pub"),
        ("tcp://rig7:1", "ipc:///a.pub", None),
        ("tcp://rig7:1", "tcp://127.0.0.1:2", None),
    ],
)
def test_the_publish_socket_is_sought_on_the_rigs_computer(endpoint, bound, reached):
    if reached:
        assert publish_address(endpoint, bound) == reached
    else:
        with pytest.raises(Error, match="only on its own computer"):
            publish_address(endpoint, bound)
