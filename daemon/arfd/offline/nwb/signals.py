"""Group an entry's channels into NWB series, and choose each series' kind and rate."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.neighbours import follows_on
from arfd.arf.model.spec import Datatype, datatype_name
from arfd.offline.nwb.session import SessionEntry

EXTRACELLULAR = {Datatype.EXTRAC_RAW, Datatype.EXTRAC_HP, Datatype.EXTRAC_LF, Datatype.EXTRAC_EEG}
INTRACELLULAR = {Datatype.INTRAC_CC, Datatype.INTRAC_VC}

_PREFIXES = {"": 1, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9, "p": 1e-12, "pico": 1e-12}
_PREFIXES |= dict.fromkeys(("u", "micro", "\u00b5", "\u03bc"), 1e-6)
_PROBE_S = 0.1  # the interval at which a timebase is sampled; sync pulses are further apart


class SeriesKind(Enum):
    ELECTRICAL = auto()
    CURRENT_CLAMP = auto()
    VOLTAGE_CLAMP = auto()
    ACOUSTIC = auto()
    PLAIN = auto()


@dataclass(frozen=True)
class EvenStretch:
    """A range of evenly spaced samples, whose times follow from one start and one rate."""

    first: int
    stop: int
    start_s: float
    rate: float


@dataclass(frozen=True)
class Piece:
    """One entry's samples in a series."""

    source: SessionEntry
    channels: list[StoredChannel]
    stretch: EvenStretch

    @property
    def length(self) -> int:
        return self.stretch.stop - self.stretch.first


class SampleSeries:
    """One NWB series, made of similar channels.

    A series covers one entry, except that a series of electrodes continues into later entries for
    as long as its samples have no gap.
    """

    def __init__(self, name: str, piece: Piece, tolerance_s: float) -> None:
        self.name, self.kind, self._tolerance_s = name, series_kind(piece.channels[0]), tolerance_s
        self.pieces, self.length = [piece], piece.length
        self.start_s, self.rate = piece.stretch.start_s, piece.stretch.rate
        self._ends = np.array([[piece.length], [piece.length / self.rate]])  # frames and seconds

    def extend(self, later: "SampleSeries") -> bool:
        """Append a later entry's samples if possible, and return whether that was done.

        The samples must continue without a gap, and one rate must give the times of the whole
        series.
        """
        last, (piece,) = self.pieces[-1], later.pieces
        old, new = last.channels[0], piece.channels[0]
        is_whole = (last.length, piece.length) == (old.dataset.length, new.dataset.length)
        if not (is_whole and follows_on((last.source.entry, old), (piece.source.entry, new))):
            return False
        length, after_s = self.length + piece.length, later.start_s - self.start_s
        added = np.array([[self.length, length], [after_s, after_s + piece.length / later.rate]])
        frames, seconds = ends = np.hstack([self._ends, added])
        rate = round(length / seconds[-1], 6)
        if np.abs(frames / rate - seconds).max() > 2 * self._tolerance_s:
            return False
        self.pieces.append(piece)
        self.length, self.rate, self._ends = length, float(rate), ends
        return True


def si_calibration(channel: StoredChannel) -> tuple[float, str]:
    """Return a channel's scale and units, with voltages in `volts` and currents in `amperes`.

    Any other units are returned as they are stored.
    """
    scale, units = channel.calibration
    # Letter case distinguishes pA from Pa, and mV from MV.
    found = re.fullmatch(r"(.*?)(?:(?i:(v|volts?)|amps?|amperes?)|A)", units.strip())
    if not found or (factor := _PREFIXES.get(found[1])) is None:
        return scale, units
    return scale * factor, "volts" if found[2] else "amperes"


def series_kind(channel: StoredChannel) -> SeriesKind:
    """Return the kind of NWB series for a channel.

    NWB's electrical types are in volts or amperes, so only a channel calibrated in those gets one.
    """
    datatype, units = channel.dataset.datatype, si_calibration(channel)[1]
    if datatype in EXTRACELLULAR and units == "volts":
        return SeriesKind.ELECTRICAL
    if (datatype, units) == (Datatype.INTRAC_CC, "volts"):
        return SeriesKind.CURRENT_CLAMP
    if (datatype, units) == (Datatype.INTRAC_VC, "amperes"):
        return SeriesKind.VOLTAGE_CLAMP
    return SeriesKind.ACOUSTIC if channel.is_acoustic else SeriesKind.PLAIN


def group_name(channel: StoredChannel) -> str:
    """Return a channel's name without its number, such as `probe` for probe_001."""
    return re.sub(r"_\d{3,}$", "", channel.name)


def device_name(channel: StoredChannel) -> str:
    return channel.device or "device"


def plan_signals(source: SessionEntry) -> Iterator[SampleSeries]:
    groups: dict[object, list[StoredChannel]] = defaultdict(list)
    for channel in source.entry.channels:
        if channel.dataset.length:
            groups[_likeness(source, channel)].append(channel)
    primary = [c.rate for c in source.entry.channels if "offset" not in c.dataset.attrs]
    for channels in groups.values():
        first, names = channels[0], {group_name(channel) for channel in channels}
        shared = min(names) if len(names) == 1 else datatype_name(first.dataset.datatype)
        name = f"{source.name}_{shared if channels[1:] else first.name}"
        # Sync pulses are timed to a sample on each device, and that jitter must split nothing.
        tolerance_s = 1 / min(first.rate, max(primary, default=first.rate))
        times = partial(source.times, first.timebase)
        parts = list(stretches(times, 0, first.dataset.length, first.rate, tolerance_s))
        for number, stretch in enumerate(parts, 1):
            ending = f"_part{number:03}" if parts[1:] else ""
            yield SampleSeries(name + ending, Piece(source, channels, stretch), tolerance_s)


def _likeness(source: SessionEntry, channel: StoredChannel) -> object:
    """Return a key that is equal for the channels that belong in one series."""
    dataset, kind = channel.dataset, series_kind(channel)
    probe = contact.probe if (contact := channel.contact) else None
    if kind is SeriesKind.ELECTRICAL:
        own: object = probe  # each of its channels has a conversion of its own
    elif kind is SeriesKind.PLAIN and dataset.datatype not in INTRACELLULAR:
        own = channel.calibration, dataset.datatype in EXTRACELLULAR or group_name(channel)
    else:
        return channel.name
    ends = tuple(source.times(channel.timebase, np.array([0.0, dataset.length])))
    return kind, own, device_name(channel), dataset.datatype, dataset.dtype, dataset.length, ends


def stretches(
    times: Callable[[Any], Any], first: int, stop: int, rate: float, tolerance_s: float
) -> Iterator[EvenStretch]:
    """Yield evenly spaced stretches, halving the range until a straight line fits their times.

    NWB could store a time for each sample, but DANDI objects to times that are so nearly regular.
    """
    positions = np.linspace(0, stop - first, int((stop - first) / max(rate * _PROBE_S, 1)) + 2)
    exact = times(first + positions)
    step_s, start_s = np.polyfit(positions, exact - exact[0], 1)
    start_s = exact[0] + round(start_s, 9)
    if np.abs(start_s + step_s * positions - exact).max() > tolerance_s and len(positions) > 2:
        middle = (first + stop) // 2
        yield from stretches(times, first, middle, rate, tolerance_s)
        yield from stretches(times, middle, stop, rate, tolerance_s)
    else:
        # The arithmetic's last bits must not turn 30000 into 29999.999999999.
        is_nominal = abs(step_s - 1 / rate) * (stop - first) < 1e-9
        yield EvenStretch(first, stop, float(start_s), float(rate if is_nominal else 1 / step_s))
