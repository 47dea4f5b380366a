"""Copy samples and spikes into the outline's empty datasets, a block at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from arfd.arf.read.events import read_events, read_rows
from arfd.arf.read.probe import read_columns
from arfd.arf.read.reader import ArfReader
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import SessionEntry
from arfd.offline.nwb.signals import Piece
from arfd.offline.nwb.spikes import SpikeDataset, rows_by_name, spike_times

_CHUNK_FRAMES = 1 << 15
_CHUNK_CHANNELS = 32
_BLOCK_SPIKES = 1 << 14


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a chunk shape that divides a dataset evenly.

    The last chunk of a short entry is then not mostly padding.
    """
    limits = zip(shape, (_CHUNK_FRAMES, _CHUNK_CHANNELS), strict=False)
    return tuple(math.ceil(size / math.ceil(size / most)) for size, most in limits)


def fill(plan: NwbPlan, root: Any, on_block: Callable[[int, int], object]) -> None:
    """Copy all the plan's samples and spikes into the open NWB file `root`.

    `on_block` is called with the number of samples and spikes done so far, and their total.
    """
    pieces: dict[SessionEntry, list[tuple[str, Piece, int]]] = defaultdict(list)
    for name, series in plan.series.items():
        offsets = accumulate((piece.length for piece in series.pieces), initial=0)
        for piece, offset in zip(series.pieces, offsets, strict=False):
            pieces[piece.source].append((name, piece, offset))
    total = sum(each.length * len(each.pieces[0].channels) for each in plan.series.values())
    total += sum(each.dataset.length for own in plan.spikes.datasets.values() for each in own)
    units = list(plan.spikes.units.values())
    edges = list(accumulate((unit.length for unit in units), initial=0))
    firsts, done = dict(zip(map(id, units), edges, strict=False)), 0
    for arf, source in plan.session.opened():
        for name, piece, offset in pieces[source]:
            for size in _copy_samples(arf, piece, offset, root[f"acquisition/{name}/data"]):
                on_block(done := done + size, total)
        for places in plan.spikes.datasets.get(source, ()):
            _copy_spikes(arf, source, places, root, firsts)
            on_block(done := done + places.dataset.length, total)
    for first, stop in pairwise(edges):  # entries can overlap
        times = root["units/spike_times"]
        times[first:stop] = np.sort(times[first:stop])


def _copy_samples(arf: ArfReader, piece: Piece, offset: int, data: Any) -> Iterator[int]:
    """Copy a piece to `offset` in its series, and yield the number of samples in each block.

    The blocks are whole chunks, so that each chunk is compressed only once.
    """
    frames, width = (*data.chunks, 1)[:2]
    stop, shift = offset + piece.length, piece.stretch.first - offset
    for at, end in pairwise(
        [offset, *range(offset - offset % frames + frames, stop, frames), stop]
    ):
        rows = read_columns(arf, piece.source.entry.name, piece.channels, at + shift, end + shift)
        for left in range(0, len(piece.channels), width):
            block, span = rows[:, left : left + width], slice(at, end)
            if data.ndim == 1:
                data[span] = block[:, 0]
            else:
                data[span, left : left + width] = block
            yield block.size


def _copy_spikes(
    arf: ArfReader, source: SessionEntry, places: SpikeDataset, root: Any, firsts: dict[int, int]
) -> None:
    events = read_events(arf, source.entry, places.dataset)
    times = spike_times(source, events)
    if places.waveforms:
        series, at = places.waveforms
        group = root[f"processing/ecephys/{series.name}"]
        group["timestamps"][at : at + len(times)] = times
        for first in range(0, len(times), _BLOCK_SPIKES):
            wanted = events.rows[first : first + _BLOCK_SPIKES]
            rows = read_rows(arf, source.entry.name, places.dataset.name, wanted)
            group["data"][at + first : at + first + len(rows), 0] = rows["waveform"]
    if places.units:
        for name, own in rows_by_name(arf, source, events).items():
            unit, before = places.units[name]
            at = firsts[id(unit)] + before
            root["units/spike_times"][at : at + len(own)] = times[own]
