"""Check the figures of docs/accuracy.md on real recordings."""

import numpy as np
import pytest

from tests.support.accuracy.scoring import f1
from tests.support.accuracy.sound import score_song
from tests.support.accuracy.spikes import score_spikes


def test_scoring_pairs_each_event_once():
    assert f1([(np.array([1.0, 2.0]), np.array([0.995, 1.005, 3.0]))], 0.01) == 2 / 5


@pytest.mark.long
@pytest.mark.parametrize(
    ("condition", "least"),
    [
        ("as recorded", 0.97),
        ("gain -30 dB", 0.97),
        ("gain +10 dB", 0.97),
        ("hum +30 dB", 0.97),
        ("noise +6 dB", 0.93),
        ("floor -30 dB", 0.93),
        ("echo 50 ms", 0.93),
    ],
)
def test_one_setting_serves_every_bird(data, condition, least):
    assert min(score_song(data, condition)["all"]) >= least


@pytest.mark.long
@pytest.mark.parametrize(("group", "least"), [("sim", 0.92), ("starling", 1.0), ("intra", 0.99)])
def test_spikes(data, group, least):
    assert score_spikes(data, group) >= least
