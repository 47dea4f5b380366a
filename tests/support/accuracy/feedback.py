"""Score feedback rules on a real bird's song, which a real daemon reads from a file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from tests.support.accuracy.syllables import Song
from tests.support.detecting import Array
from tests.support.edited_rig import toml
from tests.support.playback_rig import renditions, write_sounds

# A syllable, the window in seconds and the band in Hz.
STACKS = {
    "gy6or6": [("g", (0.012, 0.027), (900, 1500)), ("h", (0.012, 0.027), (2000, 3000))],
    "Bird0": [("6", (0.055, 0.070), (2500, 4500)), ("5", (0.055, 0.070), (2000, 3000))],
    "G402": [("d", (0.100, 0.120), (450, 750)), ("e", (0.025, 0.045), (450, 750))],
    "daszf": [("2", (0.020, 0.035), (1300, 2000)), ("3", (0.030, 0.050), (500, 800))],
}
# A syllable, and one of those that it can follow.
BRANCHES = {"gy6or6": [("e", "d"), ("e", "e")], "Bird0": [("6", "5"), ("2", "6"), ("2", "1")]}

_SAME_ONSET_S = 0.02
_BOUT_GAP_S = 0.5


@dataclass(frozen=True)
class Heard:
    """Songs joined end to end, with their labels and the rows that the rules stored for them."""

    samples: Array
    rate: int
    spans: Array
    names: list[str]
    rows: list[dict]

    def label_of(self, row: dict) -> int | None:
        distances = np.abs(self.spans[:, 0] - row["onset"] / self.rate)
        return int(distances.argmin()) if distances.min() <= _SAME_ONSET_S else None


def joined(songs: list[Song]) -> Heard:
    """Join songs end to end, and return them as a `Heard`.

    Each song is followed by a second of its quietest 50 ms, so that no bout runs into the next.
    """
    parts, spans, at = [], [], 0
    for song in songs:
        samples, rate = soundfile.read(song.path, dtype="int16")
        pieces = np.array_split(samples, 20 * len(samples) // rate)
        parts.append(np.concatenate([samples, np.resize(min(pieces, key=np.std), rate)]))
        spans.append(song.spans + at / rate)
        at += len(parts[-1])
    names = [name for song in songs for name in song.names]
    return Heard(np.concatenate(parts), rate, np.concatenate(spans), names, [])


def rig_tables(model: Path) -> dict[str, dict]:
    return {
        "devices.card": {"kind": "file", "path": "in.wav", "speed": 0},
        "channels.mic": {"device": "card", "input": 1},
        "detectors.names": {"kind": "syllables", "model": str(model), "channels": ["mic"]},
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds"},
        "recorders.box": {"channels": ["mic"], "file": "out.arf"},
    }


def hear(lab, model: Path, songs: list[Song], rules: dict[str, dict]) -> Heard:
    heard, tables = joined(songs), rig_tables(model)
    soundfile.write(lab.folder / "in.wav", heard.samples, heard.rate)
    write_sounds(lab.folder)
    silent = {"detector": "names", "sound": "click", "catch": 1, "refractory": 0}
    lab.rig(toml(tables | {f"feedback.{k}": silent | rule for k, rule in rules.items()})).run()
    heard.rows.extend(renditions(lab.folder / "out.arf"))
    return heard


def rules_for(bird: str) -> dict[str, dict]:
    return {
        f"pitch_{name}": {"name": name, "pitch_window": window, "pitch_band": band}
        for name, window, band in STACKS[bird]
    } | {f"{name}_after_{a}": {"name": name, "after": a} for name, a in BRANCHES.get(bird, ())}


def estimates(heard: Heard, onsets: Array, window: tuple, band: tuple) -> Array:
    """Return each rendition's pitch by three methods, none of which is the rule's.

    They are the spectral peak of the strongest harmonic, the rate at which that harmonic's phase
    turns, and the autocorrelation's peak. All the renditions together show which harmonic it is.
    """
    rate, margin = heard.rate, heard.rate // 50
    first, last = (round(each * rate) for each in window)
    clips = np.array([heard.samples[at + first - margin : at + last + margin] for at in onsets])
    taper = np.hanning(last - first)
    hz, power = signal.periodogram(clips[:, margin:-margin], rate, taper, rate)  # a bin a Hz

    candidates = np.geomspace(*band, 1500)
    cosines = np.cos(2 * np.pi * hz[::10, None] / candidates)
    of_taper = np.abs(np.fft.rfft(taper, rate)[::10]) ** 2
    of_taper[0] /= 2  # as in `power`, where the others stand for two frequencies
    by_lag = candidates[(power[:, ::10] @ cosines / (of_taper @ cosines)).argmax(axis=1)]

    usual, mean = round(np.median(by_lag)), (power / power.sum(axis=1, keepdims=True)).mean(axis=0)
    harmonic = max(range(1, 8000 // usual + 1), key=lambda k: mean[k * usual])
    low, high = harmonic * usual + np.array([-1, 1]) * min(round(0.45 * usual), 700)
    by_peak = (low + power[:, low:high].argmax(axis=1)) / harmonic

    passing = signal.butter(3, (low, high), "bandpass", fs=rate, output="sos")
    analytic = signal.hilbert(signal.sosfiltfilt(passing, clips))[:, margin:-margin]
    turns = (analytic[:, 1:] * analytic[:, :-1].conj() * taper[1:] ** 2).sum(axis=1)
    return np.array([by_peak, np.angle(turns) * rate / (2 * np.pi * harmonic), by_lag])


def score_pitch(heard: Heard, name: str, window: tuple, band: tuple) -> dict[str, float]:
    """Count the renditions whose pitch is within 0.5% of the median of `estimates`."""
    pairs = [(r, heard.label_of(r)) for r in heard.rows if r["rule"] == f"pitch_{name}"]
    pairs = [(row, at) for row, at in pairs if at is not None and heard.names[at] == name]
    pitch, found = np.array([(row["pitch"], row["onset"]) for row, _ in pairs]).T
    labelled = np.round([heard.spans[at, 0] * heard.rate for _, at in pairs])
    same, other = (estimates(heard, at.astype(int), window, band) for at in (found, labelled))

    def agreeing(one: Array, another: Array) -> int:
        return int(np.sum(np.abs(one / another - 1) <= 0.005))

    return {
        "labelled": heard.names.count(name),
        "measured": len(pairs),
        "Hz": np.nanmedian(pitch),
        "within 0.5%": agreeing(pitch, np.median(same, axis=0)),
        "of the three agree": agreeing(same.max(axis=0), same.min(axis=0)),
        "from the label's onset": agreeing(pitch, np.median(other, axis=0)),
    }


def score_context(heard: Heard, name: str, after: str) -> dict[str, float]:
    gaps = heard.spans[1:, 0] - heard.spans[:-1, 1]
    targets = {
        at + 1
        for at, gap in enumerate(gaps)
        if gap <= _BOUT_GAP_S and heard.names[at : at + 2] == [after, name]
    }
    own = (row for row in heard.rows if row["rule"] == f"{name}_after_{after}")
    trials = [heard.label_of(row) for row in own if row["outcome"] == "catch"]
    hits = len(targets & set(trials))
    return {
        "targets": len(targets),
        "in other contexts": heard.names.count(name) - len(targets),
        "hits": hits,
        "others": len(trials) - hits,
    }
