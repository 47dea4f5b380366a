"""Test signals whose noise is under one step, so that they are constant between events."""

import numpy as np
import pytest
from scipy import signal

from tests.support.detecting import make, run
from tests.support.synthetic import RATE, noise, same_spans, with_spikes, with_tones

STORED = {
    "int16": lambda steps: steps.astype("i2"),
    "int24": lambda steps: (steps + 4_000_000).astype("i4"),
    "24 bits of int32": lambda steps: (256 * steps).astype("i4"),
    "float of full scale": lambda steps: (steps / 32768).astype("f4"),
    "microvolts": lambda steps: (0.195 * steps + 0.07).astype("f4"),
}
each_type = pytest.mark.parametrize("stored", STORED)
each_sd = pytest.mark.parametrize("sd", [0, 0.11, 0.13, 0.15, 0.18, 0.2, 0.25, 0.3])

PEAKS = np.sort([*range(300, 179_000, 1000), 50_400])  # two of them 3 ms apart
BOUT = [(0.2 + 0.3 * n, 0.3 + 0.3 * n) for n in range(5)]


def store(samples, stored="int16"):
    return STORED[stored](np.rint(samples).astype(float))


def spiking(sd, size=-12.0, offset=0.0):
    samples = with_spikes(noise(6, sd), PEAKS, size)
    return with_spikes(samples, PEAKS + 14, -size / 4) + offset


def same_peaks(found, wanted=PEAKS):
    assert len(found) == len(wanted)
    np.testing.assert_allclose(found["start"], wanted, atol=2)


@pytest.mark.long
@each_type
@each_sd
def test_all_spikes_are_found_and_flickers_are_none(sd, stored):
    for offset in (0, -700.2, 31.5):
        same_peaks(run("spikes", store(spiking(sd, offset=offset), stored), RATE))
        assert not len(run("spikes", store(noise(3, sd) + offset, stored), RATE))


@pytest.mark.long
@each_sd
@pytest.mark.parametrize(
    ("size", "values"),
    [
        (12, {"polarity": "positive"}),
        (12, {"polarity": "both"}),
        (-60, {}),
        (-5, {}),
        (-12, {"band": [100, 3000]}),
        (-12, {"band": [600, 14_000]}),
        (-12, {"band": [1000, 5000]}),
    ],
)
def test_spikes_are_found_at_other_settings(sd, size, values):
    for stored in ("int16", "microvolts"):
        same_peaks(run("spikes", store(spiking(sd, size), stored), RATE, **values))


@pytest.mark.long
@each_type
def test_a_channel_that_is_stuck_jumps_or_flickers_has_no_spike(stored):
    samples = np.repeat([0.0, 32767, -32768, 5, 0, 300], RATE)
    samples[1000::7001] -= np.sign(samples[1000::7001] + 0.5)
    samples[4000:4020] -= 1
    for values in ({}, {"polarity": "both", "threshold": 2, "band": [100, 15_000]}):
        assert not len(run("spikes", store(samples, stored), RATE, **values))


@pytest.mark.parametrize("value", [0, 32767, 96])
def test_a_dropout_of_a_coarse_channel_is_no_spike(value):
    samples = store(spiking(0.2, offset=100))
    samples[20_800:40_800] = value
    same_peaks(run("spikes", samples, RATE), PEAKS[(PEAKS < 20_800) | (PEAKS > 40_800)])


@pytest.mark.parametrize("sd", [0.1, 0.15, 0.25])
def test_spikes_are_found_soon_after_the_gain_is_turned_down(sd):
    found = run("spikes", store(np.r_[noise(1), spiking(sd)]), RATE)
    found["start"] -= RATE
    same_peaks(found[found["start"] > 3000], PEAKS[PEAKS > 3000])


@pytest.mark.parametrize("top_hz", [3000, 15_000])
@pytest.mark.parametrize("sd", [2, 3, 5, 30])
def test_noise_that_follows_stillness_is_no_spike(sd, top_hz):
    samples = signal.sosfilt(signal.butter(4, top_hz, fs=RATE, output="sos"), noise(0.1 * 40, sd))
    channels = np.vstack([np.zeros((10_000, 40)), samples.reshape(40, -1).T])
    assert not len(run("spikes", np.ascontiguousarray(store(channels)), RATE, threshold=6))


@pytest.mark.long
@each_type
@each_sd
@pytest.mark.parametrize("kind", ["sound", "song"])
def test_sounds_are_found_and_flickers_are_none(kind, sd, stored):
    tones = BOUT + [(start + 5, stop + 5) for start, stop in BOUT]
    for seed in range(3):
        samples = with_tones(noise(7, sd, seed), tones, 6)
        same_spans(run(kind, store(samples, stored), RATE), tones)
    assert not len(run(kind, store(noise(7, sd), stored), RATE, min_duration=0))


@each_sd
def test_a_long_sound_does_not_become_the_floor(sd):
    tones = [*BOUT, (2, 5), (5.2, 5.3)]
    same_spans(run("sound", store(with_tones(noise(6, sd), tones, 6)), RATE), tones)


@pytest.mark.parametrize("sd", [0, 0.12, 0.15])
@pytest.mark.parametrize("before", [noise(2), with_tones(noise(2, 0), [(0, 2)], 6)])
def test_sounds_are_found_again_after_noise_or_a_first_long_sound(sd, before):
    tones = [(2.7, 2.8), *((start + 3, stop + 3) for start, stop in BOUT)]
    samples = with_tones(np.r_[before, noise(3, sd)], tones, 6)
    found = run("sound", store(samples), RATE)
    same_spans(found[found["start"] > 3 * RATE], tones[1:])


def test_a_square_wave_in_silence_is_a_sound_and_no_flicker():
    samples = np.sign(with_tones(np.zeros(2 * RATE), BOUT, hz=1010)).astype("f4") / 2
    same_spans(run("sound", samples, RATE), BOUT)


with_ultrasound = pytest.mark.xdist_group("ultrasound")  # its kernels are slow to compile


@pytest.mark.long
@with_ultrasound
@each_sd
@pytest.mark.parametrize("stored", ["int16", "24 bits of int32", "microvolts"])
def test_whistles_short_and_long_are_found_and_flickers_are_none(sd, stored):
    rate, calls = 250_000, [(0.1, 0.7), (0.8, 0.82), (0.9, 1.5), (1.6, 1.65)]
    samples = with_tones(noise(2.5, sd, rate=rate), calls, 3, 70_100, rate)
    same_spans(run("ultrasound", store(samples, stored), rate), calls, rate)


@pytest.mark.parametrize(
    "kind",
    [
        "spikes",
        "sound",
        "song",
        pytest.param("ultrasound", marks=[pytest.mark.long, with_ultrasound]),
    ],
)
def test_events_do_not_depend_on_blocks(kind):
    rate, hz = (250_000, 70_100) if kind == "ultrasound" else (RATE, 3000)
    samples = np.r_[noise(0.5, rate=rate), noise(2.5, 0.15, rate=rate)]
    if kind == "spikes":
        with_spikes(samples, PEAKS[:90], -12)
    else:
        with_tones(samples, [(start + 1, stop + 1) for start, stop in BOUT], 6, hz, rate)
    samples = store(samples, "microvolts")[:, None]
    detector = make(kind, samples, rate)
    found = [detector.feed(samples[at : at + 211], at) for at in range(0, len(samples), 211)]
    found = np.concatenate([*found, detector.finish()])
    assert len(found) >= 4
    np.testing.assert_array_equal(found, run(kind, samples, rate))
