"""Test the features on signals whose values are known."""

import numpy as np
import pytest
from scipy.signal.windows import dpss

from arfd.features.frames import slepian_pair
from arfd.features.level import levels
from arfd.features.sound import SOUND_FEATURES, sound_features
from arfd.features.spikes import SPIKE_FEATURES, noise_level, spike_features
from arfd.features.timing import interval_timing

RATE = 44100
T = np.arange(RATE // 5) / RATE


def measure(samples, rate=RATE):
    row = sound_features(lambda start, stop: samples[start:stop], [(0, len(samples))], rate)[0]
    return dict(zip(SOUND_FEATURES, row, strict=True))


def tone(hz, t=T):
    return np.sin(2 * np.pi * hz * t)


def noise(count=4 * RATE):
    return np.random.default_rng(1).normal(size=count)


def test_tapers_are_scipys():
    np.testing.assert_allclose(slepian_pair(441), dpss(441, 1.5, 2), atol=1e-9)


@pytest.mark.parametrize("rate", [16000, 22050, 32000, 44100, 96000, 250_000])
@pytest.mark.parametrize("hz", [600, 1000, 2345, 7000])
def test_a_tone_has_its_frequency_and_level_at_any_rate(rate, hz):
    found = measure(0.1 * tone(hz, np.arange(rate // 10) / rate), rate)
    assert found["pitch_mean"] == pytest.approx(hz, rel=0.005)
    assert found["pitch_sd"] < 0.01 * hz
    assert found["mean_frequency_mean"] == pytest.approx(hz, rel=0.02)
    assert found["amplitude_mean"] == pytest.approx(20 * np.log10(0.1 / np.sqrt(2)), abs=0.2)
    assert found["entropy_mean"] < -4
    assert found["frequency_modulation_mean"] < 3
    assert abs(found["amplitude_modulation_mean"]) < 5


def test_ultrasound_is_measured_when_the_rate_is_meant_for_it():
    found = measure(tone(70_000, np.arange(25_000) / 250_000), 250_000)
    assert found["pitch_mean"] == pytest.approx(70_000, rel=0.005)


@pytest.mark.parametrize("hz", [320, 550, 1200])
@pytest.mark.parametrize("harmonics", [range(1, 8), range(2, 8)])
def test_a_stack_has_its_fundamental_even_when_that_is_absent(hz, harmonics):
    stack = sum(tone(hz * k, T + k) for k in harmonics) + 0.1 * noise(len(T))
    assert measure(stack)["pitch_mean"] == pytest.approx(hz, rel=0.01)


def test_a_stack_has_a_better_pitch_than_noise_or_a_tone():
    hiss = 0.01 * noise(len(T))
    stack, *others = (
        measure(x + hiss)["goodness_of_pitch_mean"]
        for x in (sum(tone(700 * k) for k in range(1, 14)), hiss, tone(3000))
    )
    assert stack > 3 * max(others)


def test_white_noise_is_flat():
    found = measure(noise())
    # The mean of two independent powers has a logarithm that falls short by ln 2 - digamma(2).
    assert found["entropy_mean"] == pytest.approx(-0.27, abs=0.02)
    assert found["mean_frequency_mean"] == pytest.approx((380 + 10_000) / 2, rel=0.01)
    assert sum(10 ** (found[f"band_{n}"] / 10) for n in range(1, 17)) == pytest.approx(1)


def test_a_sweep_has_its_course_and_a_steeper_one_more_modulation():
    slow, fast = (measure(np.sin(2 * np.pi * (2000 + k * T / 2) * T)) for k in (5000, 30_000))
    assert fast["pitch_mean"] == pytest.approx(5000, rel=0.005)
    assert fast["pitch_sd"] == pytest.approx(30_000 * 0.19 / np.sqrt(12), rel=0.03)
    assert [fast[f"pitch_{part}"] for part in ("early", "middle", "late")] == pytest.approx(
        [3100, 5000, 6900], rel=0.03
    )
    assert fast["frequency_modulation_mean"] > 3 * slow["frequency_modulation_mean"] > 3


@pytest.mark.parametrize("db_per_s", [-200, 100])
def test_amplitude_modulation_is_the_slope_of_the_level(db_per_s):
    found = measure(tone(3000) * 10 ** (db_per_s * T / 20))
    assert found["amplitude_modulation_mean"] == pytest.approx(db_per_s, rel=0.03)
    rise = found["envelope_8"] - found["envelope_1"]
    assert rise == pytest.approx(db_per_s * 0.19 * 7 / 8, rel=0.05)


@pytest.mark.parametrize("gain", [1e-30, 0.001, 30_000, 1e30])
def test_only_amplitude_depends_on_the_gain_and_nothing_on_an_offset(gain):
    sound = tone(900) + tone(2700) * T + 0.1 * noise(len(T))
    expected = measure(sound)
    for name in ("amplitude_mean", "amplitude_median"):
        expected[name] += 20 * np.log10(gain)
    assert measure(gain * (sound + 5)) == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    "samples", [np.zeros(5000), np.full(5000, 0.1), np.r_[tone(900), np.nan], tone(900)[:20]]
)
def test_what_is_undefined_is_missing(samples):
    assert np.isnan(list(measure(samples).values())).all()


def test_silence_within_a_sound_does_not_count_and_a_short_sound_is_measured():
    for samples in (np.r_[tone(2000), np.zeros(len(T))], tone(2000)[:301], tone(2000)[:300]):
        assert measure(samples)["pitch_median"] == pytest.approx(2000, rel=0.02)


def test_a_sound_of_ten_hours_is_sampled():
    asked = []

    def read(start, stop):
        asked.append(stop - start)
        return tone(2000, np.arange(start, stop) / RATE)

    row = sound_features(read, [(0, 36_000 * RATE)], RATE)[0]
    assert row[SOUND_FEATURES.index("pitch_mean")] == pytest.approx(2000, rel=0.005)
    assert sum(asked) <= 40 * RATE


def test_a_row_does_not_depend_on_its_neighbours():
    samples = noise()
    spans = [(0, 3000), (2000, 2100), (5000, 5010), (9000, 20_000), (50, 600)]

    def rows(some):
        return sound_features(lambda start, stop: samples[start:stop], some, RATE)

    np.testing.assert_allclose(rows(spans), [rows([s])[0] for s in spans], rtol=1e-3, atol=1e-3)


def test_gaps_and_bouts():
    found = interval_timing(np.array([1.0, 1.5, 4.0]), np.array([1.25, 2.0, 4.5]))
    expected = [
        [0.25, np.nan, 0.25, 0, 1, 2],
        [0.5, 0.25, 2, 0.5, 1, 2],
        [0.5, 2, np.nan, 0, 0.5, 1],
    ]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_spike_has_its_shape(sign):
    t = np.arange(-45, 60) / 30_000

    def bump(at, sd):
        return np.exp(-0.5 * ((t - at) / sd) ** 2)

    wave = sign * (100 * bump(0, 1e-4) - 30 * bump(7.1e-4, 1.5e-4) - 10 * bump(-6e-4, 1e-4))
    row = spike_features(wave[None], slice(None), 30_000, noise=5)[0]
    assert dict(zip(SPIKE_FEATURES, row, strict=True)) == pytest.approx(
        {
            "amplitude": 100,
            "peak_to_peak": 130,
            "polarity": sign,
            "width": 2.355e-4,
            "trough_to_peak": 7.1e-4,
            "asymmetry": 0.5,
            "snr": 20,
        },
        rel=0.01,
    )


def test_a_spike_that_runs_off_its_waveform_has_no_width():
    row = spike_features(np.array([[0.0, 2, 10, 9, 8]]), slice(None), 1000, noise=0)[0]
    np.testing.assert_array_equal(row, [10, 10, 1, *[np.nan] * 4])


def test_noise_level_ignores_spikes_and_slow_waves():
    t = np.arange(60_000) / 30_000
    samples = 3 * noise(len(t)) + 500
    samples[::700] -= 100
    assert noise_level(samples.reshape(16, -1), 30_000, None) == pytest.approx(3, rel=0.03)
    waving = (3 * noise(len(t)) + 50 * tone(8, t)).reshape(16, -1)
    in_band = 3 * np.sqrt(5700 / 15_000)
    assert noise_level(waving, 30_000, (300, 6000)) == pytest.approx(in_band, rel=0.05)


def test_level_is_about_the_mean():
    found = levels(np.array_split(1e6 + 0.5 * tone(1000), 7))
    assert found == pytest.approx((-9.03, -6.02), abs=0.01)
    assert np.isnan(levels([np.full(9, 0.3)])).all()
