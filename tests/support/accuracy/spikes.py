"""Score `spikes` on recordings whose spike times are known."""

from pathlib import Path

from tests.support.accuracy.scoring import f1, labelled_audio
from tests.support.detecting import run

SPIKE_TOLERANCE_S = 0.0005
SPIKE_SETTINGS: dict[str, dict[str, object]] = {
    "sim": {"threshold": 3.5},
    "starling": {"threshold": 10.5, "polarity": "positive"},
    "intra": {"level": -20.0, "polarity": "positive"},
}


def score_spikes(data: Path, group: str) -> float:
    files = [
        (r.truth[:, 0], run("spikes", r.samples, r.rate, **SPIKE_SETTINGS[group])["start"] / r.rate)
        for r in labelled_audio(data / "spikes", "group", ["time_s"])
        if r.group == group
    ]
    return f1(files, SPIKE_TOLERANCE_S)
