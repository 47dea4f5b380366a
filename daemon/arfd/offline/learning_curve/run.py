"""Run `arfd plot --events feedback`, and make the table that it prints."""

from collections.abc import Sequence
from pathlib import Path

from arfd.errors import ArfdError, UsageError, suggest
from arfd.offline.learning_curve.days import (
    PERCENTILES,
    Curves,
    Day,
    by_day,
    daily_shares,
    read_curves,
    with_empty_days,
)
from arfd.offline.learning_curve.picture import OUTCOME_COLOURS, draw_curves, draw_shares
from arfd.support.figures import png_figure, printable
from arfd.support.progress import Progress
from arfd.support.text import aligned

_MOST_CURVES = 16


def _table(curves: Curves, compares: bool) -> list[str]:
    seen = {key for days in curves.values() for day in days for key in day.outcomes}
    outcomes = [key for key in OUTCOME_COLOURS if key in seen or key == "played"]
    has_pitch = not compares and any(day.percentiles for days in curves.values() for day in days)
    header = ["animal", "rule", "name", "day", "renditions", *outcomes, *["share"] * compares]
    rows = [header + [*(f"{each}%" for each in PERCENTILES), "range"] * has_pitch]
    for curve, shares in daily_shares(curves).items():
        for day, share in zip(curves[curve], shares, strict=True):
            counts = (day.outcomes.total(), *(day.outcomes[key] for key in outcomes))
            row = [*(printable(each, 60) for each in curve), day.date.isoformat()]
            row += [*(f"{n:,}" for n in counts), *[f"{share:.1%}"] * compares]
            rows.append(row + _pitch_cells(day) * has_pitch)
    return list(aligned(rows, texts=4))


def _pitch_cells(day: Day) -> list[str]:
    pitches = [f"{hz:.1f}" for hz in day.percentiles] or ["-"] * len(PERCENTILES)
    ranges = list(day.ranges)
    ranges[1:-1] = ["..."] * (len(ranges) > 2)
    return [*pitches, " then ".join(ranges)]


def plot_learning_curve(
    paths: Sequence[Path], rules: Sequence[str], out: Path, progress: Progress
) -> list[str]:
    """Write a PNG with a curve for each animal, rule and name. Return the lines to print.

    If several `rules` are given, the picture compares their counts.
    """
    rows, notices = read_curves(paths, progress)
    if not rows:
        raise ArfdError("\n".join(["These files have no `feedback` table with a row.", *notices]))
    known = {curve.rule for curve in rows}
    for rule in (rule for rule in rules if rule not in known):
        raise UsageError(
            f'These files have no rendition of a rule "{rule}". {suggest(rule, known)}'
        )
    if len(chosen := [c for c in rows if c.rule in (rules or known)]) > _MOST_CURVES:
        raise UsageError(
            f"There are {len(chosen)} pairs of an animal and a syllable, but a picture shows at "
            f"most {_MOST_CURVES}. Give one animal's files, or choose a --rule."
        )
    curves = {curve: by_day(rows[curve]) for curve in chosen}
    with png_figure(out) as figure:
        if compares := len(set(rules)) > 1:
            curves = with_empty_days(curves)
            draw_shares(figure, curves)
        else:
            draw_curves(figure, rows, curves)
    return [*_table(curves, compares), *notices]
