"""Test what every detector promises, on difficult random input."""

import subprocess
import sys

import numpy as np
import pytest

from arfd.detectors.kinds import build_detector, parse_settings
from tests.support.detecting import make, run
from tests.support.synthetic import RATE, noise, with_spikes, with_tones

CASES = [
    ("sound", {}),
    ("sound", {"level": 200, "min_gap": 0.03, "band": [2800, 3200]}),
    ("sound", {"min_duration": 0, "min_gap": 0, "threshold": 1.2}),
    ("song", {}),
    ("song", {"threshold": 2, "min_gap": 0.001}),
    ("spikes", {}),
    ("spikes", {"polarity": "both", "threshold": 2, "dead_time": 0}),
    ("spikes", {"level": 300}),
    ("edges", {"level": 300}),
]
each_case = pytest.mark.parametrize(("kind", "values"), CASES)


def unruly(seed):
    rng = np.random.default_rng(seed)
    channels = []
    for channel in range(3):
        x = noise(2, seed=100 * seed + channel)
        with_tones(x, [(t, t + rng.uniform(0.002, 0.2)) for t in rng.uniform(0, 1.8, 6)])
        with_spikes(x, rng.integers(16, len(x) - 17, 30))
        for value in (0, np.nan, np.inf, 32767):
            at = rng.choice([0, *rng.integers(0, len(x), 3)])
            x[at : at + rng.integers(1, 6000)] = value
        channels.append(x)
    return np.column_stack(channels)


def pieces(samples, rng):
    at = 0
    while at < len(samples):
        size = int(rng.choice([1, 2, 31, 256, 1000, 9000], p=[0.3, 0.2, 0.2, 0.2, 0.08, 0.02]))
        yield at, samples[at : at + size]
        at += size


def ordered(parts):
    found = np.concatenate(parts)
    return found[np.argsort(found["channel"], kind="stable")]


@each_case
@pytest.mark.parametrize("seed", range(4))
def test_events_do_not_depend_on_blocks_or_on_the_first_frame(kind, values, seed):
    samples, origin = unruly(seed), 2**33 + 7
    wanted = ordered([run(kind, samples, RATE, **values)])
    wanted["start"] += origin
    wanted["stop"] += origin
    detector = make(kind, samples, RATE, **values)
    blocks = pieces(samples, np.random.default_rng(seed))
    found = ordered(
        [*(detector.feed(block, origin + at) for at, block in blocks), detector.finish()]
    )
    assert len(wanted) > 3
    np.testing.assert_array_equal(found, wanted)


@each_case
@pytest.mark.parametrize("seed", range(4))
def test_settled_and_onsets_are_kept_promises_across_gaps_and_tuning(kind, values, seed):
    samples, rng = unruly(seed), np.random.default_rng(seed)
    others = [parse_settings(kind, other, RATE) for name, other in CASES if name == kind]
    detector = make(kind, samples, RATE, **values)
    lost, settled, announced, parts = 0, 0, set(), []

    def check(found, end):
        nonlocal settled
        for event in found:
            key = (event["channel"], event["start"])
            assert key in announced or event["start"] >= settled
            assert settled <= event["stop"] <= end
            assert event["start"] < event["stop"]
            announced.discard(key)
        for key in enumerate(detector.onsets()):
            if key[1] >= 0 and key not in announced:
                assert key[1] >= settled
                announced.add(key)
        assert max(settled, end - RATE * (0.5 + others[0].waits_s)) <= detector.settled <= end
        assert np.isfinite(detector.levels()).all()
        settled = detector.settled
        parts.append(found)

    for at, block in pieces(samples, rng):
        end = lost + at + len(block)
        check(detector.feed(block, lost + at), end)
        if rng.random() < 0.02:
            check(detector.finish(), end)
            assert settled == end
            lost += int(rng.integers(0, 99_999))
        if rng.random() < 0.03:
            detector.tune(others[rng.integers(len(others))])
    check(detector.finish(), end)
    assert not announced
    found = ordered(parts)
    same_channel = np.diff(found["channel"]) == 0
    assert (found["start"][1:] >= found["stop"][:-1])[same_channel].all()


@each_case
def test_a_channel_depends_on_no_other_column(kind, values):
    samples = unruly(9)
    settings = parse_settings(kind, values, RATE)
    detector = build_detector(settings, RATE, samples.dtype, [2, 0], [1.0, 1.0], 1.0)
    found = np.concatenate([detector.feed(samples, 0), detector.finish()])
    for channel, column in enumerate([2, 0]):
        alone = run(kind, samples[:, column].copy(), RATE, **values)
        alone["channel"] = channel
        np.testing.assert_array_equal(found[found["channel"] == channel], alone)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("edges", {"level": 1}),
        ("spikes", {"level": 1, "dead_time": 0}),
        ("sound", {"level": 100, "min_duration": 0, "min_gap": 0}),
    ],
)
def test_the_densest_events_are_all_returned(kind, values):
    period = 8 * 32 if kind == "sound" else 2
    samples = np.zeros(300_000 // period * period, np.float32)
    samples[period // 2 :: period] = 5000
    assert len(run(kind, samples, RATE, **values)) == len(samples) // period


def test_a_block_that_lacks_a_column_is_refused():
    with pytest.raises(ValueError, match="columns"):
        make("edges", np.zeros((1, 3), np.float32), RATE).feed(np.zeros((9, 2), np.float32), 0)


@pytest.mark.long
def test_nothing_is_compiled_once_a_detector_is_built():
    script = """
import sys
import numpy as np
import arfd.detectors.kinds, arfd.detectors.events
from arfd.detectors.kinds import KINDS, parse_settings
assert not {"numba", "scipy", "h5py"} & set(sys.modules)
from numba.core.dispatcher import Dispatcher
rates = dict.fromkeys(KINDS, 32000) | {"ultrasound": 250_000}
detectors = {
    kind: arfd.detectors.kinds.build_detector(
        parse_settings(kind, {}, rates[kind]), rates[kind], "f4", [1], [1.0], 1.0
    )
    for kind in KINDS.keys() - {"syllables"}  # which needs a model, and is tested with one
}
assert "scipy.signal" not in sys.modules
Dispatcher.compile = None
block = np.random.default_rng(0).normal(size=(20_000, 2)).astype("f4")
for kind, detector in detectors.items():
    detector.feed(block[:1], 0)
    detector.finish()
    detector.feed(block, 1)
    key = "level" if hasattr(KINDS[kind], "level") else "threshold"
    detector.tune(parse_settings(kind, {key: 2}, rates[kind]))
    detector.feed(np.frombuffer(block.tobytes(), "f4").reshape(-1, 2), 20_001)
    detector.finish()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
