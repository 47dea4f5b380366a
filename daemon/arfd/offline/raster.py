"""Draw responses: a raster above a histogram, for each stimulus and each channel or unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.errors import left_open
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError, UsageError, suggest
from arfd.responses.bins import Window, bin_counts, bin_edges, check_bins
from arfd.responses.survey import TrialPlan, TrialRequest, TrialSurvey
from arfd.responses.trials import MARGIN_S, TrialReader, Trials
from arfd.support.figures import COLOURS, check_png, png_figure, printable
from arfd.support.progress import Progress, unshown
from arfd.support.text import count, natural_order

_MOST_PANELS = 48
_COLUMNS = 6
_MOST_RASTER_TRIALS = 200


@dataclass(frozen=True)
class RasterRequest:
    trials: TrialRequest
    entry: str | None = None
    window: Window | None = None
    bin_s: float | None = None


@dataclass
class Response:
    """The response of one channel or unit to one stimulus. Times are seconds from the onset."""

    sums: Doubles
    recorded: Doubles  # the number of trials in which each bin was recorded
    trials: int = 0
    rows: list[Doubles] = field(default_factory=list)
    unknown: list[tuple[int, float, float]] = field(default_factory=list)  # row, start, stop
    lengths: list[float] = field(default_factory=list)

    def add(self, trials: Trials, index: int, edges: Doubles) -> None:
        (counts,) = bin_counts(trials, edges, slice(index, index + 1))
        self.sums += np.nan_to_num(counts)
        self.recorded += np.isfinite(counts)
        self.trials += 1
        if self.trials > _MOST_RASTER_TRIALS:
            return
        onset, window = trials.onsets[index], edges[[0, -1]]
        first, last = np.searchsorted(trials.spikes, onset + window - MARGIN_S)
        self.rows.append(trials.spikes[first:last] - onset)
        spans = (trials.unknown - onset).clip(*window).tolist()
        self.unknown += [(self.trials, a, b) for a, b in spans if b - a > MARGIN_S]
        if (length := trials.presentations[index].stop_s - onset) > 0:
            self.lengths.append(length)

    def rates(self, edges: Doubles) -> Doubles:
        return self.sums / np.where(self.recorded, self.recorded, np.nan) / np.diff(edges)


def plot_responses(
    request: RasterRequest, out: Path, path: Path, progress: Progress = unshown
) -> list[str]:
    """Write a PNG of the responses, and return notices for the user."""
    check_png(out, path)
    check_bins(request.window, request.bin_s)
    with png_figure(out) as figure:
        return draw_responses(figure, request, path, progress)


def draw_responses(
    figure: Any, request: RasterRequest, path: Path, progress: Progress = unshown
) -> list[str]:
    plan = _survey(request, path, progress)
    # Before the presentations are renamed, so that the default window is the same as an export's.
    edges = bin_edges(request.window, request.bin_s, chain(*plan.presentations.values()))
    _name_by_classes(plan, request.trials.fields)
    names = sorted({each.name for each in chain(*plan.presentations.values())}, key=_by_value)
    shown = names[:_MOST_PANELS]
    columns = min(len(shown), _COLUMNS)
    lines = -(-len(shown) // columns)
    title = [path.name, request.entry or count(len(plan.presentations), "entry", "entries")]
    if len(shown) < len(names):
        title.append(f"the first {len(shown)} of {len(names)} stimuli")
    units = [(spikes, unit) for spikes, found in plan.units[path].items() for unit in found]
    if len(units) > (most := min(_MOST_PANELS // (lines * columns), 12)):
        title.append(f"the first {most} of {len(units)} channels or units")
        plan.notices.append(f"Drew {title[-1]}. --channel chooses others.")
        plan.units[path] = {s: [u for own, u in units[:most] if own == s] for s, _ in units[:most]}

    reader = TrialReader(plan, request.trials.events, edges[0], edges[-1])
    responses: dict[str, dict[str, Response]] = {}
    for trials in reader.read(progress):
        is_sorted = trials.unit and len(plan.families) == 1
        unit = f"unit {trials.unit}" + f" ({trials.quality})" * bool(trials.quality)
        words = trials.spike_list.channel, unit if is_sorted else trials.unit
        whose = "\n".join(filter(None, words)) or trials.spike_list.family
        if whose not in responses:
            responses[whose] = {name: Response(*np.zeros((2, len(edges) - 1))) for name in shown}
        for index, each in enumerate(trials.presentations):
            if each.name in shown:
                responses[whose][each.name].add(trials, index, edges)
    if reader.failures or not responses:
        raise ArfdError(
            "\n".join(reader.failures or [*reader.notices, "There is nothing to draw."])
        )

    figure.suptitle("   ".join(printable(part, 70) for part in title))
    figure.supxlabel("seconds from the onset", fontsize="medium")
    figure.set_size_inches(max(2.6 * columns + 1, 8), 2.3 * lines * len(responses) + 0.8)
    rows = lines * len(responses)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    for block, (whose, own) in enumerate(responses.items()):
        top = max(np.nan_to_num(response.rates(edges)).max() for response in own.values())
        for index, (name, response) in enumerate(own.items()):
            row, column = 2 * (block * lines + index // columns), index % columns
            raster, histogram = (figure.add_subplot(grid[row + n, column]) for n in (0, 1))
            _draw(raster, histogram, name, response, edges)
            histogram.set_ylim(0, 1.05 * top or 1)
            if column == 0:
                raster.set_ylabel("\n".join([*map(printable, whose.split("\n", 1)), "trial"]))
                histogram.set_ylabel("per second")
    return reader.notices


def _name_by_classes(plan: TrialPlan, classes: Sequence[str]) -> None:
    """Rename each presentation to the values of its `classes` fields, which select its panel."""
    for key, found in plan.presentations.items() if classes else ():
        values = (
            [{**each.fields, "name": each.name}.get(c) or "?" for c in classes] for each in found
        )
        plan.presentations[key] = [
            replace(each, name=", ".join(own)) for each, own in zip(found, values, strict=True)
        ]


def _by_value(name: str) -> list[tuple[float, object]]:
    """Return a sort key that orders numbers by value, so that -20 dB comes before -10 dB."""
    parts = name.split(", ")
    numbers = (re.fullmatch(r"-?\d+(\.\d+)?", part) for part in parts)
    return [
        (float(n[0]) if n else np.inf, natural_order(p))
        for n, p in zip(numbers, parts, strict=True)
    ]


def _survey(request: RasterRequest, path: Path, progress: Progress) -> TrialPlan:
    survey = TrialSurvey(request.trials)
    with ArfReader(path) as arf:
        if request.entry is not None:
            arf.entry(request.entry)
        elif not arf.entry_names:
            raise ArfdError(f"{path} has no closed entry to draw.")
        for done, name in enumerate(arf.entry_names):
            progress("Reading", done, len(arf.entry_names))
            survey.add(arf, arf.entry(name))
        plan = survey.plan(request.entry)
        for name in sorted(set(request.trials.fields) - {"name", *survey.fields}):
            hint = suggest(name, sorted(survey.fields))
            raise UsageError(f'--classes: no stimulus or trial has the field "{name}". {hint}')
        if arf.open_entries and request.entry is None:
            plan.notices.append(f"Left out {left_open(arf.open_entries)}")
    return plan


def _draw(raster: Any, histogram: Any, name: str, response: Response, edges: Doubles) -> None:
    rows = len(response.rows)
    trials = count(response.trials, "trial")
    drawn = trials if rows == response.trials else f"{rows} of {trials}"
    raster.set_title(f"{printable(name, 22)} ({drawn})", fontsize="medium")
    numbers = np.repeat(np.arange(1, rows + 1), [len(row) for row in response.rows])
    times = np.concatenate([np.empty(0), *response.rows])
    # One line with breaks, which costs a fraction of a collection of ticks.
    heights = np.column_stack([numbers - 0.45, numbers + 0.45, np.full(len(times), np.nan)])
    raster.plot(times.repeat(3), heights.ravel(), color="0.1", linewidth=0.7, solid_capstyle="butt")
    for number, start, stop in response.unknown:
        raster.broken_barh([(start, stop - start)], (number - 0.5, 1), color="0.75", linewidth=0)
    raster.set(ylim=(max(rows, 1) + 0.5, 0.5), yticks=sorted({1, max(rows, 1)}))
    raster.tick_params(labelbottom=False)
    histogram.stairs(response.rates(edges), edges, fill=True, color=COLOURS[1])
    for axes in (raster, histogram):
        axes.axvline(0, color=COLOURS[0], linewidth=0.8)
        if response.lengths:
            length = np.median(response.lengths)
            axes.axvspan(0, length, color=COLOURS[4], alpha=0.15, linewidth=0, zorder=0)
        axes.set_xlim(edges[0], edges[-1])
        axes.locator_params("x", nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
