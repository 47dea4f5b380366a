"""The `simulated` kind of device. Each signal depends only on the frame number and the seed."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from arfd.config.rig import DeviceConfig
from arfd.config.schema import Count, Rate
from arfd.live.capture.replay import ReplayDriver, ReplayKeys
from arfd.live.capture.reporter import Reporter
from arfd.support.formats import FULL_SCALE, Format

if TYPE_CHECKING:  # numpy loads it on demand, and it would cost each process 2 MB
    from numpy.random import Generator

Wave = NDArray[np.float32]

_LOOP_BYTES = 48 << 20
_COUNTER_STRIDE = 4099  # so that swapped channels show
_SPIKES_A_SECOND = 20
# A motif: each syllable's duration, and its pitch at the start and at the end.
_MOTIF = ((0.06, 900, 900), (0.11, 1500, 700), (0.05, 2600, 3400), (0.16, 620, 660))


def _noise(rng: "Generator", seconds: float, rate: float, level: float) -> Wave:
    return rng.standard_normal(max(round(seconds * rate), 1), np.float32) * np.float32(level)


def _song(rng: "Generator", rate: float) -> Wave:
    """Return eight seconds of noise that contain one bout of three motifs."""
    wave = _noise(rng, 8, rate, 0.002)
    at_s = 1.5 + rng.uniform(0, 0.5)
    for duration_s, first_hz, last_hz in _MOTIF * 3:
        frames = round(duration_s * rng.uniform(0.95, 1.05) * rate)
        pitch = np.linspace(first_hz, last_hz, frames) * min(rate / 16000, 1)
        phase = 2 * np.pi * np.cumsum(pitch) / rate
        tone = sum(np.sin(n * phase) / n * (n * pitch < 0.45 * rate) for n in range(1, 6))
        edge = np.minimum(np.arange(frames), np.arange(frames)[::-1]) / (0.005 * rate)
        start = round(at_s * rate)
        wave[start : start + frames] += 0.15 * tone * np.minimum(edge, 1)
        at_s += duration_s + rng.uniform(0.04, 0.07)
    return wave


def _spikes(rng: "Generator", rate: float) -> Wave:
    wave = _noise(rng, 2, rate, 0.003)
    ms = np.arange(round(0.002 * rate)) * 1000 / rate
    shape = 0.3 * np.exp(-(((ms - 1.0) / 0.3) ** 2)) - np.exp(-(((ms - 0.5) / 0.15) ** 2))
    for slot in range(2 * _SPIKES_A_SECOND):
        start = int((slot + rng.uniform(0.1, 0.8)) / _SPIKES_A_SECOND * rate)
        wave[start : start + len(shape)] += rng.uniform(0.04, 0.06) * shape
    return wave


def _pulses(_: "Generator", rate: float) -> Wave:
    """Return one second of a pulse line, which is high from 0.5 s to 0.6 s."""
    wave = np.zeros(max(round(rate), 1), np.float32)
    wave[round(0.5 * rate) : round(0.6 * rate)] = 0.8
    return wave


_WAVES: dict[str, Callable[["Generator", float], Wave]] = {
    "song": _song,
    "spikes": _spikes,
    "pulses": _pulses,
    "noise": lambda rng, rate: _noise(rng, 2, rate, 0.01),
}


def counter(start: int, frames: int, channels: int, sample_format: str) -> NDArray[Any]:
    """Return a signal that rises by one step each frame, and wraps at the format's limit."""
    count = np.arange(start, start + frames)[:, None]
    offsets = _COUNTER_STRIDE * np.arange(channels)
    if sample_format == "int16":
        return count.astype(np.int16) + offsets.astype(np.int16)
    wide = count.astype(np.int32) + offsets.astype(np.int32)
    if sample_format == "float32":
        return (wide & (2**23 - 1)).astype(np.float32) / np.float32(2**23)
    return wide << 8 >> 8 if sample_format == "int24" else wide


class SimulatedKeys(ReplayKeys, kw_only=True):
    signal: Literal["song", "spikes", "pulses", "noise", "counter"] = "song"
    rate: Rate = 48000
    channels: Count | None = None
    format: Format = "int16"
    seed: Annotated[int, Meta(ge=0, le=2**62)] = 0
    drift_ppm: Annotated[float, Meta(ge=-10_000, le=10_000)] = 0.0
    jitter: Annotated[float, Meta(ge=0, le=0.1)] = 0.0


class SimulatedDriver(ReplayDriver):
    """Delivers a simulated signal. It repeats a precomputed loop, so it takes almost no CPU."""

    keys = SimulatedKeys

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        self._device, signal = device, device.settings["signal"]
        self._loop: NDArray[Any] | None = None
        if signal == "counter":
            return
        rng = np.random.default_rng(device.settings["seed"])
        waves: list[NDArray[Any]] = []
        while len(waves) < device.channels and sum(w.nbytes for w in waves) < _LOOP_BYTES:
            wave = _WAVES[signal](rng, device.rate) * FULL_SCALE[device.format]
            waves.append(
                (wave if device.format == "float32" else wave.round()).astype(device.dtype)
            )
        self._loop = np.stack(waves, axis=1)

    def read(self, start: int, frames: int) -> NDArray[Any]:
        device = self._device
        if self._loop is None:
            return counter(start, frames, device.channels, device.format)
        at = start % len(self._loop)
        block = self._loop[at : at + frames]
        if block.shape[1] < device.channels:
            block = block.take(range(device.channels), axis=1, mode="wrap")
        return block
