"""Count spikes in bins around the onsets of stimuli. Times are seconds from an onset."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from arfd.arf.read.samples import Doubles
from arfd.errors import UsageError
from arfd.responses.stimuli import Presentation
from arfd.responses.trials import MARGIN_S, Trials, touches

Window = tuple[float, float]

MOST_BINS = 10_000
_FURTHEST_S = 3600.0
_NARROWEST_S = 1e-5
_USUAL_BINS = 40  # at most
_SHORTEST_S, _UNKNOWN_S = 0.2, 1.0  # a click's response outlasts it
_ROUND_WIDTHS = [digit * 10.0**power for power in range(-5, 4) for digit in (1, 2, 2.5, 5)]
_NAME = re.compile(r"bin_(-?\d{1,9}(?:\.\d+)?)_(-?\d{1,9}(?:\.\d+)?)")


def check_bins(window: Window | None, width: float | None) -> None:
    """Validate --window and --bin, as far as is possible before the stimuli are known."""
    if width is not None and not _NARROWEST_S <= width <= _FURTHEST_S:
        raise UsageError(f"--bin is in seconds, from {_NARROWEST_S:.5f} to {_FURTHEST_S:g}.")
    if window is not None:
        if not -_FURTHEST_S <= window[0] <= window[1] - _NARROWEST_S < _FURTHEST_S:
            raise UsageError(
                "--window must rise from its start to its end, as in -0.1,0.5, and stay within "
                f"{_FURTHEST_S:g} seconds of the onset."
            )
        bin_edges(window, width, ())


def bin_edges(
    window: Window | None, width: float | None, presentations: Iterable[Presentation]
) -> Doubles:
    """Return the edges of the bins, choosing a window or a width if it is not given.

    A window that is given is kept exactly, so its last bin can be shorter.
    """
    if window is None:
        length = _longest(presentations)
        width = width or next(w for w in _ROUND_WIDTHS if 1.5 * length / w <= _USUAL_BINS - 2)
        window = -width * _bins(length / 4, width), width * _bins(1.25 * length, width)
    span = window[1] - window[0]
    if width is None:
        fitting = (w for w in _ROUND_WIDTHS if _USUAL_BINS / 5 <= round(span / w, 6) <= _USUAL_BINS)
        exact = (w for w in fitting if all(round(edge / w, 6).is_integer() for edge in window))
        width = next(exact, span / (_USUAL_BINS // 2))
    if (bins := _bins(span, width)) > MOST_BINS:
        raise UsageError(
            f"That would make {bins:,} bins, and the limit is {MOST_BINS:,}. Widen --bin or "
            "shorten --window; both are in seconds."
        )
    edges: Doubles = np.append(window[0] + width * np.arange(bins), window[1])
    return edges.round(10) + 0.0  # which turns -0 into 0


def _bins(span: float, width: float) -> int:
    return max(math.ceil(span / width - 1e-3), 1)


def _longest(presentations: Iterable[Presentation]) -> float:
    """Return the length of the longest stimulus, in seconds, within the limits for a window.

    Each stimulus counts with its median length, so that one late `end` does not stretch the window.
    """
    lengths: dict[str, list[float]] = {}
    for each in presentations:
        if each.stop_s > each.start_s:
            lengths.setdefault(each.name, []).append(each.stop_s - each.start_s)
    longest = max((float(np.median(found)) for found in lengths.values()), default=_UNKNOWN_S)
    return min(max(longest, _SHORTEST_S), _FURTHEST_S / 1.25)


def bin_names(edges: Doubles) -> list[str]:
    texts = (np.format_float_positional(edge, trim="-") for edge in edges)
    return [f"bin_{start}_{stop}" for start, stop in pairwise(texts)]


def edges_named(names: Sequence[str]) -> Doubles | None:
    """Return the edges encoded in the `bin_names` among these column names, or None."""
    edges = {float(edge) for name in names if (m := _NAME.fullmatch(name)) for edge in m.groups()}
    return np.array(sorted(edges)) if len(edges) > 1 else None


def bin_counts(trials: Trials, edges: Doubles, part: slice = slice(None)) -> Doubles:
    """Return spike counts, one row per presentation. A bin that was not fully recorded is NaN."""
    times = trials.onsets[part, None] + edges
    counts = np.diff(np.searchsorted(trials.spikes, times - MARGIN_S)).astype(float)
    counts[touches(trials.unknown, times[:, :-1], times[:, 1:])] = np.nan
    return counts
