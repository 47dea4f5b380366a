"""Warnings about the signals themselves."""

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
