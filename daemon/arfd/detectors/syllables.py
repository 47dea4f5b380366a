"""Find and name one bird's syllables, with a model from `arfd train`."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.layouts import TEXT, EventLayout
from arfd.detectors.bands import HOP_S, BandMeter
from arfd.detectors.base import DetectorInput, readable
from arfd.detectors.events import FOUND_FIELDS, Block, Found
from arfd.detectors.settings import ReadFile, Settings
from arfd.detectors.syllable_model import NAME_BYTES, SyllableModel, decode_model
from arfd.detectors.syllable_tracker import IN_SEGMENT, LONGEST_HOPS, SyllableTracker
from arfd.detectors.values import TOP
from arfd.errors import UsageError

HIGHEST_RATE = 400_000.0
_NAME = ("name", f"S{NAME_BYTES}")
_FOUND = np.dtype([*FOUND_FIELDS, _NAME])
_EARLY = np.dtype([("channel", "<i4"), ("frame", "<i8"), _NAME, ("onset", "<i8"), ("runs_on", "?")])
_USUAL_CALL_HOPS, _LATEST_CALL_HOPS = 10, 15  # from a syllable's onset to its early call
_STORED = np.dtype([("start", "<i8"), ("stop", "<i8"), ("name", TEXT), ("cut", "u1")])


def _file_name(key: str, value: object, rate: float) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f'{key} is {value!r}, but must name a file, such as "bu38.model".')
    return value


@dataclass(frozen=True)
class SyllableSettings(Settings):
    kind, finds, waits_s = "syllables", "sounds", LONGEST_HOPS * HOP_S

    model: Annotated[str | None, _file_name] = None
    content: bytes = field(default=b"", repr=False)  # the model's file, as it was read

    def with_files(self, read: ReadFile, rate: float) -> Self:
        if self.model is None:
            raise UsageError("model is missing. Name a file that `arfd train` made.")
        try:
            content = read(self.model)
            lowest = decode_model(content)[0].top_hz / TOP
        except UsageError as error:
            raise UsageError(f'model "{self.model}" {error}') from None
        if not round(lowest) <= round(rate) <= HIGHEST_RATE:
            raise UsageError(
                f'model "{self.model}" needs a sampling rate from {lowest:.0f} to '
                f"{HIGHEST_RATE:.0f} Hz, but the channel has {rate:g} Hz. Record at such a rate"
                + (", or train on recordings like this channel's." if rate < lowest else ".")
            )
        return replace(self, content=content)

    def given(self) -> dict[str, Any]:
        return {"model": self.model}

    def defaults(self, rate: float) -> dict[str, Any]:
        return {"model_sha256": decode_model(self.content)[1]}

    def names(self, rate: float) -> tuple[str, ...]:
        return decode_model(self.content)[0].names

    def found_dtype(self, rate: float) -> np.dtype[np.void]:
        return _FOUND

    def layout(self, rate: float, channel: str) -> EventLayout:
        units = ("samples", "samples", "", "")
        return replace(super().layout(rate, channel), dtype=_STORED, units=units)

    def build(self, source: DetectorInput) -> "SyllableDetector":
        return SyllableDetector(decode_model(self.content)[0], source)


class SyllableDetector:
    """Finds and names syllables with a trained model.

    It reports no onsets, because a segment may still be dropped when it has ended.
    """

    def __init__(self, model: SyllableModel, source: DetectorInput) -> None:
        self._source, self._width = source, int(source.columns.max()) + 1
        self._meter = BandMeter(source, model.top_hz)
        self._tracker = SyllableTracker(model, len(source.columns))
        self._names = np.array([name.encode() for name in model.names], _NAME[1])
        self._origin = self._end = self.settled = 0
        self._has_begun = False
        self.finish()

    def feed(self, block: Block, frame: int) -> Found:
        if not self._has_begun:
            self._origin, self._has_begun = frame, True
        self._end = frame + len(block)
        meter = self._meter
        syllables, self._calls = self._tracker.track(meter.measure(readable(block, self._width)))
        hop = self._tracker.undecided
        self.settled = self._origin + (meter.edge(hop) if hop > 0 else 0)
        return self._found(syllables)

    def early(self) -> Found:
        """Return the early calls of the last `feed`, with the fields that `Detector` lists."""
        calls = self._calls
        early: Found = np.empty(len(calls), _EARLY)
        if len(calls):
            early["channel"], early["name"] = calls["channel"], self._names[calls["name"]]
            early["frame"] = self._origin + calls["start"] * self._meter.hop + self._meter.length
            is_own = (calls["onset"] >= 0) & (calls["start"] - calls["onset"] <= _LATEST_CALL_HOPS)
            hops = np.where(is_own, calls["onset"], calls["start"] - _USUAL_CALL_HOPS)
            early["onset"] = self._origin + self._meter.edge(np.maximum(hops, 0))
            early["runs_on"] = ~is_own & (calls["onset"] >= 0) & (calls["stop"] == IN_SEGMENT)
        return early

    def finish(self) -> Found:
        nothing = self._meter.measure(readable(self._source.blank(0), self._width))
        syllables, self._calls = self._tracker.track(nothing, ending=True)
        found = self._found(syllables)
        self._meter.reset()
        self._tracker.reset()
        self.settled, self._has_begun = self._end, False
        return found

    def _found(self, syllables: Found) -> Found:
        found: Found = np.empty(len(syllables), _FOUND)
        if len(found):
            start, stop, edge = syllables["start"], syllables["stop"], self._meter.edge
            at_start, at_end = start == 0, stop == self._tracker.hops
            found["channel"], found["name"] = syllables["channel"], self._names[syllables["name"]]
            found["start"] = self._origin + np.where(at_start, 0, edge(start))
            found["stop"] = np.where(at_end, self._end, self._origin + edge(stop))
            found["cut"] = at_start | at_end
        return found

    def onsets(self) -> NDArray[np.int64]:
        return np.full(len(self._source.columns), -1, np.int64)

    def levels(self) -> NDArray[np.float64]:
        return np.zeros(len(self._source.columns))

    def tune(self, settings: SyllableSettings) -> None:
        """Do nothing, because the only setting, the model, cannot be tuned."""
