"""Warnings about the signals themselves."""

import numpy as np
import soundfile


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
