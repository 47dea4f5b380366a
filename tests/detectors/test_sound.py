import numpy as np
import pytest
from scipy import signal

from arfd.detectors.kinds import build_detector, parse_settings
from arfd.detectors.sound import butterworth_poles
from tests.support.detecting import make, run
from tests.support.synthetic import RATE, noise, same_spans, spans, with_tones

TONES = [(0.02, 0.1), (1.0, 1.05), (3.2, 3.3), (3.32, 3.4)]


@pytest.mark.parametrize(("hz", "rate"), [(500, 32_000), (10_000, 44_100), (110_000, 250_000)])
def test_the_filter_is_butterworths(hz, rate):
    poles, high_gain, low_gain = butterworth_poles(hz, rate)
    for kind, gain, zeros in [("high", high_gain, [1, -2, 1]), ("low", low_gain, [1, 2, 1])]:
        ours = signal.sosfreqz([[*zeros, 1, *section] for section in poles])[1] * gain
        theirs = signal.sosfreqz(signal.butter(4, hz, kind, fs=rate, output="sos"))[1]
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100, 96_000, 192_000])
def test_tones_are_found_at_any_rate_even_during_warm_up(rate):
    found = run("sound", with_tones(noise(4, rate=rate), TONES, rate=rate), rate)
    same_spans(found, TONES, rate)
    assert not found["cut"].any()


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_gain_and_dc_change_nothing(gain):
    same_spans(run("sound", (with_tones(noise(4), TONES) + 20_000) * np.float32(gain), RATE), TONES)


def test_a_band_picks_ultrasonic_calls_from_under_loud_audible_sound():
    rate, calls = 250_000, [(0.5, 0.51), (0.6, 0.65)]
    samples = with_tones(noise(1, rate=rate), calls, 300, 70_000, rate)
    same_spans(run("sound", samples, rate), calls, rate)
    with_tones(samples, [(0.55, 0.8)], 5000, 4000, rate)
    same_spans(run("sound", samples, rate, band=[30_000, 110_000]), calls, rate)


@pytest.mark.parametrize("values", [{}, {"band": [2000, 2500]}, {"band": [100, 200]}])
@pytest.mark.parametrize("pole", [0, 0.99])
def test_white_or_rumbling_noise_is_no_sound(values, pole):
    samples = signal.lfilter([1], [1, -pole], noise(60)).astype(np.float32)
    assert len(run("sound", samples, RATE, **values)) == 0


@pytest.mark.parametrize("value", [0, np.nan, -np.inf, 32767])
@pytest.mark.parametrize(("start", "stop"), [(0, 0.9), (0.2, 0.7), (1.2, 3.0), (2, 2.0001)])
def test_a_dead_stretch_makes_no_event_and_hides_none(value, start, stop):
    samples = with_tones(noise(4) + 500, TONES[1:])
    samples[round(start * RATE) : round(stop * RATE)] = value
    same_spans(run("sound", samples, RATE), TONES[1:])


def test_a_wild_value_deafens_only_briefly():
    samples = with_tones(noise(5), [(4, 4.1)])
    samples[RATE] = 3e38
    found = run("sound", samples, RATE)
    assert len(found) <= 2
    same_spans(found[-1:], [(4, 4.1)])


def test_clipped_sounds_keep_their_edges():
    samples = np.clip(with_tones(noise(4), TONES, 1e6), -32768, 32767).astype(np.int16)
    same_spans(run("sound", samples, RATE), TONES)


def test_sounds_between_digital_silences_are_found():
    tones = [(0.5, 0.6), (0.7, 1.0), (2.0, 2.8), (3.0, 3.05)]
    same_spans(run("sound", with_tones(np.zeros(4 * RATE, np.float32), tones), RATE), tones)


def test_a_noise_that_stays_is_one_event_and_then_the_new_floor():
    samples = np.concatenate([noise(3), with_tones(noise(14, 300), [(12, 12.1)], 5000)])
    fan, tone = spans(run("sound", samples, RATE))
    assert fan[0] == pytest.approx(3, abs=0.004)
    np.testing.assert_allclose(tone, [15, 15.1], atol=0.004)


def test_an_onset_is_known_early_and_settled_advances_through_a_long_sound():
    samples = with_tones(noise(5), [(1, 4)])[:, None]
    detector = make("sound", samples, RATE)
    for at in range(0, 3 * RATE, 320):
        assert len(detector.feed(samples[at : at + 320], at)) == 0
        if at >= 1.02 * RATE:
            assert detector.onsets()[0] == pytest.approx(RATE, abs=100)
            assert detector.settled >= at
    (event,) = detector.finish()
    assert (event["stop"], event["cut"]) == (3 * RATE, 1)
    (event,) = detector.feed(samples[3 * RATE + 500 :], 3 * RATE + 500)
    assert (event["start"], event["cut"]) == (3 * RATE + 500, 1)


def test_minimum_duration_drops_and_minimum_gap_joins():
    samples = with_tones(noise(4), TONES)
    same_spans(run("sound", samples, RATE, min_duration=0.07), [TONES[0], *TONES[2:]])
    same_spans(run("sound", samples, RATE, min_gap=0.03), [*TONES[:2], (3.2, 3.4)])


def test_a_fixed_level_is_an_rms_in_the_channels_units():
    samples = with_tones(noise(1), [(0.5, 0.6)], 1000 * np.sqrt(2))[:, None]
    for level, count in [(9, 1), (11, 0)]:
        settings = parse_settings("sound", {"level": level}, RATE)
        detector = build_detector(settings, RATE, samples.dtype, [0], [0.01], 1.0)
        assert len(detector.feed(samples, 0)) == count
        assert detector.levels()[0] == pytest.approx(100 * level)


def test_the_threshold_is_a_multiple_of_the_noise_in_the_band_and_can_be_tuned():
    samples = noise(5)[:, None]
    detector = make("sound", samples, RATE)
    detector.feed(samples, 0)
    detector.tune(parse_settings("sound", {"threshold": 10}, RATE))
    assert detector.levels()[0] == pytest.approx(10 * 30 * np.sqrt(9500 / 16_000), rel=0.05)
