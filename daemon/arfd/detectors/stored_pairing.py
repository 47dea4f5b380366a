"""Pair all the sync pulses of a finished recording. Uses no file."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from arfd.arf.model.sync import REACH_S
from arfd.detectors.pairing import (
    CLOSEST_S,
    Doubt,
    Pair,
    Pulse,
    PulsePairer,
    clock_error_s,
    is_clear,
)

Lines = tuple[Sequence[Pulse], Sequence[Pulse]]

_AGREE_S, _AGREE_SHARE = 0.001, 5e-4

WHY_UNPAIRED: dict[Doubt | None, str] = {
    None: "there are too few",
    "ambiguous": "they repeat, and the clocks cannot tell which is which",
    "inverted": "one line seems to be inverted",
    "unmatched": "their intervals do not agree",
}


def pair_all(lines: Lines, rates: tuple[float, float]) -> tuple[list[Pair], Doubt | None]:
    """Return the pairs in order, and the last reason for which pulses were left unpaired."""
    pairer, found, doubt = PulsePairer(rates), list[Pair](), None
    both = ((p.clock_s + p.frames / rates[side], side, p) for side in (0, 1) for p in lines[side])
    for _, side, pulse in sorted(both):
        found += pairer.add(side, pulse)
        doubt = pairer.doubt or doubt
    kept: list[Pair] = []
    for pair in sorted(found + _between_gaps(lines, rates, found)):
        is_later = not kept or pair[1].frame > kept[-1][1].frame
        if not kept or (is_later and pair[0].frame - kept[-1][0].frame >= CLOSEST_S * rates[0]):
            kept.append(pair)
    return kept, doubt


def _between_gaps(lines: Lines, rates: tuple[float, float], known: list[Pair]) -> list[Pair]:
    """Pair the pulses of stretches that are too short for a chain of their own.

    Such a pulse must be clearly at the time that the nearest pair's clock error predicts, and its
    length must agree on both devices. The pairs of one stretch must also agree on their intervals.
    """
    if not known:
        return []
    paired_s, theirs_s = [pair[0].clock_s for pair in known], [p.clock_s for p in lines[1]]
    done = {(ours.lost, theirs.lost) for ours, theirs in known}
    period_s = float(np.quantile(np.diff([pulse.clock_s for pulse in lines[0]]), 0.1))

    def width_error_s(pair: Pair) -> float:
        return pair[1].frames / rates[1] - pair[0].frames / rates[0]

    likely = []
    for ours in lines[0]:
        near = known[_nearest(paired_s, ours.clock_s)]
        pair = ours, lines[1][_nearest(theirs_s, ours.clock_s + clock_error_s(near))]
        if (
            (ours.lost, pair[1].lost) not in done
            and abs(near[0].clock_s - ours.clock_s) <= REACH_S
            and is_clear(period_s, abs(clock_error_s(pair) - clock_error_s(near)))
            and abs(width_error_s(pair) - width_error_s(near)) <= _AGREE_S
        ):
            likely.append(pair)
    found = []
    for _, group in groupby(likely, lambda pair: (pair[0].lost, pair[1].lost)):
        pairs = list(group)
        steps = np.diff([[pulse.frame for pulse in pair] for pair in pairs], axis=0) / rates
        if (np.abs(steps[:, 1] - steps[:, 0]) <= _AGREE_S / 4 + _AGREE_SHARE * steps[:, 0]).all():
            found += pairs
    return found


def _nearest(times: Sequence[float], time: float) -> int:
    at = bisect_left(times, time)
    return min(range(max(at - 1, 0), min(at + 1, len(times))), key=lambda n: abs(times[n] - time))
