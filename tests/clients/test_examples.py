"""Test that the examples run unchanged, on the rig that comes with them."""

import subprocess
import sys

import pytest

from tests.support.harness import entries


@pytest.mark.long
def test_the_examples_record_what_they_say(lab, pytestconfig):
    folder = pytestconfig.rootpath / "clients/examples"
    daemon = lab.rig((folder / "rig.toml").read_text()).start()
    for script, *arguments in [
        ("closed_loop.py",),
        ("bare_zmq.py", daemon.endpoint),
        ("stimulus_protocol.py",),
    ]:
        command = [sys.executable, folder / script, *arguments]
        subprocess.run(command, env=lab.env, check=True, timeout=100)
    daemon.record_for(0.1)
    daemon.stop()

    loop, bare, *trials = entries(lab.folder / "examples.arf")
    syllable_ends = loop.data["mic_song"]["stop"]
    assert loop.data["marks"]["name"].tolist() == [b"feedback"] * 2
    assert loop.data["marks"]["start"][-1] > syllable_ends[0]
    assert bare.data["marks"]["name"].tolist() == [b"heard"]
    assert [trial.attrs["trial"] for trial in trials] == ["1", "2", "3"]
    played = sorted(name for trial in trials for name in trial.data["stimuli"]["name"])
    assert played == [b"own_song", b"reversed_song", b"white_noise"]
