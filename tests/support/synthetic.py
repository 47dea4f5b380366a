"""Synthetic signals whose events are known."""

import numpy as np

from arfd.detectors.syllable_model import SyllableModel, encode_model

RATE = 32_000


def noise(seconds, sd=30.0, seed=0, rate=RATE):
    return np.random.default_rng(seed).normal(0, sd, round(seconds * rate)).astype(np.float32)


def with_tones(samples, spans, size=1000.0, hz=3000.0, rate=RATE):
    for start, stop in spans:
        frames = np.arange(round(start * rate), round(stop * rate))
        samples[frames] += size * np.sin(2 * np.pi * hz * frames / rate)
    return samples


def with_spikes(samples, peaks, size=-600.0):
    offsets = np.arange(-16, 17)
    for peak in peaks:
        samples[peak + offsets] += size * np.exp(-((offsets / 4) ** 2) / 2)
    return samples


def silent_model(names=("a", "b")):
    """Return the bytes of a syllable model that finds nothing."""
    networks = []
    for spectra, outputs in ((14, 1), (6, len(names) + 1), (18, len(names) + 1)):
        shapes = (spectra * 32 + 3, 1), (2, 1), (2, outputs)
        networks.append(tuple(np.zeros(shape, np.float32) for shape in shapes))
        networks[-1][-1][-1, -1] = 50 if outputs > 1 else -50
    return encode_model(SyllableModel(names, 10_000.0, 1, *networks))


def spans(found, rate=RATE):
    return np.column_stack([found["start"], found["stop"]]) / rate


def same_spans(found, wanted, rate=RATE):
    got = spans(found, rate)
    assert got.shape == np.shape(wanted), got
    np.testing.assert_allclose(got, wanted, atol=0.004)
