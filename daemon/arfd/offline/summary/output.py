"""Write the totals as a table for the terminal, a CSV file or a picture."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from arfd.errors import ArfdError
from arfd.offline.summary.totals import PERIOD_FORMATS, UNDATED, Rows, Totals
from arfd.support.figures import COLOURS, date_axis, png_figure, printable
from arfd.support.files import replacing
from arfd.support.text import aligned
from arfd.tables.write_csv import guard

_MOST_ANIMALS = 64
_LISTENED_COLOUR = "0.85"


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def _lost(totals: Totals) -> str:
    known = _clock(totals.lost_s) if totals.lost_s >= 1 else f"{totals.lost_s:.2g} s"
    if totals.unmeasured_gaps:
        return f"over {known}" if totals.lost_s else "unknown"
    return known if totals.lost_s else "-"


def lines(rows: Rows, per: str) -> Iterator[str]:
    table = [["animal", per, "recorded", "entries", "events", "gaps", "lost", "listened"]]
    for (animal, period), each in rows.items():
        counts = (f"{number:,}" for number in (each.entries, each.events, each.gaps))
        listened = "unknown" if each.listened_s is None else _clock(each.listened_s)
        cells = (_clock(each.recorded_s), *counts, _lost(each), listened)
        table.append([printable(animal, 60), period, *cells])
    if any(each.during_stimuli for each in rows.values()):
        apart = ["during stimuli", *(f"{each.during_stimuli:,}" for each in rows.values())]
        table = [[*row, cell] for row, cell in zip(table, apart, strict=True)]
    return aligned(table, texts=2)


def write_csv(rows: Rows, per: str, out: Path) -> None:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["animal", per, *asdict(Totals())])
    for (animal, period), each in rows.items():
        numbers = ("" if n is None else round(n, 6) for n in asdict(each).values())
        writer.writerow([guard(animal), period, *numbers])
    with replacing(out) as file:
        file.write(text.getvalue().encode(errors="replace"))


def draw(rows: Rows, per: str, events: str, out: Path) -> None:
    """Draw the totals as a PNG, with a row for each animal. An empty period is left blank."""
    animals: dict[str, dict[datetime, Totals]] = {}
    for (animal, period), each in rows.items():
        if period != UNDATED:
            animals.setdefault(animal, {})[datetime.strptime(period, PERIOD_FORMATS[per])] = each
    if not 0 < len(animals) <= _MOST_ANIMALS:
        raise ArfdError(f"A picture shows 1 to {_MOST_ANIMALS} animals with dates. Write a CSV.")
    with png_figure(out) as figure:
        figure.set_size_inches(12, 1 + 1.4 * len(animals))
        grid = figure.subplots(len(animals), 2, sharex=True, squeeze=False)
        for axes, (animal, found) in zip(grid, animals.items(), strict=True):
            _draw_animal(axes[0], axes[1], found, timedelta(**{f"{per}s": 1}))
            axes[0].set_ylabel(printable(animal))
        grid[0, 0].set_title(
            "minutes listened (grey), recorded, and lost (orange); triangles: gaps"
        )
        has_apart = any(each.during_stimuli for each in rows.values())
        grid[0, 1].set_title(printable(events, 60) + "; grey: during stimuli" * has_apart)
        date_axis(grid[0, 0])


def _draw_animal(time: Any, events: Any, found: dict[datetime, Totals], step: timedelta) -> None:
    def bars(axes: Any, heights: Sequence[float], colour: str, bottom: Any = 0) -> None:
        # An edge keeps a bar visible when it is narrower than a pixel, as an hour is among months.
        edges = [0.7 if height else 0 for height in heights]
        style = {"align": "edge", "color": colour, "edgecolor": colour, "linewidth": edges}
        axes.bar(list(found), heights, 0.9 * step, bottom, **style)

    recorded = [each.recorded_s / 60 for each in found.values()]
    lost = [each.lost_s / 60 for each in found.values()]
    bars(time, [(each.listened_s or 0) / 60 for each in found.values()], _LISTENED_COLOUR)
    bars(time, recorded, COLOURS[1])
    bars(time, lost, COLOURS[0], recorded)
    gaps = [start + 0.45 * step for start, each in found.items() if each.gaps]
    time.plot(
        gaps,
        [1] * len(gaps),
        "v",
        color=COLOURS[0],
        transform=time.get_xaxis_transform(),
        clip_on=False,
        in_layout=False,  # with no gap, the layout would make room for a mark at the origin
    )
    bars(events, [each.events for each in found.values()], COLOURS[2])
    apart = [each.during_stimuli for each in found.values()]
    bars(events, apart, _LISTENED_COLOUR, [each.events for each in found.values()])
    events.set_ylim(bottom=0)
