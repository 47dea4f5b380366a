"""Score `song` on every labelled bird and on noise, alone and as a recorder's trigger."""

from collections import defaultdict
from functools import cache

import numpy as np
import soundfile

from tests.support.accuracy.scoring import SONG_TOLERANCE_S, f1, rows_of
from tests.support.detecting import run
from tests.support.harness import entries

MARGIN_S = 1.0  # `pre` and `post`


def truth_of(audio):
    labels = rows_of(audio.with_suffix(".csv"))
    return np.array([(each["onset_s"], each["offset_s"]) for each in labels], float).reshape(-1, 2)


@cache
def recordings(data):
    found = []
    for folder in (data / "song", data / "animals"):
        for row in (row for row in rows_of(folder / "manifest.csv") if row["kind"] != "usv"):
            samples, rate = soundfile.read(folder / row["file"], dtype="int16")
            found.append((row["bird"], row["kind"], samples, rate, truth_of(folder / row["file"])))
    return found


def bouts(truth):
    """Return the bouts: runs of five or more labels that are less than half a second apart."""
    runs = np.split(truth, np.flatnonzero(truth[1:, 0] - truth[:-1, 1] >= 0.5) + 1)
    return [each for each in runs if len(each) >= 5]


def score(data, kind, change=lambda samples, rate: samples, **values):
    """Return a detector's F1 scores by bird, and the shares of syllables and of noise it keeps.

    Each bird has three scores: onsets in bouts, offsets in bouts, and onsets in whole files.
    """
    pairs, kept = defaultdict(lambda: ([], [], [])), defaultdict(list)
    for bird, holds, samples, rate, truth in recordings(data):
        events = run(kind, change(samples, rate), rate, **values)
        found = np.column_stack([events["start"], events["stop"]]) / rate
        is_kept = np.zeros(len(samples) * 1000 // rate + 1, bool)
        for start, stop in ((found + MARGIN_S * np.array([-1, 1])).clip(0) * 1000).astype(int):
            is_kept[start:stop] = True
        if holds != "song":
            kept["other noise" if holds == "other" else "cage noise and calls"].append(is_kept)
            continue
        pairs[bird][2].append((truth[:, 0], found[:, 0]))
        for bout in bouts(truth):
            kept["syllables"].append([is_kept[a:b].all() for a, b in (bout * 1000).astype(int)])
            inside = found[(found[:, 1] > bout[0, 0]) & (found[:, 0] < bout[-1, 1])]
            for edge in (0, 1):
                pairs[bird][edge].append((bout[:, edge], inside[:, edge]))
    scores = {bird: [f1(each, SONG_TOLERANCE_S) for each in own] for bird, own in pairs.items()}
    return scores, {key: float(np.concatenate(each).mean()) for key, each in kept.items()}


def kept_shares(lab, folder, kind):
    """Return the shares of syllables and of noise that a triggered recorder keeps.

    The first is the share of the bouts' syllables that are kept whole. The second is the share of
    the noise files' duration.
    """
    manifest = rows_of(folder / "manifest.csv")
    config = ""
    for n, row in enumerate(manifest):
        config += f"""
            devices.d{n} = {{ kind = "file", path = "{folder / row["file"]}", speed = 0 }}
            channels.c{n} = {{ device = "d{n}", input = 1 }}
            recorders.r{n} = {{ channels = ["c{n}"], file = "{n}.arf", mode = "triggered", \
                trigger = "song" }}
            """
        if n % 8 == 7 or n == len(manifest) - 1:  # eight boxes at a time
            watched = [f"c{k}" for k in range(n - n % 8, n + 1)]
            lab.rig(f'{config}detectors.song = {{ kind = "{kind}", channels = {watched} }}').run()
            config = ""
    syllables = kept = noise_s = kept_noise_s = 0
    for n, row in enumerate(manifest):
        rate = float(row["fs"])
        found = entries(lab.folder / f"{n}.arf")
        spans = [(e.frame / rate, (e.frame + len(e.data[f"c{n}"])) / rate) for e in found]
        if row["kind"] == "noise":
            noise_s += float(row["seconds"])
            kept_noise_s += sum(stop - start for start, stop in spans)
        for bout in bouts(truth_of(folder / row["file"])):
            syllables += len(bout)
            kept += sum(any(a <= onset and offset <= b for a, b in spans) for onset, offset in bout)
    return kept / syllables, kept_noise_s / noise_s
