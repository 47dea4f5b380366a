"""Compute features from samples. This is the work that is spread over processes."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.spec import Datatype
from arfd.arf.read.events import read_rows
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader, Doubles
from arfd.errors import ArfdError
from arfd.features.level import levels
from arfd.features.sound import SOUND_FEATURES, Read, sound_features
from arfd.features.spikes import SPIKE_FEATURES, noise_level, spike_features
from arfd.offline.export.choose import ChosenEvents
from arfd.support.allocator import keep_freed_memory

_MOST_NOISE_SAMPLES = 1 << 18
_NOISE_STRETCHES, _NOISE_STRETCH_S = 16, 0.125
_SEARCH_S = 0.0005  # how far a spike's peak may be from its stored time
_CUT_S, _INTRACELLULAR_CUT_S = 0.002, 0.008  # taken from a channel on each side of a spike
_MAX_CUT = 4096


@dataclass(frozen=True)
class SoundJob:
    entry: str
    channel: StoredChannel | None
    starts: Doubles
    stops: Doubles

    def run(self, arf: ArfReader) -> Doubles:
        if self.channel is None:
            return np.full((len(self.starts), len(SOUND_FEATURES)), np.nan)
        samples = ChannelReader(arf, self.entry, self.channel)
        spans = samples.index(np.column_stack([self.starts, self.stops])).clip(0, samples.length)
        rows = sound_features(_reading_ahead(samples, spans), spans.tolist(), self.channel.rate)
        gain_db = 20 * np.log10(abs(self.channel.decibel_reference[0]))
        for name in ("amplitude_mean", "amplitude_median"):
            rows[:, SOUND_FEATURES.index(name)] += gain_db
        return rows


def _reading_ahead(samples: ChannelReader, spans: NDArray[np.int64]) -> Read:
    """Return a `read` that fetches the next few spans too, since each call to HDF5 is costly."""
    first, held = 0, np.empty(0)

    def read(start: int, stop: int) -> Doubles:
        nonlocal first, held
        if not first <= start <= stop <= first + len(held):
            near = spans[(spans[:, 0] >= start) & (spans[:, 1] <= start + samples.block), 1]
            first, held = start, samples.stored(start, int(near.max(initial=stop)))
        return held[start - first : stop - first].astype(float)

    return read


@dataclass(frozen=True)
class SpikeJob:
    entry: str
    source: ChosenEvents
    rows: NDArray[np.intp]
    times: Doubles

    def run(self, arf: ArfReader) -> Doubles:
        events, channel = self.source.events, self.source.channel
        band: tuple[float, float] | None = None
        match events.attrs.get(spec.BAND):
            case [int() | float() as low, int() | float() as high]:
                band = (low, high)
        # Our detector's waveform is too short to show the baseline of an unfiltered channel.
        too_short = spec.PEAK_INDEX in events.attrs and band is None and channel is not None
        rate = events.rate or (channel.rate if channel else None)
        if rate and self._has_waveforms() and not too_short:
            waves, search = self._stored(arf, centred=band is not None)
        elif channel is not None:
            (waves, search), rate = (
                self._cut(ChannelReader(arf, self.entry, channel), channel),
                channel.rate,
            )
        else:
            return np.full((len(self.rows), len(SPIKE_FEATURES)), np.nan)
        if channel is None:
            return spike_features(waves, search, rate, np.nan)
        noise = _noise(ChannelReader(arf, self.entry, channel), channel.rate, band)
        scale = channel.calibration[0]
        return spike_features(waves * scale, search, rate, noise * abs(scale))

    def _has_waveforms(self) -> bool:
        dtype = self.source.events.dtype
        field = dtype["waveform"] if "waveform" in (dtype.names or ()) else dtype
        return field.base.kind in "iuf" and len(field.shape) in (1, 2) and max(field.shape) > 2

    def _stored(self, arf: ArfReader, centred: bool) -> tuple[Doubles, slice]:
        events = self.source.events
        waves = read_rows(arf, self.entry, events.name, self.rows)["waveform"].astype(float)
        if waves.ndim == 3:  # several wires: time is the longer axis. Use the largest waveform
            waves = waves if waves.shape[2] >= waves.shape[1] else waves.swapaxes(1, 2)
            waves = waves[np.arange(len(waves)), np.ptp(waves, axis=2).argmax(axis=1)]
        if not centred:
            waves -= np.median(waves[:, : max(waves.shape[1] // 8, 1)], axis=1, keepdims=True)
        peak = events.attrs.get(spec.PEAK_INDEX)
        known = isinstance(peak, int) and 0 < peak < waves.shape[1]
        return waves, slice(peak - 1, peak + 2) if peak and known else slice(None)

    def _cut(self, samples: ChannelReader, channel: StoredChannel) -> tuple[Doubles, slice]:
        slow = channel.dataset.datatype in (Datatype.INTRAC_CC, Datatype.INTRAC_VC)
        side = round((_INTRACELLULAR_CUT_S if slow else _CUT_S) * channel.rate)
        side = min(max(side, 2), _MAX_CUT)
        waves = np.full((len(self.times), 2 * side + 1), np.nan)
        for wave, at in zip(waves, samples.index(self.times).tolist(), strict=True):
            if side <= at < samples.length - side:
                wave[:] = samples.read(at - side, at + side + 1)
        waves -= np.median(waves[:, : side // 2], axis=1, keepdims=True)
        reach = min(round(_SEARCH_S * channel.rate), side)
        return waves, slice(side - reach, side + reach + 1)


@dataclass(frozen=True)
class LevelJob:
    entry: str
    channels: Sequence[StoredChannel]

    def run(self, arf: ArfReader) -> Doubles:
        """Return one row, with the level and the peak level of each channel in turn."""
        found: list[float] = []
        for channel in self.channels:
            samples = ChannelReader(arf, self.entry, channel)
            firsts = range(0, samples.length, samples.block)
            raw = levels(samples.read(first, first + samples.block) for first in firsts)
            found += (level + 20 * np.log10(abs(channel.decibel_reference[0])) for level in raw)
        return np.array([found])


def _noise(samples: ChannelReader, rate: float, band: tuple[float, float] | None) -> float:
    """Return a channel's noise level, measured on stretches spread over the entry.

    The stretches are fixed, so all spikes of the entry get the same value.
    """
    length = min(max(round(_NOISE_STRETCH_S * rate), 2), samples.length, _MOST_NOISE_SAMPLES)
    if length < 2:
        return np.nan
    count = min(_NOISE_STRETCHES, samples.length // length)
    firsts = np.linspace(0, samples.length - length, count).astype(int).tolist()
    return noise_level(np.array([samples.read(at, at + length) for at in firsts]), rate, band)


Job = SoundJob | SpikeJob | LevelJob


@dataclass(frozen=True)
class Task:
    """The jobs that are sent to a worker together, each with its file.

    `run` identifies the export, since a cluster's workers outlive it.
    """

    run: str
    jobs: Sequence[tuple[Path, Job | None]]


# Readers stay open from task to task, so that HDF5's cache of the file is reused.
_readers: dict[tuple[str, int], ArfReader] = {}


def work(task: Task) -> list[Doubles | str | None]:
    """Run a task, and return each job's features or the reason why it failed."""
    keep_freed_memory()
    return [None if job is None else _attempt(task.run, path, job) for path, job in task.jobs]


def _attempt(run: str, path: Path, job: Job) -> Doubles | str:
    key = (run, threading.get_ident())
    try:
        if key in _readers and _readers[key].path != path:
            _readers.pop(key).close()
        if key not in _readers:
            _readers[key] = ArfReader(path, lazily=True)
        return job.run(_readers[key])
    except ArfdError as error:
        return str(error)


def release(run: str) -> None:
    """Close the files that `work` has left open for this export."""
    for key in list(_readers):
        if key[0] == run:
            _readers.pop(key).close()
