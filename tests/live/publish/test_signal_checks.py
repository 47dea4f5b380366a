"""Test the warnings about the signals themselves."""

import numpy as np
import pytest
import soundfile

from tests.support.edited_rig import box, reload, toml


def test_silence_and_clipping_raise_a_warning(lab):
    loud = np.clip(3 * np.sin(np.arange(8000) / 7), -1, 1)
    soundfile.write(lab.folder / "in.wav", np.stack([loud, 0 * loud, loud / 2], 1), 8000)
    rig = lab.rig("""
        devices.card = { kind = "file", path = "in.wav", loop = true, speed = 3 }
        channels.in = { device = "card", input = "1-3" }
        recorders.box = { channels = ["in"], file = "out.arf" }
    """).start()
    rig.until_problem("Channel in_001 is clipping")
    assert len(rig.until_problem("Channel in_002 is digitally silent")["problems"]) == 2


@pytest.mark.long
def test_neither_a_reload_nor_a_new_process_clears_a_dead_microphone(lab):
    soundfile.write(lab.folder / "in.wav", np.zeros((8000, 2)), 8000)
    tables = {"devices.card": {"kind": "file", "path": "in.wav", "loop": True}} | box(1)
    rig = lab.rig(toml(tables)).start()
    rig.until_problem("digitally silent")
    for edit in (
        box(1, max_entry=60),
        {"channels.mic1": {"device": "card", "input": 1, "datatype": "acoustic"}},
        {"detectors.song": {"kind": "sound", "channels": ["mic1"]}},
        {"devices.card": tables["devices.card"] | {"buffer": 11}},
    ):
        reload(rig, tables := tables | edit)
        rig.record_for(1.2)
    rig.record_for(5)
    lab.kill(pid := rig.pid("detect"))
    rig.until(lambda status: status["processes"]["detect"]["pid"] not in (pid, None))
    rig.until(lambda status: "detect process" not in " ".join(status["problems"]))
    history = rig.ask("history")["history"]
    assert [each["stop"] for each in history if "silent" in each["message"]] == [None]


@pytest.mark.long
def test_a_microphone_that_falls_to_converter_noise_is_told_of_until_a_clean_stop(lab):
    noise = np.random.default_rng(0).normal(0, 1, (8000 * 30, 3))
    config = """
        devices.card = { kind = "file", path = "in.wav", loop = true, speed = 20, buffer = 60 }
        channels.mic = { device = "card", input = "1-2" }
        channels.probe = { device = "card", input = 3, datatype = "extrac_raw" }
        recorders.box = { channels = ["mic", "probe"], file = "out.arf", mode = "manual" }
    """

    def run_with(*levels):
        soundfile.write(lab.folder / "in.wav", noise * levels, 8000)
        return lab.rig(config).start()

    rig = run_with(0.01, 0.01, 0.01)
    assert rig.record_for(60)["healthy"]
    rig.stop()
    rig = run_with(0.002, 0.0003, 0.0003)  # two were unplugged while the daemon was stopped
    (problem,) = rig.until_problem("fallen far under")["problems"]
    assert problem.startswith("Channel mic_002 has")
    rig.record_for(60)
    rig.kill_all()
    rig.start().until_problem("fallen far under")
    rig.stop()
    assert rig.start().record_for(200)["healthy"]
