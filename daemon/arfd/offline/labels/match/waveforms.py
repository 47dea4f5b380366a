"""Find the channel on which each unit's mean waveform is largest, from the stored samples."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.read.probe import read_columns
from arfd.arf.read.reader import ArfReader
from arfd.features.spikes import MAD_PER_SD
from arfd.offline.labels.formats.sorting import Whole
from arfd.offline.labels.match.provenance import SortedStretch
from arfd.support.progress import Progress

Floats = NDArray[np.float32]

_BEFORE_S, _AFTER_S = 0.001, 0.002
_ROUNDS = (5, 20, 50)  # spikes of each unit. Every unit gets one round before any gets the next
_MOST_SAMPLES = 1 << 32  # the most to read: six minutes of 384 channels
_CLEAR = 6.0  # standard errors. Noise reaches this once in 10,000 units, on 384 channels
_AS_LARGE = 2.0  # standard errors


class StretchSpikes(NamedTuple):
    stretch: SortedStretch
    frames: Whole  # rising, from its entry's first sample
    units: Whole  # numbered from 0


def largest_channels(
    arf: ArfReader, spikes: Sequence[StretchSpikes], stated: Whole, progress: Progress
) -> Whole:
    """Return the channel of each unit, or -1 where the samples show no waveform.

    `stated` has the channel that the sorter gave each unit, or -1. That channel is kept if the mean
    waveform there is as large as the largest, within the noise.
    """
    probe = spikes[0].stretch.channels
    before, after = (max(round(s * probe[0].rate), 3) for s in (_BEFORE_S, _AFTER_S))
    sums, squares = np.zeros((2, len(stated), before + after, len(probe)), np.float32)
    counts, noises = np.zeros(len(stated), int), []
    for units, snippets, baselines in _snippets(arf, spikes, len(stated), before, after, progress):
        noises.append(np.median(np.abs(baselines), axis=(0, 1)) / MAD_PER_SD)
        for unit, snippet in zip(units.tolist(), snippets, strict=True):
            sums[unit] += snippet
            squares[unit] += snippet**2
            counts[unit] += 1
    found = np.full(len(stated), -1)
    # Rounding is noise too, where the samples are whole numbers.
    least = 0.3 if probe[0].dataset.dtype.kind in "iu" else 1e-30
    noise = np.maximum(np.median(noises, axis=0), least) if noises else least
    scales = np.abs([channel.calibration[0] for channel in probe])
    for unit in np.flatnonzero(counts):
        mean = sums[unit] / counts[unit]
        # The spread among its own spikes keeps one artefact from looking like a waveform.
        spread = np.sqrt(np.maximum(squares[unit] / counts[unit] - mean**2, 0))
        is_clear = np.abs(mean) > _CLEAR * np.maximum(spread, noise) / np.sqrt(counts[unit])
        if (sizes := np.ptp(mean, axis=0) * scales * is_clear.any(axis=0)).any():
            best, own = sizes.argmax(), stated[unit]
            margin = (_AS_LARGE * noise * scales / np.sqrt(counts[unit]))[best]
            found[unit] = own if own >= 0 and sizes[own] >= sizes[best] - margin else best
    return found


def _snippets(
    arf: ArfReader,
    spikes: Sequence[StretchSpikes],
    units: int,
    before: int,
    after: int,
    progress: Progress,
) -> Iterator[tuple[Whole, Floats, Floats]]:
    """Yield the units and samples of chosen spikes, and some of the samples just before them."""
    probe, window = spikes[0].stretch.channels, before + after
    size = round(probe[0].rate)  # a chunk is read whole, and is about a second long
    usable, blocks, places = [], [], list[int]()
    for index, (stretch, frames, own) in enumerate(spikes):
        length = stretch.channels[0].dataset.length
        inside = slice(*np.searchsorted(frames, [before + window, length - after]))
        usable.append(np.column_stack([frames[inside], own[inside]]))
        blocks.append(len(places) + frames[inside] // size)
        places += [index] * (length // size + 1)
    rows, block_of = np.concatenate(usable), np.concatenate(blocks)
    chosen = choose_spikes(block_of, rows[:, 1], units, _MOST_SAMPLES // size // len(probe))
    groups = np.split(chosen, np.flatnonzero(np.diff(block_of[chosen])) + 1) if len(chosen) else []
    for done, group in enumerate(groups):
        progress("Checking units", done, len(groups))
        stretch, (frames, own) = spikes[places[block_of[group[0]]]].stretch, rows[group].T
        assert stretch.entry
        first = frames[0] - before - window
        samples = read_columns(arf, stretch.entry.name, stretch.channels, first, frames[-1] + after)
        at = (frames - first)[:, None] + np.arange(-before, after)
        yield own, _levelled(samples[at]), _levelled(samples[at[:8] - window])


def choose_spikes(blocks: Whole, units: Whole, count: int, most_blocks: int) -> Whole:
    """Return the indices of some spikes of each unit, chosen so that few blocks must be read.

    The rarest units are served first, since their blocks also contain spikes of the other units.
    """
    order = np.argsort(units, kind="stable")
    by_unit = np.split(order, np.searchsorted(units[order], np.arange(1, count)))
    is_read = np.zeros(blocks.max(initial=0) + 1, bool)
    for wanted in _ROUNDS:
        for own in sorted(by_unit, key=len):
            unread = blocks[own][~is_read[blocks[own]]]
            lacking = min(wanted - (len(own) - len(unread)), most_blocks - int(is_read.sum()))
            is_read[_spread(unread, lacking)] = True
    chosen = [_spread(own[is_read[blocks[own]]], _ROUNDS[-1]) for own in by_unit]
    return np.sort(np.concatenate(chosen))


def _spread(values: Whole, most: int) -> Whole:
    number = max(min(most, len(values)), 0)
    return values[(2 * np.arange(number) + 1) * len(values) // max(2 * number, 1)]


def _levelled(snippets: NDArray[np.generic]) -> Floats:
    """Return the snippets with their linear trends removed, and so offsets and field potentials."""
    values = np.nan_to_num(snippets.astype(np.float32), posinf=0, neginf=0)
    ramp = np.linspace(-1, 1, values.shape[1], dtype=np.float32)
    values -= values.mean(axis=1, keepdims=True)
    values -= ramp[:, None] * (ramp @ values / (ramp @ ramp))[:, None]
    return values
