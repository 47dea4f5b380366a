"""Test the main job end to end with the real commands: record, detect, and export for learning."""

import arff
import numpy as np
import pytest
import soundfile

from tests.support.harness import entries, gaps
from tests.support.synthetic import RATE, noise, with_tones

SYLLABLES = [(1.0, 1.1), (1.3, 1.45), (1.7, 1.75)]
PITCH_HZ = {"bu38": 2000, "or7": 3000}
RIG = """
devices.card = { kind = "file", path = "boxes.wav", speed = 0 }
channels.mic1 = { device = "card", input = 1 }
channels.mic2 = { device = "card", input = 2 }
detectors.live = { kind = "sound", channels = ["mic1", "mic2"] }
recorders.box1 = { channels = ["mic1"], file = "{animal}.arf", metadata = { animal = "bu38" } }
recorders.box2 = { channels = ["mic2"], file = "{animal}.arf", metadata = { animal = "or7" } }
"""


def test_two_birds_are_recorded_and_their_syllables_reach_arff_and_harff(lab):
    songs = [with_tones(noise(3, seed=hz), SYLLABLES, hz=hz) for hz in PITCH_HZ.values()]
    samples = np.column_stack(songs).astype(np.int16)
    soundfile.write(lab.folder / "boxes.wav", samples, RATE)
    files = [f"{animal}.arf" for animal in PITCH_HZ]

    lab.rig(RIG).run()
    lab.arfd("detect", *files, "--kind", "sound", "--name", "later")
    for number, name in enumerate(files, 1):
        (entry,) = entries(lab.folder / name)
        assert np.array_equal(entry.data[f"mic{number}"], samples[:, number - 1])
        assert gaps(lab.folder / name) == []
        live, later = (entry.data[f"mic{number}_{detector}"] for detector in ("live", "later"))
        assert live.tolist() == later.tolist()
        times = np.column_stack([live["start"], live["stop"]]) / RATE
        np.testing.assert_allclose(times, SYLLABLES, atol=0.004)

    lab.arfd("export", *files, "--events", "live", "--classes", "animal", "-o", "birds.arff")
    lab.arfd("export", *files, "--events", "live", "-o", "birds.harff")
    lab.arfd("check", *files, "birds.arff", "birds.harff")
    expected = [(animal, stop - start) for animal in PITCH_HZ for start, stop in SYLLABLES]

    table = arff.loads((lab.folder / "birds.arff").read_text())
    names = [name for name, _ in table["attributes"]]
    for values, (animal, seconds) in zip(table["data"], expected, strict=True):
        row = dict(zip(names, values, strict=True))
        assert row["class"] == animal
        assert row["duration"] == pytest.approx(seconds, abs=0.008)
        assert row["pitch_median"] == pytest.approx(PITCH_HZ[animal], rel=0.01)

    rows = (lab.folder / "birds.harff").read_text().partition("@DATA")[2].strip().splitlines()
    classes = [row.rpartition(",")[2].strip().split("@") for row in rows]
    assert [path[0] for path in classes] == [animal for animal, _ in expected]
    assert all(len(path) == 2 for path in classes)
