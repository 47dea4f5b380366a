"""Draw one entry as a picture.

Samples are reduced block by block, so a long entry needs no more memory than a short one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.clock_tally import clock_notices
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel, channel_names, require_channels
from arfd.arf.model.spec import Datatype
from arfd.arf.read.events import texts_of
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.detectors.kinds import KINDS
from arfd.errors import ArfdError, UsageError
from arfd.support.figures import COLOURS, check_png, png_figure, printable
from arfd.support.progress import Progress, unshown

Array = NDArray[Any]
Show = Callable[[float], object]  # is given the share of a channel that has been read

_PIXELS = 1500
_BLOCK_SAMPLES = 1 << 19
_MOST_PANELS = 16
_MOST_EVENT_ROWS = 8
_MOST_NAMES = 150
_RANGE_DB = 65


@dataclass(frozen=True)
class Excerpt:
    """The part of an entry to draw. If `channels` is empty, all channels are drawn."""

    channels: Sequence[str] = ()
    start_s: float = -math.inf
    stop_s: float = math.inf


_WHOLE = Excerpt()


@dataclass(frozen=True)
class Panel:
    channel: StoredChannel
    is_sound: bool
    events: list[Dataset]


@dataclass(frozen=True)
class DrawnEvents:
    """One dataset's events, ready to draw. Times are seconds from the entry's start."""

    name: str
    count: int
    starts: Array
    stops: Array | None
    names: list[str]


def plot_entry(
    path: Path, entry: str | None, out: Path, progress: Progress = unshown, part: Excerpt = _WHOLE
) -> list[str]:
    """Write a PNG of an entry, by default the file's first, and return notices for the user."""
    check_png(out, path)
    with png_figure(out) as figure, ArfReader(path, lazily=True) as arf:
        if (name := arf.first_entry() if entry is None else entry) is None:
            raise ArfdError(f"{path} has no closed entry to draw.")
        _draw(figure, arf, drawn := arf.entry(name), progress, part)
    return clock_notices(drawn, None, *(c.dataset for c in drawn.channels_named(part.channels)))


def _check(entry: Entry, part: Excerpt) -> None:
    require_channels(part.channels, channel_names([entry]), f'Entry "{entry.name}" has no channel')
    if not max(part.start_s, 0) < part.stop_s:
        raise UsageError(
            "--start must come before --stop. Both are seconds from the entry's start."
        )
    if entry.channels and part.start_s >= entry.duration:
        raise UsageError(
            f'--start is {part.start_s:g} s, but entry "{entry.name}" lasts {entry.duration:.3f} s.'
        )


def _draw(
    figure: Any, arf: ArfReader, entry: Entry, progress: Progress = unshown, part: Excerpt = _WHOLE
) -> None:
    def show(done: int, share: float) -> None:
        progress(f"Drawing {entry.name}", done + share, len(panels))

    _check(entry, part)
    tables = [d for d in entry.datasets.values() if _has_times(d)]
    panels = _panels(entry, tables)
    owned = {table.name for panel in panels for table in panel.events}
    unowned = [table for table in tables if table.name not in owned]
    if part.channels:
        chosen = [channel.name for channel in entry.channels_named(part.channels)]
        panels = [panel for name in chosen for panel in panels if panel.channel.name == name]
        unowned = [table for table in unowned if entry.owner(table) in (None, *chosen)]
    if not panels and not unowned:
        raise ArfdError(f'Entry "{entry.name}" has no samples or events. Choose another --entry.')
    title = [arf.path.name, entry.name]
    if entry.timestamp is not None and entry.timestamp > 0:
        title.append(f"{datetime.fromtimestamp(entry.timestamp, UTC):%Y-%m-%d %H:%M:%S} UTC")
    if len(panels) > _MOST_PANELS:
        title.append(f"the first {_MOST_PANELS} of {len(panels)} channels")
    if len(unowned) > _MOST_EVENT_ROWS:
        title.append(f"the first {_MOST_EVENT_ROWS} of {len(unowned)} event lists")
    panels, unowned = panels[:_MOST_PANELS], unowned[:_MOST_EVENT_ROWS]

    heights = [0.35] * len(unowned) + [2.4 if panel.is_sound else 1.2 for panel in panels]
    figure.set_size_inches(14, sum(heights) + 1.0)
    figure.suptitle("   ".join(printable(part, 70) for part in title))
    rows = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    last_s = min(entry.duration, part.stop_s)
    events = partial(_events, arf, entry, pixel_s=(last_s - max(part.start_s, 0)) / _PIXELS)
    for axes, table in zip(rows, unowned, strict=False):
        _draw_event_row(axes, events(table, part=part))
    for done, (axes, panel) in enumerate(zip(rows[len(unowned) :], panels, strict=True)):
        samples = ChannelReader(arf, entry.name, panel.channel, part.start_s, part.stop_s)
        if samples.length:
            draw = _draw_sound if panel.is_sound else _draw_trace
            draw(axes, samples, panel.channel, partial(show, done))
        _draw_over(axes, [events(table, part=part) for table in panel.events])
    if panels:
        first_s = min(0, *(panel.channel.timebase.seconds(0) for panel in panels))
        rows[-1].set_xlim(max(first_s, part.start_s), last_s)
    else:
        rows[-1].set_xlim(*(s if math.isfinite(s) else None for s in (part.start_s, part.stop_s)))
    rows[-1].set_xlabel("seconds")
    figure.align_ylabels()


def _has_times(table: Dataset) -> bool:
    fields = table.dtype.names
    if not table.is_events or len(table.shape) != 1 or (fields and "start" not in fields):
        return False
    numbers = (table.dtype["start"] if fields else table.dtype).kind in "iuf"
    return numbers and (table.units == "s" or (table.units in ("samples", "") and bool(table.rate)))


def _panels(entry: Entry, tables: list[Dataset]) -> list[Panel]:
    channels = [channel for channel in entry.channels if channel.dataset.length]
    few = len({channel.dataset.name for channel in channels}) <= 2
    owned: dict[str | None, list[Dataset]] = {}
    for table in (table for table in tables if spec.CHANNEL in table.attrs):
        owned.setdefault(entry.owner(table), []).append(table)
    panels = []
    for channel in channels:
        own = owned.get(channel.name, [])
        kinds = (KINDS.get(str(table.attrs.get(spec.DETECTOR))) for table in own)
        finds = [kind.finds for kind in kinds if kind]
        # Detected events show what kind of signal a channel has, but labels do not.
        searched = finds or any("name" not in table.fields for table in own)
        unknown = channel.dataset.datatype == Datatype.UNDEFINED
        if "sounds" in finds or (channel.is_acoustic and not searched):
            panels.append(Panel(channel, True, own))
            continue
        if unknown and not searched and channel.rate >= 16_000 and few:
            # JILL marks no channel as sound, so this one may be sound.
            panels.append(Panel(channel, True, own))
        panels.append(Panel(channel, False, own))
    return panels


def _blocks(
    reader: ChannelReader, show: Show, step: int, extra: int = 0
) -> Iterator[tuple[int, Array]]:
    """Yield the first frame and the samples of each block of a channel.

    A block is a multiple of `step` frames long, plus `extra` frames that overlap the next block.
    """
    frames = max(1, reader.block // step) * step
    for at in range(0, reader.length, frames):
        samples = reader.read(at, min(at + frames + extra, reader.length))
        samples[~(np.abs(samples) < 1e100)] = np.nan
        yield at, samples
        show(min(1, (at + frames) / reader.length))


def _pool(ufunc: np.ufunc, into: Array, pixels: Array, values: Array) -> None:
    """Combine `values` into their `pixels` of `into`, using `ufunc`. `pixels` must be ascending."""
    firsts = np.flatnonzero(np.diff(pixels, prepend=-1))
    into[pixels[firsts]] = ufunc(into[pixels[firsts]], ufunc.reduceat(values, firsts))


def _draw_trace(axes: Any, reader: ChannelReader, channel: StoredChannel, show: Show) -> None:
    """Draw each pixel's minimum and maximum sample, so that no spike falls between pixels."""
    step = -(-reader.length // (2 * _PIXELS))
    low, high = np.full((2, -(-reader.length // step)), np.nan)
    for at, samples in _blocks(reader, show, 1):
        pixels = (at + np.arange(len(samples))) // step
        _pool(np.fmin, low, pixels, samples)
        _pool(np.fmax, high, pixels, samples)
    scale, units = channel.calibration
    low, high = low * scale, high * scale
    times = reader.timebase.seconds(np.arange(len(low)) * step + (step - 1) / 2)
    axes.plot(times.repeat(2), np.column_stack([low, high]).ravel(), color="0.15", linewidth=0.5)
    axes.margins(y=0.15)
    axes.set_ylabel(f"{printable(channel.name)}\n{printable(units)}".strip())


def _draw_sound(axes: Any, reader: ChannelReader, channel: StoredChannel, show: Show) -> None:
    """Draw a spectrogram of each pixel's peak power, so that a short call shows in a long entry."""
    size, length = 512 if channel.rate > 24_000 else 256, reader.length
    hop = min(size // 2, max(1, length // _PIXELS))
    step = hop * max(1, length // hop // _PIXELS)
    power = np.zeros((-(-length // step), size // 2 + 1))
    window = np.hanning(size)
    for at, samples in _blocks(reader, show, hop, size - hop):
        padded = np.pad(np.nan_to_num(samples), (0, max(0, size - len(samples))), "edge")
        frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop]
        spectra = np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * window)
        _pool(np.maximum, power, (at + hop * np.arange(len(frames))) // step, np.abs(spectra) ** 2)
    top = channel.rate / 2 if channel.rate > 100_000 else min(channel.rate / 2, 12_000)
    decibels = 10 * np.log10(power[:, : round(top / channel.rate * size) + 1] + 1e-30)
    loudest = max(decibels.max(), -200)
    faintest = min(max(loudest - _RANGE_DB, np.median(decibels)), loudest - 20)
    first = (size - hop) / 2  # a window belongs at its middle
    extent = (
        reader.timebase.seconds(first),
        reader.timebase.seconds(first + len(power) * step),
        0,
        top / 1000,
    )
    axes.imshow(
        decibels.T, "gray_r", aspect="auto", origin="lower", extent=extent,
        vmin=faintest, vmax=loudest,
    )  # fmt: skip
    axes.set_ylabel(f"{printable(channel.name)}\nkHz")


def _events(
    arf: ArfReader, entry: Entry, table: Dataset, pixel_s: float, part: Excerpt = _WHOLE
) -> DrawnEvents:
    fields = table.fields
    has_stops = "stop" in fields and table.dtype["stop"].kind in "iuf" and table.stops_convert
    timebase = entry.clock.timebase(table)
    spans, names, total = [np.empty((0, 2))], [], 0
    size = max(1, 8 * _BLOCK_SAMPLES // table.dtype.itemsize)
    for at in range(0, table.length, size):
        rows = arf.read(entry.name, table.name, at, at + size)
        starts = rows["start"] if fields else rows
        ends = table.convert_stops(rows["stop"]) if has_stops else starts
        times = np.column_stack([starts, ends]).astype(np.float64)
        times = timebase.seconds(times)
        valid = (np.abs(times) < 1e12).all(axis=1)
        valid &= (times.max(axis=1) >= part.start_s) & (times[:, 0] < part.stop_s)
        times, total = times[valid], total + int(valid.sum())
        if total <= _MOST_NAMES and table.name_field:
            names += [printable(name) for name in texts_of(table, rows[valid], table.name_field)]
        elif pixel_s > 0:  # Of the events that would look the same, keep one.
            times = times[np.unique(np.floor(times / pixel_s), axis=0, return_index=True)[1]]
        spans.append(times)
    times = np.concatenate(spans)
    stops = times[:, 1] if has_stops else None
    names = names if total <= _MOST_NAMES else []
    return DrawnEvents(printable(table.name, 40), total, times[:, 0], stops, names)


def _mark(axes: Any, events: DrawnEvents, bottom: float, height: float, **style: Any) -> Any:
    """Draw intervals as bars, or points as ticks. `bottom` and `height` are shares of the panel."""
    style["transform"] = axes.get_xaxis_transform()
    if events.stops is None:
        return axes.vlines(events.starts, bottom, bottom + height, linewidth=0.9, **style)
    spans = np.column_stack([events.starts, events.stops - events.starts])
    return axes.broken_barh(spans, (bottom, height), linewidth=0.4, **style)


def _name(axes: Any, events: DrawnEvents, bottom: float, **style: Any) -> None:
    style["transform"] = axes.get_xaxis_transform()
    for start, name in zip(events.starts, events.names, strict=False):
        if name:
            axes.text(start, bottom, name, fontsize=8, clip_on=True, **style).set_in_layout(False)


def _draw_over(axes: Any, lists: list[DrawnEvents]) -> None:
    limits, marks = axes.get_ylim(), []
    for row, events in enumerate(lists):
        colour = COLOURS[row % len(COLOURS)]
        height = 0.1 if events.stops is None else 0.05
        marks.append(_mark(axes, events, 1 - height * (row + 1), height, color=colour))
        if events.stops is not None:
            _mark(axes, events, 0, 1, color=colour, alpha=0.1)
    named = (row for row, events in enumerate(lists) if events.names)
    for line, row in enumerate(named):
        backing = {"facecolor": "white", "edgecolor": COLOURS[row % len(COLOURS)], "pad": 1.5}
        _name(axes, lists[row], 0.05 + 0.15 * line, bbox=backing)
    axes.set_ylim(limits)
    if lists:
        labels = [f"{events.name} ({events.count})" for events in lists]
        axes.legend(marks, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_event_row(axes: Any, events: DrawnEvents) -> None:
    _mark(axes, events, 0, 0.35, color=COLOURS[1])
    _name(axes, events, 0.42)
    axes.set(ylim=(0, 1), yticks=[])
    axes.set_ylabel(printable(events.name), rotation=0, ha="right", va="center")
    axes.spines[["top", "left", "right"]].set_visible(False)
