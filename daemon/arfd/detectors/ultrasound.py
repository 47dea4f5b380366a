"""Detect rodents' whistles as narrow peaks in the spectrum, however faint the whole sound is."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors import spectrum
from arfd.detectors import ultrasound_kernels as kernels
from arfd.detectors.base import DetectorInput, KernelDetector
from arfd.detectors.events import Block, Found
from arfd.detectors.settings import Settings
from arfd.detectors.values import Band, Brief, Threshold, band_from, number
from arfd.errors import UsageError

_LOW_HZ, _HIGH_HZ = 30_000.0, 110_000.0
_TOP = 0.48  # of the rate; a converter's roll-off does no harm, since each bin has its own floor
_MOUSE_RATE = 176_400.0  # the lowest usual rate that captures most of a mouse's calls
_LOWEST_RATE = 44_100.0

# In seconds and Hz, not samples and bins, so that a threshold means the same at every rate.
_HOP_S = 0.001
_SMOOTH_HZ = 1500.0
_GUARD_HZ = 4000.0  # left out on each side of a peak: a fast sweep and its echo are this wide
_FLANK_HZ = 8000.0  # the width, beyond the guard, that the peak is compared with
_EVIDENCE = 5  # spectra with a peak that a call needs; two chance peaks must not make a call
_FLOOR_SHARE = 0.7  # the quietest slice of steady noise, over its mean


@dataclass(frozen=True)
class UltrasoundSettings(Settings):
    kind, finds = "ultrasound", "sounds"

    threshold: Threshold = None
    band: Annotated[Band | None, band_from(10_000.0)] = None
    min_duration: Brief = None
    min_gap: Brief = None
    max_duration: Annotated[float | None, number(0.1, 10.0, "seconds")] = None

    def check_rate(self, rate: float) -> None:
        if rate < _LOWEST_RATE or (self.band is None and rate < _MOUSE_RATE):
            raise UsageError(
                f'kind "ultrasound" listens for mice from {_LOW_HZ:g} to {_HIGH_HZ:g} Hz, but a '
                f"channel sampled at {rate:g} Hz has nothing above {rate / 2:g} Hz. "
                f"Record at {_MOUSE_RATE:g} Hz or more. For lower calls, such as rats', record "
                f"at {_LOWEST_RATE:g} Hz or more and set a band that ends below half the rate."
            )

    def defaults(self, rate: float) -> dict[str, Any]:
        return {
            "threshold": 2.7,
            "band": (_LOW_HZ, min(_HIGH_HZ, _TOP * rate)),
            "min_duration": 0.005,
            "min_gap": 0.02,
            "max_duration": 1.0,
        }

    def build(self, source: DetectorInput) -> "UltrasoundDetector":
        return UltrasoundDetector(self, source)


class UltrasoundDetector(KernelDetector):
    def __init__(self, settings: UltrasoundSettings, source: DetectorInput) -> None:
        super().__init__(source, settings.found_dtype(source.rate))
        self._hop = hop = round(source.rate * _HOP_S)
        bins = 1 << (hop - 1).bit_length()
        self._bin_hz = source.rate / (2 * bins)
        self._reserve((self._piece_frames // hop + kernels.HELD) // 2 + 4)
        self._state: Found = np.zeros(len(source.columns), kernels.channel_dtype(bins))
        self._state["column"] = source.columns
        self._plan: Found = np.zeros(1, kernels.plan_dtype(bins))
        plan, window = self._plan, np.hanning(2 * hop)
        plan["hop"], plan["gain"] = hop, 1 / source.full_scale
        plan["table"] = spectrum.make_table(2 * bins)
        plan["smooth"] = smooth = round(_SMOOTH_HZ / self._bin_hz)
        plan["guard"] = round(_GUARD_HZ / self._bin_hz)
        plan["flank"] = round(_FLANK_HZ / self._bin_hz)
        # Scaled so that white noise gives its variance in every smoothed bin.
        plan["window"][0, : 2 * hop] = window / math.sqrt(smooth * np.sum(window**2))
        plan["least"] = (source.step / source.full_scale) ** 2 / 12  # the noise of rounding
        self._nothing = source.blank(0)
        self._nothing.setflags(write=False)
        self.tune(settings)
        self._restart()
        self.finish()

    @property
    def settled(self) -> int:
        return int(self._plan["settled"][0])

    def tune(self, settings: UltrasoundSettings) -> None:
        plan, values = self._plan, settings.in_force(self._source.rate)
        hop_s = self._hop / self._source.rate
        low, high = (int(edge / self._bin_hz) for edge in values["band"])
        plan["low"], plan["high"] = low, high + 1
        plan["threshold"] = values["threshold"] ** 2
        plan["duration"] = duration = round(values["min_duration"] / hop_s)
        plan["evidence"] = min(duration, _EVIDENCE)
        plan["gap"] = max(1, round(values["min_gap"] / hop_s))
        # A call overlaps one more slice than it fills, and one further slice must be free of it.
        slices = math.ceil(values["max_duration"] / hop_s / kernels.SLICE) + 2
        plan["memory"] = min(slices, kernels.MOST_SLICES)

    def _restart(self) -> None:
        """Forget everything but the floor: the room is the same after a gap."""
        for name in ("filled", "hops", "slice", "silent", "was_silent", "cursor"):
            self._state[name] = 0
        self._state["start"] = self._state["onset"] = self._state["run"] = self._plan["origin"] = -1

    def _run(self, block: Block, frame: int) -> int:
        return kernels.advance(block, frame, False, self._state, self._plan, self._out)

    def finish(self) -> Found:
        end = int(self._plan["end"][0])
        count = kernels.advance(self._nothing, end, True, self._state, self._plan, self._out)
        self._restart()
        return self._take(count)

    def onsets(self) -> NDArray[np.int64]:
        return self._state["onset"].astype(np.int64)

    def levels(self) -> NDArray[np.float64]:
        """Return the band's approximate RMS amplitude for its noise plus the faintest whistle."""
        plan, floors = self._plan[0], self._state["floor"]
        noise = floors[:, plan["low"] : plan["high"]].astype(np.float64) / _FLOOR_SHARE
        whistle = (plan["threshold"] - 1) * plan["smooth"] * np.median(noise, axis=1)
        power = (noise.sum(axis=1) + whistle) / floors.shape[1]
        return np.asarray(np.sqrt(power) * self._source.full_scale, np.float64)
