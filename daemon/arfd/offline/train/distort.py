"""Simulate what the labelled clips lack: other gains, rooms and microphones, and cage noise.

Everything is generated as band powers, which add as the sounds would.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from arfd.detectors.bands import BANDS, SILENCE, BandMeter, Floats
from arfd.detectors.base import DetectorInput, readable
from arfd.support.jit import kernel

_DB = np.log(10) / 10
_RATE = 32_000
_HISS_S = 8
_SHAPES = np.cos(np.pi * np.outer(np.arange(1, 9), np.arange(BANDS) + 0.5) / BANDS)
_SCENE_HOPS = 500
_SILENCE = np.float32(SILENCE)


@kernel
def _mix(
    spectra: Floats,
    rows: NDArray[np.int64],
    shifts: Floats,
    hiss: Floats,
    noises: Floats,
    gains: Floats,
    out: Floats,
) -> None:
    """Shift each example by a fraction of a band, add its noise, and apply its gains."""
    for i in range(len(rows)):
        up, down = np.float32(max(shifts[i], 0)), np.float32(max(-shifts[i], 0))
        own, noise, gain = np.float32(1 - up - down), noises[i], gains[i]
        for j in range(rows.shape[1]):
            x, added, into = (
                spectra[rows[i, j]],
                hiss[(i * rows.shape[1] + j) % len(hiss)],
                out[i, j],
            )
            into[0], into[-1] = x[0], x[-1]
            for band in range(BANDS - 2):
                into[band + 1] = down * x[band] + own * x[band + 1] + up * x[band + 2]
            for band in range(BANDS):
                into[band] = (into[band] + added[band] * noise[band]) * gain[band] + _SILENCE


class Distorter:
    """Makes random variations of the training examples, and synthetic cage noise.

    `loud` is the power of the bird's typical syllable, summed over the bands.
    """

    def __init__(self, rng: Generator, top_hz: float, loud: float, quiet: Floats) -> None:
        self._rng, self._loud, self._quiet = rng, loud, quiet
        source = DetectorInput(_RATE, np.dtype("f4"), np.zeros(1, np.int64), np.ones(1), 1.0)
        white = rng.standard_normal((_HISS_S * _RATE, 1), np.float32)
        hiss = BandMeter(source, top_hz).measure(readable(white, 1))[0]
        self._hiss = hiss / hiss.sum(axis=1).mean()

    def _colours(self, count: int, db: float) -> Floats:
        """Return `count` random curves of gain that vary smoothly over the bands."""
        sizes = self._rng.normal(0, db * _DB, (count, len(_SHAPES))) / np.arange(1, 9)
        gains: Floats = np.exp(sizes @ _SHAPES, dtype=np.float32)
        return gains

    def _levels(self, count: int, low_db: float, high_db: float) -> Floats:
        db = self._rng.uniform(low_db, high_db, (count, 1))
        return np.asarray(np.exp(db * _DB), np.float32)

    def _hisses(self, count: int, hops: int) -> Floats:
        firsts = self._rng.integers(len(self._hiss) - hops, size=(count, 1))
        found: Floats = self._hiss[firsts + np.arange(hops)]
        return found

    def vary(self, spectra: Floats, rows: NDArray[np.int64]) -> Floats:
        """Return examples that are distorted as if they were sung and recorded on another day.

        Each line of `rows` selects the spectra of one example.
        """
        rng, (count, size) = self._rng, rows.shape
        shifts = np.clip(rng.standard_normal(count, np.float32) / 10, -0.5, 0.5)
        noises = self._colours(count, 4) * self._levels(count, -70, -22) * np.float32(self._loud)
        gains = self._colours(count, 1.8) * self._levels(count, -24, 14)
        hiss = self._hiss[rng.integers(len(self._hiss) // 2) :]
        heard = np.empty((count, size, BANDS), np.float32)
        _mix(spectra, rows, shifts, hiss, noises, gains, heard)
        return heard

    def foreign_colours(self, count: int) -> Floats:
        """Return random gains over the bands that are too uneven for a change of microphone."""
        logs = self._rng.standard_normal((count, len(_SHAPES))) @ _SHAPES
        gains: Floats = np.exp(logs * (9 * _DB / logs.std(axis=1, keepdims=True)), dtype=np.float32)
        return gains

    def cage(self, scenes: int) -> Floats:
        """Return `scenes` seconds of knocks, rustles and wing beats, over background noise.

        The background is the room's own, or that of a simulated room.
        """
        return np.concatenate([self._scene() for _ in range(scenes)])

    def _scene(self) -> Floats:
        rng = self._rng
        floor = (
            self._quiet
            if rng.random() < 0.5
            else self._colours(1, 6) / BANDS * self._loud * self._levels(1, -55, -10)
        )
        scene = self._hisses(1, _SCENE_HOPS)[0] / self._hiss.mean(axis=0) * floor
        if rng.random() < 0.2:  # a loud rustle or a fan, which swells and fades
            knots = rng.normal(0, rng.uniform(2, 7) * _DB, rng.integers(10, 200))
            swell = np.interp(np.linspace(0, len(knots), _SCENE_HOPS), range(len(knots)), knots)
            colour = self._colours(1, 7) * self._loud * self._levels(1, -25, 0)
            scene += self._hisses(1, _SCENE_HOPS)[0] * colour * np.exp(swell)[:, None]
        if rng.random() < 0.05:
            scene[: _SCENE_HOPS // 2] = 0
        for _ in range(rng.integers(2, 7)):
            colour = self._colours(1, 7) * np.exp(rng.normal(0, rng.uniform(0, 1), BANDS))
            colour *= self._loud * self._levels(1, -30, 8) / colour.mean()
            scene += self._hisses(1, _SCENE_HOPS)[0] * colour * self._envelope()
        return np.asarray(scene + SILENCE, np.float32)

    def _envelope(self) -> Floats:
        rng = self._rng
        since = np.arange(_SCENE_HOPS)[:, None] - rng.uniform(10, 0.8 * _SCENE_HOPS)
        rise, fall = np.exp(rng.uniform(np.log([0.3, 0.7]), np.log([8, 25])))
        falls = fall * self._colours(1, 1.5)  # some bands ring on
        if rng.random() < 0.5:
            rise = 0.3  # a knock
        envelope = np.zeros((_SCENE_HOPS, BANDS))
        period = np.exp(rng.uniform(np.log(4), np.log(40)))
        for _ in range(rng.choice([1, 1, 2, 3, 6])):
            shape = np.exp(np.maximum(np.minimum(since / rise, -since / falls), -40))
            envelope += shape * self._levels(1, -12, 0)
            since = since - period * rng.uniform(0.6, 1.4)
        return envelope.astype(np.float32)
