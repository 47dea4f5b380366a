"""A rig with outputs on the virtual card's loop, with its sounds and readers for what it stores."""

import numpy as np
import soundfile

from tests.support.harness import entries, gaps
from tests.support.jack_card import WRAP, counts

RATE = 48000
SECONDS = {"a": 0.1, "b": 0.15, "click": 0.005, "long": 20}
CONFIG = """
devices.card = { device = "loop", format = "float32", buffer = 30 }
channels.count = { device = "card", input = 1 }
channels.copy = { device = "card", input = 2 }
channels.pulse = { device = "card", input = 3 }
channels.mic = { device = "card", input = 4 }
recorders.box = { channels = ["count", "copy", "pulse", "mic"], file = "out.arf" }
[outputs.speaker]
device = "card"
output = 1
folder = "sounds"
"""


def write_sounds(folder):
    (folder / "sounds").mkdir()
    rng = np.random.default_rng(0)
    sounds = {name: rng.uniform(-0.4, 0.4, round(s * RATE)) for name, s in SECONDS.items()}
    sounds["tone"] = 0.3 * np.sin(2 * np.pi * np.arange(4800) / 48) * np.hanning(4800)
    for name, samples in sounds.items():
        soundfile.write(folder / "sounds" / f"{name}.wav", samples, RATE, "FLOAT")
    return {name: samples.astype(np.float32) for name, samples in sounds.items()}


def play(rig, *names, **fields):
    number = rig.ask("play", names=names, **fields)["request"]
    output = fields.get("output", "speaker")
    return rig.until(lambda status: status["outputs"][output]["done"] >= number)


def play_whole(rig, *names, output="speaker", **fields):
    """Play sounds repeatedly until no xrun has affected them, and return the output's status."""
    for _ in range(30):
        found = play(rig, *names, output=output, **fields)["outputs"][output]
        if found["done"] not in found["incomplete"] and found["exact"]:
            return found
    raise AssertionError(f"it was never whole and exact: {found}")


def played(*paths):
    """Return each row of `played` as a dictionary, with its `entry`."""
    return played_in(entries(*paths))


def renditions(*paths):
    """Return each row of `feedback` as a dictionary, with its `entry` and its `onset` frame."""
    rows = played_in(entries(*paths), "feedback")
    return [row | {"onset": row["entry"].frame + row["start"]} for row in rows]


def played_in(found, table="played"):
    rows = []
    for entry in found:
        for row in entry.data.get(table, ()):
            values = [each.decode() if isinstance(each, bytes) else each for each in row.tolist()]
            rows.append(dict(zip(row.dtype.names, values, strict=True)) | {"entry": entry})
    return rows


def heard(row, channel="copy"):
    return row["entry"].data[channel][row["start"] : row["stop"]]


def check_frames(path):
    """Check that every frame is stored or counted once, and return the numbers stored and lost."""
    lost = [(gap["frame"], gap["lost_frames"]) for gap in gaps(path)]
    stored = []
    for entry in entries(path):
        assert (np.diff(counts(entry.data["count"])) % WRAP == 1).all()
        stored.append((entry.frame, len(entry.data["count"])))
    firsts, lengths = np.array(sorted(lost + stored)).T
    assert np.array_equal(firsts, np.cumsum(lengths) - lengths)
    return [sum(length for _, length in pieces) for pieces in (stored, lost)]
