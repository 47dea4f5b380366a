"""Detect action potentials: peaks of the band-passed signal beyond a multiple of its noise.

This file designs the filter and handles warm-up, gaps and tuning. The loops are in `spike_kernels`.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.layouts import EventLayout
from arfd.arf.model.spec import Datatype
from arfd.detectors import spike_kernels as k
from arfd.detectors.base import DetectorInput, KernelDetector
from arfd.detectors.events import FOUND_FIELDS, Block, Found
from arfd.detectors.settings import Settings
from arfd.detectors.values import (
    TOP,
    Band,
    Level,
    Threshold,
    band_from,
    check_level,
    number,
    one_of,
)
from arfd.errors import UsageError

_WINDOW_S = 0.032
_WARM_WINDOWS = 8
_FLAT_S = 0.002
_TURNS_PER_S = 1600  # two spikes in a row make fewer, and noise in their band makes more
_FLICKER_STEPS = 1.6  # more than the filter makes of a flicker, even on the side lobe of a spike
_NEVER = 2**62


def waveform_frames(rate: float) -> tuple[int, int]:
    """Return how many frames of a spike's waveform precede the peak, and how many it has in all."""
    before = max(1, round(0.0005 * rate))
    return before, 3 * before


@dataclass(frozen=True)
class SpikeSettings(Settings):
    kind, finds, lowest_rate = "spikes", "spikes", 2000.0

    threshold: Threshold = None
    level: Level = None
    polarity: Annotated[str | None, one_of("negative", "positive", "both")] = None
    band: Annotated[Band | None, band_from(30.0)] = None
    dead_time: Annotated[float | None, number(0.0, 0.1, "seconds")] = None
    reference: Annotated[str | None, one_of("median")] = None

    @property
    def mixes_channels(self) -> bool:
        return self.reference is not None

    def check_channels(self, count: int) -> None:
        if self.mixes_channels and count < k.FEWEST_REFERENCED:
            raise UsageError(
                f'reference is "median", which needs {k.FEWEST_REFERENCED} or more channels of '
                f"one device, but has {count}. Remove it, or add channels."
            )

    def check(self) -> None:
        check_level(self.level, self.threshold, self.band is not None or self.polarity == "both")

    def defaults(self, rate: float) -> dict[str, Any]:
        if self.level is not None and self.band is None:
            return {"polarity": "positive", "dead_time": 0.001}
        values = {"polarity": "negative", "band": (300.0, min(6000.0, TOP * rate))}
        # A spike's second lobe is no second spike.
        dead = {"dead_time": 0.001 if self.polarity == "both" else 0.0005}
        return values | dead | ({"threshold": 4.5} if self.level is None else {})

    def build(self, source: DetectorInput) -> "SpikeDetector":
        return SpikeDetector(self, source)

    def found_dtype(self, rate: float) -> np.dtype[np.void]:
        return np.dtype([*FOUND_FIELDS, ("waveform", "<f4", (waveform_frames(rate)[1],))])

    def layout(self, rate: float, channel: str) -> EventLayout:
        before, length = waveform_frames(rate)
        dtype = np.dtype([("start", "<i8"), ("waveform", "<f4", (length,))])
        attrs = {**super().layout(rate, channel).attrs, spec.PEAK_INDEX: before}
        return EventLayout(dtype, ("samples", ""), Datatype.SPIKET, rate, attrs)


def design(band: Band, rate: float) -> tuple[int, NDArray[np.float32]]:
    """Design the band-pass filter, and return the high-pass's width and the low-pass's taps.

    The width is half the base of the high-pass's triangle. The taps run from the middle outwards.
    Each of the two filters passes about half the amplitude at its edge of the band.
    """
    width = max(2, round(0.443 * rate / band[0]))
    reach = 2 * math.ceil(0.4 * rate / band[1])  # even, as the kernel takes two taps at a time
    n = np.arange(reach + 1)
    taps = np.sinc(2 * band[1] / rate * n) * np.cos(np.pi * n / (2 * reach + 2)) ** 2
    return width, (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def _ring(rows: int, channels: int) -> NDArray[np.float32]:
    return np.zeros((1 << rows.bit_length(), channels), np.float32)


class SpikeDetector(KernelDetector):
    """Finds spikes. It holds back the first frames to measure their noise, then searches them."""

    def __init__(self, settings: SpikeSettings, source: DetectorInput) -> None:
        super().__init__(source, settings.found_dtype(source.rate))
        channels = len(source.columns)
        self._plans: Found = np.zeros(1, k.PLAN)
        self._plan: Any = self._plans[0]
        self._plan["window"] = round(_WINDOW_S * source.rate)
        self._plan["flat"] = max(16, round(_FLAT_S * source.rate))
        self._plan["before"] = waveform_frames(source.rate)[0]
        self._plan["adjacent"] = (np.diff(source.columns) == 1).all()
        self._plan["least"] = k.MAD_PER_SD * source.step / math.sqrt(12)
        self._table = np.zeros((k.ROWS, channels), np.float32)
        self._table[k.STEP] = np.inf
        self._table[k.SCALE] = source.scales / np.abs(source.scales).max()
        self._table[k.PER_SCALE] = 1 / self._table[k.SCALE]
        self._marks = np.zeros((3, channels), np.int64)
        self._marks[k.COLUMN] = source.columns
        self._held: list[Block] = []
        self._held_frames = self._end = self.settled = 0
        self._running = self._warm = False
        self._shape: tuple[Band | None, int] | None = None
        self.tune(settings)
        super().feed(source.blank(0), 0)
        k.learn(self._table.copy(), self._plan, 0)
        k.set_levels(self._table.copy(), self._plan)

    def tune(self, settings: SpikeSettings) -> None:
        values = settings.in_force(self._source.rate)
        band, dead = values.get("band"), max(1, round(values["dead_time"] * self._source.rate))
        if (band, dead) != self._shape:
            if self._running:
                self._hold(self._recent())
                self._running = False
            if self._shape is None or band != self._shape[0]:
                self._table[[k.UPDATES, k.STILL]] = self._warm = False
            self._shape = band, dead
            self._allocate(band, dead)
        is_wide = len(self._source.columns) >= k.FEWEST_REFERENCED
        self._plan["referenced"] = settings.mixes_channels and is_wide
        self._set_levels(values)

    def _allocate(self, band: Band | None, dead: int) -> None:
        rate, channels, plan = self._source.rate, len(self._source.columns), self._plan
        width, taps = design(band, rate) if band else (0, np.ones(1, np.float32))
        before, length = waveform_frames(rate)
        reach, wait = len(taps) - 1, max(dead, length - before)
        plan["width"], plan["reach"], plan["dead"], plan["wait"] = width, reach, dead, wait
        self._lag = max(0, width - 1) + reach + wait
        plan["turns"] = max(4, round(_TURNS_PER_S * self._lag / rate))
        self._raw = _ring(2 * self._lag + 2, channels)
        self._filtered = _ring(2 * reach, channels), _ring(wait + max(dead, before), channels)
        self._reserve((self._piece_frames + self._lag) // (dead + 1) + 1)
        sums, beyond = np.zeros((2, channels)), np.zeros(-(-channels // 8) * 8, np.uint8)
        keys = np.zeros(channels + 3, np.int32)
        tables = self._plans, self._table, self._marks, sums, taps
        self._arguments = (*tables, self._raw, *self._filtered, beyond, keys, self._out)

    def _set_levels(self, values: dict[str, Any]) -> None:
        table, scales, polarity = self._table, self._source.scales, values["polarity"]
        # Polarity refers to the measured quantity, which a negative scale inverts.
        up = (polarity == "both") | ((polarity == "positive") == (scales > 0))
        down = (polarity == "both") | ~up
        self._plan["automatic"] = "level" not in values
        if "level" not in values:
            factor = values["threshold"] / k.MAD_PER_SD
            table[k.LOW_FACTOR] = np.where(down, -factor, -np.inf)
            table[k.HIGH_FACTOR] = np.where(up, factor, np.inf)
            self._plan["steps"] = max(values["threshold"] / math.sqrt(12), _FLICKER_STEPS)
            k.set_levels(table, self._plan)
            return
        table[k.USUAL] = 0
        low = high = np.clip(values["level"] / scales, -1e38, 1e38)
        if "band" in values or polarity == "both":
            low, high = -np.abs(low), np.abs(high)
        table[k.LOW], table[k.HIGH] = np.where(down, low, -np.inf), np.where(up, high, np.inf)

    def _recent(self) -> Block:
        """Return the frames that are still in the filter's ring, as a block."""
        index, source = int(self._plan["index"]), self._source
        rows = self._raw[np.arange(max(0, index - len(self._raw)), index) % len(self._raw)]
        block = source.blank(len(rows))
        if source.dtype.kind == "i":  # float32 rounds the largest int32 upwards
            block[:, source.columns] = np.minimum(rows.astype(float), np.iinfo(source.dtype).max)
        else:
            block[:, source.columns] = rows
        return block

    def _hold(self, block: Block) -> None:
        self._held.append(block[:, : self._width].copy())
        self._held_frames += len(block)

    def _run(self, block: Block, frame: int) -> int:
        return k.advance(block, *self._arguments)

    def _rewind(self, first_reported: int) -> None:
        plan = self._plan
        plan["origin"], plan["index"] = self._end - self._held_frames, 0
        plan["first"], plan["end"] = first_reported, _NEVER
        self._table[k.ABOVE :] = self._marks[k.SPENT] = 0
        for ring in (self._raw, *self._filtered):
            ring.fill(0)

    def _begin(self, warm_frames: int) -> Found:
        """Search the frames held so far, having first measured the noise in the earliest."""
        block = np.concatenate(self._held)
        if warm_frames:
            self._rewind(_NEVER)
            super().feed(block[:warm_frames], 0)
            if len(block) < self._plan["window"]:
                k.learn(self._table, self._plan, len(block))
            self._warm = len(block) >= warm_frames
        self._rewind(self.settled)
        self._held, self._held_frames, self._running = [], 0, True
        return super().feed(block, 0)

    def _warm_frames(self) -> int:
        cold = self._plan["automatic"] and not self._warm
        return _WARM_WINDOWS * int(self._plan["window"]) if cold else 0

    def feed(self, block: Block, frame: int) -> Found:
        self._end = frame + len(block)
        if self._running:
            found = super().feed(block, frame)
        else:
            if not self._held:
                self.settled = frame
            self._hold(block)
            if self._held_frames < max(1, self._warm_frames()):
                return self._none
            found = self._begin(self._warm_frames())
        self.settled = max(self.settled, self._end - self._lag)
        return found

    def finish(self) -> Found:
        found = [self._begin(self._warm_frames()) if self._held_frames else self._none]
        if self._running:
            self._plan["end"] = self._end
            found.append(super().feed(np.repeat(self._recent()[-1:], self._lag, axis=0), 0))
        self._held, self._running, self.settled = [], False, self._end
        return np.concatenate(found)

    def onsets(self) -> NDArray[np.int64]:
        return np.full(len(self._source.columns), -1, np.int64)

    def levels(self) -> NDArray[np.float64]:
        low, high, step = self._table[[k.LOW, k.HIGH, k.STEP]].astype(np.float64)
        if self._plan["automatic"]:
            least = np.where(np.isfinite(step), self._plan["steps"] * step, 0)
            low, high = np.minimum(low, -least), np.maximum(high, least)
        return np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, 0.0))
