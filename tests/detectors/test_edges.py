import numpy as np
import pytest

from arfd.detectors.kinds import build_detector, parse_settings
from tests.support.detecting import run


def pulses(samples, **values):
    return run("edges", np.array(samples, np.float32), 1000, **values)[
        ["start", "stop", "cut"]
    ].tolist()


def test_edges_are_exact_and_those_outside_the_stream_are_cut():
    assert pulses([1, 1, 0, 1, 0, 0, 1]) == [(0, 2, 1), (3, 4, 0), (6, 7, 1)]


def test_hysteresis_ignores_chatter():
    line = [0, 2.5, 2.4, 2.6, 2.1, 5, 1.9, 2.4, 0]
    assert pulses(line, level=2.5) == [(1, 6, 0)]
    assert pulses(line, level=2.5, hysteresis=0) == [(1, 2, 0), (3, 4, 0), (5, 6, 0)]


def test_negative_polarity_finds_an_active_low_pulse():
    assert pulses([5, 0, 2.9, 5], level=2.5, polarity="negative") == [(1, 3, 0)]


def test_nan_keeps_the_state():
    assert pulses([0, np.nan, np.inf, 1, np.nan, -np.inf, 0]) == [(3, 6, 0)]


@pytest.mark.parametrize("scale", [0.001, -0.001])
def test_the_level_is_in_the_channels_units(scale):
    samples = (np.array([[0], [2.4], [2.6], [0]]) / scale).astype(np.float32)
    settings = parse_settings("edges", {"level": 2.5}, 1000)
    found = build_detector(settings, 1000, samples.dtype, [0], [scale], 1.0).feed(samples, 0)
    assert found[["start", "stop"]].tolist() == [(2, 3)]


def test_real_stimulus_pulses_are_found_where_they_cross_the_level(data):
    volts = np.load(data / "spikes" / "ttl_axon3_stim.npy")
    rises = np.flatnonzero((volts[:-1] < 2) & (volts[1:] >= 2)) + 1
    assert len(rises) > 0
    np.testing.assert_array_equal(run("edges", volts, 20_000, level=2)["start"], rises)
