"""Detect pulses on a TTL or sync line with a Schmitt trigger, exact to the sample."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.base import DetectorInput, KernelDetector
from arfd.detectors.events import Block, Found
from arfd.detectors.settings import Settings
from arfd.detectors.values import Level, number, one_of
from arfd.support.jit import kernel

_LINE = np.dtype(
    [
        ("column", "i8"),
        ("sign", "f8"),  # inverts the line if needed, so that a pulse always goes up
        ("on", "f8"),
        ("off", "f8"),
        ("start", "i8"),  # of the open pulse, or -1
        ("cut", "i8"),  # 1 until the line has been seen at rest
    ]
)


@dataclass(frozen=True)
class EdgeSettings(Settings):
    kind, finds = "edges", "pulses"

    level: Level = None  # its default needs the sample format
    hysteresis: Annotated[float | None, number(0.0, 1e30, "in the channel's units")] = None
    polarity: Annotated[str | None, one_of("negative", "positive")] = None

    def defaults(self, rate: float) -> dict[str, Any]:
        return {"polarity": "positive"}

    def build(self, source: DetectorInput) -> "EdgeDetector":
        return EdgeDetector(self, source)


@kernel
def _scan(block: Block, frame: int, lines: Found, out: Found) -> int:
    count = 0
    for channel in range(len(lines)):
        line = lines[channel]
        column, sign, on, off = line["column"], line["sign"], line["on"], line["off"]
        start, cut = line["start"], line["cut"]
        for i in range(len(block)):
            value = sign * block[i, column]
            if not math.isfinite(value):
                continue
            if start < 0:
                if value >= on:
                    start = frame + i
                else:
                    cut = 0
            elif value < off:
                event = out[count]
                event["channel"], event["cut"] = channel, cut
                event["start"], event["stop"] = start, frame + i
                count += 1
                start, cut = -1, 0
        line["start"], line["cut"] = start, cut
    return count


class EdgeDetector(KernelDetector):
    def __init__(self, settings: EdgeSettings, source: DetectorInput) -> None:
        super().__init__(source, settings.found_dtype(source.rate))
        self._reserve(self._piece_frames // 2 + 1)
        self._lines: Found = np.zeros(len(source.columns), _LINE)
        self._lines["column"] = source.columns
        self._lines["start"], self._lines["cut"] = -1, 1
        self.settled = 0
        self.tune(settings)
        self.feed(source.blank(0), 0)

    def tune(self, settings: EdgeSettings) -> None:
        scales, lines = self._source.scales, self._lines
        lines["sign"] = np.sign(scales) * (-1 if settings.polarity == "negative" else 1)
        level = self._source.full_scale / 4 if settings.level is None else settings.level / scales
        lines["on"] = lines["sign"] * level
        width = level / 5 if settings.hysteresis is None else settings.hysteresis / scales
        lines["off"] = lines["on"] - np.abs(width)

    def _run(self, block: Block, frame: int) -> int:
        self.settled = frame + len(block)
        return _scan(block, frame, self._lines, self._out)

    def finish(self) -> Found:
        starts = self.onsets()
        channels = np.flatnonzero(starts >= 0)
        found: Found = np.empty(len(channels), self._out.dtype)
        found["channel"], found["cut"] = channels, 1
        found["start"], found["stop"] = starts[channels], self.settled
        self._lines["start"], self._lines["cut"] = -1, 1
        return found

    def onsets(self) -> NDArray[np.int64]:
        return np.array(self._lines["start"], np.int64)

    def levels(self) -> NDArray[np.float64]:
        return np.array(self._lines["on"] * self._lines["sign"], np.float64)
