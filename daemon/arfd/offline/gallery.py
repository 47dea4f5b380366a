"""Draw each syllable's or group's mean spectrogram, and mark where its pitch is steady."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arfd.arf.isolate import isolated
from arfd.arf.model.entry import StoredChannel
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader, Doubles
from arfd.errors import ArfdError, UsageError, suggest
from arfd.features.rates import SOUND_RATES_HZ
from arfd.features.stack import Stack, steadiest_stack
from arfd.features.timing import BOUT_GAP_S
from arfd.responses.sounds import (
    OwnSounds,
    choose_sounds,
    omissions,
    read_own_sounds,
    sound_datasets,
)
from arfd.support.figures import COLOURS, png_figure, printable
from arfd.support.progress import Progress
from arfd.support.text import aligned, count, natural_order

_MOST_NAMES, _MOST_RENDITIONS, _MOST_FOLLOWERS = 48, 60, 3
_LONGEST_S = 1.0
_COLUMNS = 4
_FRAME_S, _HOP_S = 0.008, 0.001
_TOP_HZ, _ULTRASONIC_RATE_HZ = 10_000, 100_000
_RANGE_DB = 45


class _Place(NamedTuple):
    path: Path
    entry: str
    channel: StoredChannel
    start: int
    stop: int
    name: str
    next_name: str  # in its bout, or ""


@dataclass(frozen=True)
class _Portrait:
    name: str
    total: int
    followers: Counter[str]
    renditions: list[Doubles]
    rate: float
    stack: Stack | None


def _next_names(sounds: OwnSounds) -> list[str]:
    """Return the name that follows each sound, or "" at a bout's end and before a stimulus."""
    starts, stops = sounds.spans[1:, 0], sounds.spans[:-1, 1]
    played = np.searchsorted(np.sort(sounds.stimuli[:, 0]), sounds.spans[:, 0])
    follows = (starts - stops <= BOUT_GAP_S * sounds.channel.rate) & (np.diff(played) == 0)
    names = np.full(len(sounds.names), "", object)
    names[:-1][follows] = np.array(sounds.names[1:], object)[follows]
    return list(names)


def _places(events: str, path: Path) -> tuple[list[_Place], Counter[str]]:
    places, left_out = list[_Place](), Counter[str]()
    with ArfReader(path) as arf:
        for entry in map(arf.entry, arf.entry_names):
            for channel, dataset in sound_datasets(entry, events):
                own = read_own_sounds(arf, entry, channel, dataset, left_out)
                rows = zip(own.spans.tolist(), own.names, _next_names(own), strict=True)
                places += [
                    _Place(path, entry.name, channel, start, stop, name or events, next_name)
                    for (start, stop), name, next_name in rows
                ]
    return places, left_out


def _read(places: list[_Place], path: Path) -> list[Doubles]:
    with ArfReader(path, lazily=True) as arf:
        return [
            ChannelReader(arf, each.entry, each.channel).read(
                each.start, min(each.stop, each.start + round(_LONGEST_S * each.channel.rate))
            )
            for each in places
        ]


def _portrait(name: str, places: list[_Place]) -> _Portrait:
    """Read a repeatable random sample of one name's sounds, and summarise them.

    The sample is drawn only from the sounds at the commonest sampling rate.
    """
    ((rate, _),) = Counter(each.channel.rate for each in places).most_common(1)
    alike = [each for each in places if each.channel.rate == rate]
    sample = random.Random(0).sample(alike, min(len(alike), _MOST_RENDITIONS))
    renditions: list[Doubles] = []
    for path in dict.fromkeys(each.path for each in sample):
        renditions += isolated(partial(_read, [e for e in sample if e.path == path]), path)
    renditions = [np.nan_to_num(each, posinf=0, neginf=0) for each in renditions]
    has_pitch = SOUND_RATES_HZ[0] <= rate <= SOUND_RATES_HZ[1]
    stack = steadiest_stack(renditions, rate) if has_pitch else None
    followers = Counter(each.next_name for each in places if each.next_name)
    return _Portrait(name, len(places), followers, renditions, rate, stack)


def _draw(axes: Any, portrait: _Portrait) -> None:
    """Draw the mean spectrogram, in dB. Each moment averages the renditions that last that long."""
    rate, renditions = portrait.rate, portrait.renditions
    is_ultrasonic = rate > _ULTRASONIC_RATE_HZ
    width = max(round(_FRAME_S * rate / (4 if is_ultrasonic else 1)), 8)
    hop, top_hz = (
        max(round(_HOP_S * rate), 1),
        rate / 2 if is_ultrasonic else min(rate / 2, _TOP_HZ),
    )
    hops = int(np.quantile([len(each) for each in renditions], 0.75)) // hop + 1
    bins = int(top_hz / rate * 2 * width) + 1
    total, number = np.zeros((hops, bins)), np.zeros((hops, 1))
    for samples in renditions:
        padded = np.pad(samples - samples.mean(), width // 2 + 1)
        frames = np.lib.stride_tricks.sliding_window_view(padded, width)[::hop][:hops]
        power = np.abs(np.fft.rfft(frames * np.hanning(width), 2 * width)[:, :bins]) ** 2
        total[: len(frames)] += 10 * np.log10(power / (power.max() or 1) + 1e-7)
        number[: len(frames)] += 1
    decibels, half_khz = (total / np.maximum(number, 1)).T, rate / (4 * width) / 1000
    extent = (
        -500 * hop / rate,
        1000 * (hops - 0.5) * hop / rate,
        -half_khz,
        (2 * bins - 1) * half_khz,
    )
    limits = {"vmin": decibels.max() - _RANGE_DB, "vmax": decibels.max()}
    axes.imshow(decibels, "gray_r", aspect="auto", origin="lower", extent=extent, **limits)
    axes.set_title(f"{printable(portrait.name)}   ({portrait.total:,})")
    axes.minorticks_on()
    if stack := portrait.stack:
        (left, right), (low, high) = (
            np.multiply(stack.window_s, 1000),
            np.divide(stack.band_hz, 1000),
        )
        axes.plot([left, right, right, left, left], [low, low, high, high, low], color=COLOURS[0])


def _shares(followers: Counter[str]) -> str:
    shares = ((name, n / followers.total()) for name, n in followers.most_common(_MOST_FOLLOWERS))
    return ", ".join(f"{printable(name)} {share:.0%}" for name, share in shares)


def _table(portraits: list[_Portrait]) -> list[str]:
    rows = [["name", "sounds", "pitch_window", "pitch_band", "median Hz", "spread", "slope"]]
    for each in portraits:
        cells = ["-"] * 5
        if stack := each.stack:
            cells = [
                "[{:.3f}, {:.3f}]".format(*stack.window_s),
                "[{:g}, {:g}]".format(*stack.band_hz),
            ]
            cells += [f"{stack.pitch_hz:.0f}", f"{stack.spread:.1%}", f"{stack.slope:.1%}"]
        rows.append([printable(each.name), f"{each.total:,}", *cells])
    notes = ["followed by", *(_shares(each.followers) for each in portraits)]
    return [f"{line}  {note}".rstrip() for line, note in zip(aligned(rows, 1), notes, strict=True)]


def plot_names(
    paths: Sequence[Path], events: str | None, names: Sequence[str], out: Path, progress: Progress
) -> list[str]:
    """Write a PNG with a panel for each name. Return the lines of a table, and any notices."""
    chosen = choose_sounds(paths, events, may_be_groups=True)
    by_name: dict[str, list[_Place]] = defaultdict(list)
    left_out = Counter[str]()
    for path in paths:
        places, omitted = isolated(partial(_places, chosen), path)
        left_out += omitted
        for place in places:
            by_name[place.name].append(place)
    if not by_name:
        raise ArfdError("\n".join([f'There are no sounds "{chosen}".', *omissions(left_out)]))
    for name in (name for name in names if name not in by_name):
        raise UsageError(f'"{chosen}" has no name "{name}". {suggest(name, by_name)}')
    if len(shown := sorted(set(names or by_name), key=natural_order)) > _MOST_NAMES:
        raise UsageError(
            f"There are {count(len(shown), 'name')}, but a picture shows at most {_MOST_NAMES}. "
            "Choose some with --name."
        )
    with png_figure(out) as figure:
        columns = min(len(shown), _COLUMNS)
        rows = -(-len(shown) // columns)
        figure.set_size_inches(14, 0.6 + rows * (2.6 if rows > 1 else 6))
        portraits = []
        for done, name in enumerate(shown):
            progress("Drawing", done, len(shown))
            portraits.append(_portrait(name, by_name[name]))
            _draw(figure.add_subplot(rows, columns, done + 1), portraits[-1])
        figure.suptitle(f"{printable(chosen)}: mean spectrograms. A box marks the steadiest pitch.")
        figure.supxlabel("ms from the onset")
        figure.supylabel("kHz")
    return [*_table(portraits), *omissions(left_out)]
