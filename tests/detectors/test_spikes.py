import numpy as np
import pytest
from scipy import signal

from arfd.detectors import median
from arfd.detectors.kinds import build_detector, parse_settings
from arfd.detectors.spikes import design, waveform_frames
from tests.support.detecting import make, run
from tests.support.synthetic import RATE, noise, with_spikes

PEAKS = [40, 3000, 3064, 50_000, 70_000, 3 * RATE - 20]
ARTEFACTS = 5000 + 2000 * np.arange(20)


def train(size=-600.0):
    return with_spikes(noise(3), PEAKS, size)


def same_peaks(found, wanted):
    assert len(found) == len(wanted), found["start"]
    np.testing.assert_allclose(found["start"], wanted, atol=1)


def kernel_of(band, rate):
    width, taps = design(band, rate)
    high_pass = -np.convolve(np.ones(width), np.ones(width)) / width**2
    high_pass[width - 1] += 1
    return np.convolve(high_pass, np.concatenate([taps[:0:-1], taps]))


@pytest.mark.parametrize(("band", "rate"), [((300, 6000), 30_000), ((100, 3000), 20_000)])
def test_the_filter_halves_the_edges_of_its_band_and_stops_hum(band, rate):
    hz = [band[0] / 6, band[0], np.sqrt(band[0] * band[1]), band[1], 2 * band[1]]
    gain = np.abs(signal.freqz(kernel_of(band, rate), worN=hz, fs=rate)[1])
    np.testing.assert_allclose(gain, [0, 0.5, 1, 0.5, 0], atol=0.05)


def test_the_waveform_is_the_filtered_signal_around_the_peak():
    samples = train()
    filtered = np.convolve(samples, kernel_of((300, 6000), RATE), "same")
    found, (before, length) = run("spikes", samples, RATE, threshold=6), waveform_frames(RATE)
    same_peaks(found, PEAKS)
    for spike in found[1:-1]:
        wanted = filtered[spike["start"] - before :][:length]
        np.testing.assert_allclose(spike["waveform"], wanted, atol=0.01)
        assert spike["waveform"].argmin() == before


@pytest.mark.parametrize(
    ("size", "polarity", "wanted"),
    [(600, "positive", PEAKS), (600, "both", PEAKS), (-600, "both", PEAKS), (600, "negative", [])],
)
def test_polarity(size, polarity, wanted):
    same_peaks(run("spikes", train(size), RATE, threshold=15, polarity=polarity), wanted)


def test_the_larger_of_two_spikes_within_the_dead_time_is_kept():
    samples = with_spikes(train(), [3064], -200)
    same_peaks(run("spikes", samples, RATE, threshold=6, dead_time=0.003), [40, *PEAKS[2:]])


def test_dc_hum_and_field_potentials_are_ignored():
    t = np.arange(3 * RATE) / RATE
    slow = 20_000 + 500 * np.sin(2 * np.pi * 60 * t) + 2000 * np.sin(2 * np.pi * 5 * t)
    same_peaks(run("spikes", (train() + slow).astype(np.int16), RATE, threshold=6), PEAKS)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 32767, -32768])
@pytest.mark.parametrize(("start", "stop"), [(0, 2000), (0, 40_000), (4000, 49_000)])
def test_a_dead_stretch_makes_no_spike_and_hides_none(value, start, stop):
    samples = train() + 1000
    samples[start:stop] = value
    wanted = [peak for peak in PEAKS if not start <= peak < stop]
    same_peaks(run("spikes", samples, RATE, threshold=6), wanted)


@pytest.mark.parametrize("value", [1e12, -1e25, 3e38, np.nan])
@pytest.mark.parametrize("at", [500, 20_000])
def test_a_wild_value_leaves_no_trace(value, at):
    samples = train()
    samples[at] = value
    found = run("spikes", samples, RATE, threshold=6)
    near = np.abs(found["start"] - at) < 100
    assert near.sum() <= 3  # the glitch and its side lobes
    same_peaks(found[~near], PEAKS)


def test_the_noise_estimate_follows_the_noise_and_not_the_spikes():
    gain = np.linalg.norm(kernel_of((300, 6000), RATE))
    detector = make("spikes", noise(1), RATE, threshold=5)
    for step, sd in enumerate([30, 60, 3, 300]):
        samples = with_spikes(noise(3, sd), range(100, 95_000, 1600), -20 * sd)
        detector.feed(samples[:, None], step * len(samples))
        assert detector.levels()[0] == pytest.approx(-5 * sd * gain, rel=0.1)


def test_a_stream_shorter_than_the_warm_up_is_searched():
    same_peaks(run("spikes", train()[:800], RATE, threshold=6), PEAKS[:1])


@pytest.mark.parametrize("scale", [0.01, -0.01])
def test_an_intracellular_level_needs_no_filter_and_a_plateau_is_one_spike(scale):
    millivolts = with_spikes(noise(3, 0.3) - 70, PEAKS, 100)
    plateau = slice(50_000, 55_000)
    millivolts[plateau] = np.maximum(millivolts[plateau], noise(3, 0.3)[plateau] - 5)
    samples = (millivolts / scale).astype(np.float32)[:, None]
    settings = parse_settings("spikes", {"level": -20}, RATE)
    detector = build_detector(settings, RATE, samples.dtype, [0], [scale], 1.0)
    found = np.concatenate([detector.feed(samples, 0), detector.finish()])
    same_peaks(found, PEAKS)
    peaks = found["waveform"][:, waveform_frames(RATE)[0]]
    np.testing.assert_array_equal(peaks, samples[found["start"], 0])


@pytest.mark.parametrize("change", [{"dead_time": 0.001}, {"band": [400, 5000]}, {"threshold": 7}])
@pytest.mark.parametrize("at", [49_990, 50_010, 50_080, 50_100])
def test_tuning_loses_and_repeats_no_spike(change, at):
    samples = train()[:, None]
    detector = make("spikes", samples, RATE, threshold=6)
    found = [detector.feed(samples[:at], 0)]
    detector.tune(parse_settings("spikes", {"threshold": 6} | change, RATE))
    found += [detector.feed(samples[at:], at), detector.finish()]
    same_peaks(np.concatenate(found), PEAKS)


def with_artefacts(channels):
    """Return samples with spikes on the first channel, and 20 artefacts on all channels.

    Each channel has its own offset and hum.
    """
    t, artefacts = np.arange(3 * RATE) / RATE, with_spikes(np.zeros(3 * RATE), ARTEFACTS, -900)
    slow = [700 * c + 300 * np.sin(2 * np.pi * 50 * t + c) for c in range(channels)]
    columns = [noise(3, seed=c) + slow[c] + artefacts for c in range(channels)]
    with_spikes(columns[0], PEAKS[1:], -600)
    return np.column_stack(columns).astype(np.int16)


@pytest.mark.parametrize("channels", [3, 4, 5, 32])
def test_a_median_reference_removes_common_artefacts_and_keeps_the_spikes(channels):
    samples = with_artefacts(channels)
    assert len(run("spikes", samples, RATE, threshold=6)) >= channels * len(ARTEFACTS)
    found = run("spikes", samples, RATE, threshold=6, reference="median")
    same_peaks(found, PEAKS[1:])
    assert not found["channel"].any()


def test_a_reference_allows_for_each_channels_gain_and_leaves_a_dead_one_silent():
    samples = with_artefacts(5) / np.array([1, 4, -2, 1, 1], np.float32)
    samples[:, 4] = 7
    settings = parse_settings("spikes", {"threshold": 6, "reference": "median"}, RATE)
    detector = build_detector(settings, RATE, samples.dtype, range(5), [1, 4, -2, 1, 1], 1.0)
    same_peaks(np.concatenate([detector.feed(samples, 0), detector.finish()]), PEAKS[1:])


@pytest.mark.parametrize("channels", [3, 4])
def test_a_reference_of_few_channels_lets_no_more_noise_through(channels):
    samples = np.column_stack([noise(20, seed=c) for c in range(channels)])
    plain, referenced = (run("spikes", samples, RATE, reference=r) for r in (None, "median"))
    assert len(referenced) < 2 * len(plain)


def test_the_middle_three_are_those_of_sorting():
    rng = np.random.default_rng(0)
    for count in [*range(3, 12), 383, 384] * 20:
        values = (rng.integers(-3, 4, count) * rng.choice([1, 1e-9, 1e20])).astype(np.float32)
        values += rng.normal(size=count).astype(np.float32) * rng.integers(2)
        buffer = np.concatenate([values, np.zeros(3, np.float32)])
        median.middle_three(buffer.view(np.int32), count)
        at, unused = (count - 1) // 2, 1 - count % 2
        assert buffer[count + unused :].tolist() == sorted(values)[at - 1 + unused : at + 2]
