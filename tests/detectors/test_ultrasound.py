import importlib.util
from pathlib import Path

import numpy as np
import pytest
import soundfile

from arfd.detectors.kinds import parse_settings
from arfd.errors import UsageError
from tests.support import rigs
from tests.support.accuracy import ultrasound as accuracy
from tests.support.detecting import make, run
from tests.support.harness import entries
from tests.support.synthetic import noise, same_spans, with_tones

# So that each kernel is compiled once.
pytestmark = [pytest.mark.long, pytest.mark.xdist_group("ultrasound")]

RATE = 250_000
CALLS = [(0.1, 0.15), (0.6, 0.61), (0.65, 0.9), (1.3, 1.34)]
RATS = {"band": [18_000, 32_000], "max_duration": 5, "min_duration": 0.1}
CASES = [
    ("ultrasound", {}),
    ("ultrasound", {"band": [10_000, 124_999], "max_duration": 10, "min_duration": 0.02}),
    ("ultrasound", {"min_duration": 0, "min_gap": 0, "threshold": 1.6, "max_duration": 0.1}),
]


def whistles(calls=CALLS, rate=RATE, size=40.0, sd=30.0, seconds=1.5, hz=70_000):
    return with_tones(noise(seconds, sd, rate=rate), calls, size, hz, rate)


def unruly(seed):
    rng, channels = np.random.default_rng(seed), []
    for _ in range(3):
        x = whistles([(t, t + rng.uniform(0.002, 0.1)) for t in rng.uniform(0, 1.4, 6)])
        for value in (0, np.nan, np.inf, 32767, -3e38):
            at = rng.choice([0, *rng.integers(0, len(x), 3)])
            x[at : at + rng.integers(1, 20_000)] = value
        channels.append(x)
    return np.column_stack(channels)


@pytest.fixture(scope="module")
def streaming():
    """Return a private copy of the module test_streaming, set up to work on ultrasound."""
    path = Path(__file__).with_name("test_streaming.py")
    spec = importlib.util.spec_from_file_location("streaming", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.RATE, module.CASES, module.unruly = RATE, CASES, unruly
    return module


@pytest.mark.parametrize("case", CASES)
def test_the_promises_of_every_detector_are_kept(streaming, case):
    for seed in range(4):
        streaming.test_events_do_not_depend_on_blocks_or_on_the_first_frame(*case, seed)
        streaming.test_settled_and_onsets_are_kept_promises_across_gaps_and_tuning(*case, seed)
    streaming.test_a_channel_depends_on_no_other_column(*case)


@pytest.mark.parametrize("rate", [176_400, 192_000, 250_000, 256_000, 300_000, 384_000, 500_000])
def test_whistles_fainter_than_the_noise_are_found_at_any_rate_and_gain(rate):
    samples = whistles(rate=rate, size=30)
    others = [(samples / 15 + 9000).astype("i2"), (samples * 1e6).astype("i4")]
    for copy in (samples / 2**20, *others * (rate == 250_000)):  # each is compiled for each rate
        found = run("ultrasound", copy, rate)
        same_spans(found, CALLS, rate)
        assert not found["cut"].any()


@pytest.mark.parametrize("rate", [192_000, 250_000, 384_000])
def test_noise_clicks_rustles_and_steady_tones_are_no_calls(rate):
    samples = whistles([(0, 10)], rate, size=3000, seconds=10, hz=41_300)
    samples[:: rate // 7] += 20_000
    samples[2 * rate : 3 * rate] += np.convolve(noise(1, 300, 1, rate), np.ones(3), "same")
    samples[4 * rate : 6 * rate] = 0
    samples[7 * rate : 8 * rate] = np.nan
    with_tones(samples, [(9, 9.05)], 40, 70_000, rate)
    same_spans(run("ultrasound", samples, rate), [(9, 9.05)], rate)


def test_a_tone_that_starts_is_one_event_and_then_the_floor():
    samples = with_tones(whistles([(0.5, 3)], seconds=3), [(2.5, 2.6)], 40, 50_000, RATE)
    tone, call = run("ultrasound", samples, RATE)[["start", "stop"]].tolist()
    assert 1 < (tone[1] - tone[0]) / RATE < 1.15
    assert call[0] / RATE == pytest.approx(2.5, abs=0.004)


def test_whistles_in_digital_silence_are_found():
    same_spans(run("ultrasound", whistles(sd=0, size=3000).astype("i2"), RATE), CALLS, RATE)


def test_a_short_recording_is_searched_and_calls_at_its_edges_are_cut():
    calls = [(0, 0.03), (0.16, 0.2)]
    samples = with_tones(whistles(calls, seconds=0.2), [(0, 0.2)], 500, 45_000, RATE)
    found = run("ultrasound", samples, RATE)
    same_spans(found, calls, RATE)
    assert found["cut"].all()


def test_the_densest_calls_are_all_returned():
    calls = [(t, t + 0.002) for t in np.arange(0.05, 1.45, 0.008)]
    values = {"min_gap": 0, "min_duration": 0.002, "max_duration": 2}
    assert len(run("ultrasound", whistles(calls, size=60), RATE, **values)) == len(calls)


@pytest.mark.parametrize("rate", [96_000, 250_000])
def test_the_setting_for_rats_keeps_a_bout_of_long_calls_whole(rate):
    calls = [(t, t + 3) for t in np.arange(0.5, 12, 3.1)]
    samples = whistles(calls, rate, size=1000, seconds=13.5, hz=22_000)
    same_spans(run("ultrasound", samples, rate, **RATS), calls, rate)


def test_the_level_shown_is_a_little_above_the_noise_in_the_band():
    samples = whistles([]).astype("i2")[:, None]
    detector = make("ultrasound", samples, RATE)
    detector.feed(samples, 0)
    assert 1 < detector.levels()[0] / (30 * np.sqrt(80 / 125)) < 1.2


@pytest.mark.parametrize(
    ("rate", "values", "message"),
    [
        (96_000, {}, "kind .*nothing above 48000 Hz. Record at 176400 .*band"),
        (32_000, {"band": [10_000, 15_000]}, "kind .*44100 Hz or more"),
        (48_000, RATS, "band .*half the sampling rate"),
    ],
)
def test_a_rate_too_low_for_the_band_is_refused(rate, values, message):
    with pytest.raises(UsageError, match=f"^{message}"):
        parse_settings("ultrasound", values, rate)


def test_calls_trigger_a_recorder_and_are_found_again_drawn_and_exported(lab, arfd, table):
    calls = [(1.0, 1.05), (1.2, 1.3), (3.0, 3.04)]
    soundfile.write(lab.folder / "in.wav", whistles(calls, size=300, seconds=4).astype("i2"), RATE)
    recorder = 'mode = "triggered"\ntrigger = "found"\npre = 0.5\npost = 0.5'
    lab.rig(rigs.replay("in.wav", 'kind = "ultrasound"', recorder)).run()
    path = lab.folder / "out.arf"
    arfd("detect", path, "--kind", "ultrasound")
    recorded = entries(path)
    assert [len(entry.data["mic_found"]) for entry in recorded] == [2, 1]
    for entry in recorded:
        assert entry.data["mic_found"]["start"][0] == RATE // 2
        for edge in ("start", "stop"):
            live, stored = (entry.data[name][edge] for name in ("mic_found", "mic_ultrasound"))
            np.testing.assert_allclose(stored, live, atol=RATE // 1000)
    arfd("plot", path, "-o", "calls.png")
    rows = table(path, "--events", "mic_found")
    assert [float(row["mean_frequency_median"]) for row in rows] == pytest.approx(
        [70_000] * 3, rel=0.05
    )


@pytest.mark.parametrize("condition", accuracy.CONDITIONS)
def test_real_mice(data, condition):
    mice = map(accuracy.CONDITIONS[condition], accuracy.mice(data))
    assert accuracy.score(accuracy.search(mice, "ultrasound")) >= 0.83
