"""Score `song` and `sound` on every annotated bird, and on noise.

ARFD_TEST_DATA=FOLDER python -m benchmarks.song
"""

import os
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np

from arfd.detectors import song
from tests.support.accuracy.song import score
from tests.support.accuracy.sound import CONDITIONS


def left_out(data):
    """Return each bird's onset F1, with the detector tuned on the other birds only.

    Four choices in the detector were based on these birds. They are made again without each bird.
    """
    results = []
    lengths = [{"min_duration": a, "min_gap": b} for a in (0.01, 0.02) for b in (0.004, 0.006)]
    for lead, dip, values in product((song._LEAD_SHARE, 0), (song._TRILL_PERIODS, 999), lengths):
        with patch.multiple(song, _LEAD_SHARE=lead, _TRILL_PERIODS=dip):
            results.append([each[0] for each in score(data, "song", **values)[0].values()])
    table = np.array(results)
    best = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
    return table[best, np.arange(len(best))]


if __name__ == "__main__":
    data = Path(os.environ["ARFD_TEST_DATA"])
    for kind in ("sound", "song"):
        scores, kept = score(data, kind)
        print(f"{kind}: onsets and offsets within bouts; onsets in whole files")
        for bird, values in (*scores.items(), ("mean", np.mean(list(scores.values()), axis=0))):
            print(f"  {bird:8}", *(f"{value:.3f}" for value in values))
        print("  kept:", ", ".join(f"{share:.1%} of {key}" for key, share in kept.items()))
    for name in ("gain -15 dB", "noise +10 dB", "hum +30 dB", "echo 100 ms"):
        scores, kept = score(data, "song", CONDITIONS[name])
        shares = ", ".join(f"{share:.1%} of {key}" for key, share in kept.items())
        print(f"song, {name}: onsets {np.mean(list(scores.values()), axis=0)[0]:.3f}; {shares}")
    print(f"song, leaving each bird out: {(each := left_out(data)).round(3)}, {each.mean():.3f}")
