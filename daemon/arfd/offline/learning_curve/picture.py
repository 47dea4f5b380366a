"""Draw the learning curve."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from arfd.offline.learning_curve.days import Curve, Curves, Day, daily_shares
from arfd.support.figures import COLOURS, date_axis, printable

_MOST_POINTS = 50_000  # in one panel
OUTCOME_COLOURS = {
    "played": COLOURS[0],
    "escape": COLOURS[1],
    "catch": COLOURS[2],
    "missed": COLOURS[3],
    "refractory": "0.6",
    "quota": COLOURS[4],
}


def _local(times: Any) -> list[datetime]:
    return [datetime.fromtimestamp(each) for each in times.tolist()]


def _draw_pitch(axes: Any, rows: Any, days: list[Day]) -> None:
    measured = rows[np.isfinite(rows["pitch"])]
    points = measured[:: -(-len(measured) // _MOST_POINTS)]
    size = float(np.clip(300 / np.sqrt(len(points)), 1.5, 9))
    for outcome, colour in OUTCOME_COLOURS.items():
        own = points[points["outcome"] == outcome.encode()]
        axes.plot(_local(own["time"]), own["pitch"], ".", color=colour, ms=size, alpha=0.8, mew=0)
        if len(own):
            axes.plot([], "o", color=colour, label=outcome)
    # The edge of a range that is far from every pitch, such as 0, is not a real threshold.
    low, high = np.percentile(measured["pitch"], [0.5, 99.5])
    reach, shown = max(high - low, 0.1 * high), [low, high]
    for number, key in enumerate(("low", "high")):
        edge = np.where((low - reach <= rows[key]) & (rows[key] <= high + reach), rows[key], np.nan)
        moves = np.flatnonzero(np.diff(np.nan_to_num(edge, nan=-1)))
        at = np.unique([0, *moves, *(moves + 1), len(rows) - 1])
        label = "threshold" if number and np.isfinite(rows["high"]).any() else None
        axes.step(_local(rows["time"][at]), edge[at], "k--", where="post", lw=1.2, label=label)
        shown += edge[np.isfinite(edge)].tolist()
    dates = np.array([each.date() for each in _local(measured["time"])])
    days = [day for day in days if day.percentiles]
    middles = _local(np.array([np.median(measured["time"][dates == day.date]) for day in days]))
    _, lower, median, upper, _ = np.array([day.percentiles for day in days]).T
    spread = (median - lower, upper - median)
    axes.errorbar(middles, median, spread, fmt="ko-", capsize=3, label="median and quartiles")
    margin = 0.08 * (max(shown) - min(shown)) + 1
    bottom, top = min(shown) - margin, max(shown) + margin
    axes.set(ylim=(bottom, top), ylabel="pitch, Hz")
    if len(far := points[(points["pitch"] < bottom) | (points["pitch"] > top)]):
        at_edge = far["pitch"].clip(bottom, top)
        axes.plot(_local(far["time"]), at_edge, "kx", ms=4, clip_on=False, label="off the scale")
    _legend(axes)
    date_axis(axes)


def _draw_counts(axes: Any, days: list[Day]) -> None:
    below, places = np.zeros(len(days)), np.arange(len(days))
    for outcome, colour in OUTCOME_COLOURS.items():
        if any(heights := [day.outcomes[outcome] for day in days]):
            axes.bar(places, heights, 0.8, below, color=colour, label=outcome)
            below += heights
    ticks = places[:: -(-len(days) // 10)]
    axes.set_xticks(ticks, [days[at].date.isoformat() for at in ticks])
    axes.set(xlim=(-1, len(days)), ylabel="count a day")
    _legend(axes)


def _legend(axes: Any) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def draw_curves(figure: Any, rows: dict[Curve, Any], curves: Curves) -> None:
    has_pitch = {curve: any(day.percentiles for day in days) for curve, days in curves.items()}
    heights = [h for curve in curves for h in ([3.6, 1.6] if has_pitch[curve] else [3])]
    figure.set_size_inches(12, sum(heights) + 0.4)
    panels = iter(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for curve, days in curves.items():
        (axes := next(panels)).set_title("   ".join(map(printable, curve)))
        if has_pitch[curve]:
            _draw_pitch(axes, rows[curve], days)
            axes = next(panels)
        _draw_counts(axes, days)


def draw_shares(figure: Any, curves: Curves) -> None:
    animals = list(dict.fromkeys(curve.animal for curve in curves))
    figure.set_size_inches(12, 4 * len(animals))
    grid = figure.subplots(len(animals), squeeze=False)[:, 0]
    for curve, shares in daily_shares(curves).items():
        dates, label = [day.date for day in curves[curve]], f"{curve.name} ({curve.rule})"
        axes = grid[animals.index(curve.animal)]
        axes.plot(dates, np.multiply(shares, 100), "o-", label=f" {printable(label)}")
    every = [day.date for days in curves.values() for day in days]
    span = (min(every) - timedelta(3), max(every) + timedelta(3))
    for animal, axes in zip(animals, grid, strict=True):
        axes.set(title=printable(animal), xlim=span, ylim=(-2, 102), ylabel="share of the day, %")
        _legend(axes)
        date_axis(axes)
