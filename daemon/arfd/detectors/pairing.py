"""Work out which sync pulses on two devices are the same pulses. Uses no ring, socket or file.

Two things are known about a pulse. Its device's samples give the intervals between pulses exactly,
as far as the next gap. The computer's clock gives its approximate time.

A pairing begins with a *chain*: a series of pulses whose intervals agree on both devices. If the
intervals never repeat, the chain proves the pairing. If they repeat, a chain that is one period off
fits just as well, and only the clocks can choose between the two. If the clocks do not choose
clearly, nothing is paired.

After that, each pair is predicted from the last pairs, by counting samples. A gap on either device
starts the pairing again.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

CLOSEST_S = 0.2  # closer pairs would add nothing but size to an entry
_CLOCK_TRUST_S = 0.05  # two devices' unknown latencies commonly differ by this much
_CLEARLY_NEARER = 5  # how many times nearer, by the clocks, than the chain one period off
_SEARCH_S = 2.5
_SHORT_CHAIN, _LONG_CHAIN = 4, 8  # a short one counts only where the clocks agree with it
_KEPT = 32
_PULSES_TO_DOUBT = {"inverted": 4, "ambiguous": 12, "unmatched": 20}  # a chain may still form
_EDGE_S = 50e-6  # how far an edge's shape can move it, beyond one sample on each device
_UNKNOWN_DRIFT = 2e-3
_RETRY_S = 0.5  # bounds the work on a line that chatters


class Pulse(NamedTuple):
    frame: int
    frames: int  # how long it is
    clock_s: float
    rate: float  # as measured
    lost: int  # frames that its device had lost by then; equal for pulses with no gap between


Pair = tuple[Pulse, Pulse]
Doubt = Literal["ambiguous", "inverted", "unmatched"]


def clock_error_s(pair: Pair) -> float:
    return pair[1].clock_s - pair[0].clock_s


class PulsePairer:
    """Pairs the pulses of two devices, 0 and 1, given in about the order in which they ended."""

    def __init__(self, rates: tuple[float, float], earlier: Sequence[Pair] = ()) -> None:
        self._rates = rates
        self._jitter_s = 1 / rates[0] + 1 / rates[1] + _EDGE_S
        self._unpaired: tuple[list[Pulse], list[Pulse]] = ([], [])
        self._pairs = deque(earlier, _KEPT)  # the end of the present chain
        self._tried_s = -np.inf
        self._doubt: Doubt = "unmatched"

    @property
    def doubt(self) -> Doubt | None:
        """The reason why pulses that keep arriving on both devices are not paired, if any."""
        fewer, more = sorted(map(len, self._unpaired))
        is_sure = fewer >= _PULSES_TO_DOUBT[self._doubt] or (more == _KEPT and fewer > 1)
        return self._doubt if is_sure else None

    def add(self, side: int, pulse: Pulse) -> list[Pair]:
        """Add a pulse, and return the new pairs in order: its own, or the chain it completes."""
        own, other = self._unpaired[side], self._unpaired[1 - side]
        if self._pairs and self._pairs[-1][side].lost != pulse.lost:
            self._pairs.clear()
        if own and own[-1].lost != pulse.lost:
            own.clear()
        own.append(pulse)
        del own[:-_KEPT]
        found = self._follow(side, pulse, other) or self._begin(pulse.clock_s)
        if found:
            self._pairs.extend(found)
            self._doubt = "unmatched"
            for pulses, last in zip(self._unpaired, found[-1], strict=True):
                pulses[:] = [each for each in pulses if each.frame > last.frame]
        return found

    def _predict(self, side: int, pulse: Pulse, far: Pair, near: Pair) -> tuple[float, float]:
        """Predict a pulse's frame on the other device, and return it with a tolerance in seconds.

        The prediction extends the chain from `far` to `near`, beyond `near`.
        """
        other, frames = 1 - side, pulse.frame - near[side].frame
        if span := near[side].frame - far[side].frame:
            ratio = (near[other].frame - far[other].frame) / span
            within_s = self._jitter_s * (1 + frames / span)
        else:
            ratio = near[other].rate / near[side].rate
            within_s = self._jitter_s + _UNKNOWN_DRIFT * abs(frames) / self._rates[side]
        return near[other].frame + frames * ratio, within_s

    def _nearest(self, side: int, pulses: list[Pulse], frame: float, within_s: float) -> int | None:
        at = bisect_left(pulses, frame, key=lambda pulse: pulse.frame)
        around = range(max(at - 1, 0), min(at + 1, len(pulses)))
        off, index = min(((abs(pulses[n].frame - frame), n) for n in around), default=(np.inf, 0))
        return index if off <= within_s * self._rates[side] else None

    def _follow(self, side: int, pulse: Pulse, others: list[Pulse]) -> list[Pair]:
        if len(self._pairs) < 2:
            return []
        frame, within_s = self._predict(side, pulse, self._pairs[0], self._pairs[-1])
        index = self._nearest(1 - side, others, frame, within_s)
        if index is None or within_s > min(4 * self._jitter_s, _CLOCK_TRUST_S / 2):
            return []
        pair = (others[index], pulse) if side else (pulse, others[index])
        moved_s = clock_error_s(pair) - clock_error_s(self._pairs[-1])
        return [pair] if abs(moved_s) < _CLOCK_TRUST_S else []

    def _begin(self, now_s: float) -> list[Pair]:
        fewer, more = sorted(map(len, self._unpaired))
        if fewer < _SHORT_CHAIN or (more == _KEPT and now_s < self._tried_s + _RETRY_S):
            return []
        self._tried_s = now_s
        expected_s = clock_error_s(self._pairs[-1]) if self._pairs else 0.0
        doubts, period_s = [], 0.0  # the lines' period is computed only if there is a chain
        for off_s, chain in self._chains(expected_s):
            period_s = period_s or min(map(self._period_of, (0, 1), self._unpaired))
            may_be_clear = is_clear(period_s, off_s)
            if (doubt := self._judge(chain, off_s, may_be_clear)) is None:
                self._pairs.clear()
                return chain
            doubts.append(doubt)
            if not may_be_clear:  # no chain that is further off can be clear either
                break
        if doubts and self._doubt != "inverted":  # a missed pulse can hide the chain that shows it
            self._doubt = doubts[0]
        return []

    def _chains(self, expected_s: float) -> Iterator[tuple[float, list[Pair]]]:
        """Yield the chains that end near the newest pulses, with how far the clocks disagree.

        The chain on which the clocks agree best comes first.
        """
        ours, theirs = self._unpaired
        ends = (
            (abs(clock_error_s((ours[i], theirs[j])) - expected_s), i, j)
            for i in range(len(ours))
            for j in range(0 if i >= len(ours) - 2 else len(theirs) - 2, len(theirs))
        )
        for off_s, i, j in sorted(end for end in ends if end[0] <= _SEARCH_S):
            chain = self._chain_back(i, j)
            if len(chain) >= (_SHORT_CHAIN if off_s <= _CLOCK_TRUST_S else _LONG_CHAIN):
                yield off_s, chain

    def _chain_back(self, last_i: int, last_j: int) -> list[Pair]:
        """Return the chain that ends at two pulses, by following it back in time.

        The chain extends only as far as it skips no more pulses than it has pairs. A chain that
        skips more could arise by chance.
        """
        ours, theirs = self._unpaired
        chain, j, sound = [(ours[last_i], theirs[last_j])], last_j, 1
        for i in reversed(range(last_i)):
            if last_i - i > 2 * len(chain) + _SHORT_CHAIN:
                break
            frame, within_s = self._predict(0, ours[i], chain[0], chain[-1])
            if (index := self._nearest(1, theirs[:j], frame, within_s)) is not None:
                chain.append((ours[i], theirs[j := index]))
                if (last_i - i + 1) + (last_j - j + 1) <= 3 * len(chain):
                    sound = len(chain)
        return chain[:sound][::-1]

    def _period_of(self, side: int, pulses: list[Pulse]) -> float:
        return _period_s([pulse.frame / self._rates[side] for pulse in pulses], 2 * self._jitter_s)

    def _judge(self, chain: list[Pair], off_s: float, may_be_clear: bool) -> Doubt | None:
        ours = [pair[0] for pair in chain]
        is_chosen = may_be_clear and is_clear(self._period_of(0, ours), off_s)
        if self._is_inverted(chain, is_chosen):
            return "inverted"
        return None if is_chosen else "ambiguous"

    def _is_inverted(self, chain: list[Pair], is_chosen: bool) -> bool:
        """Return whether one of the two lines seems to be inverted.

        One device's pulses then start where the other's stop, and form a chain just as well.
        """
        widths = np.array([[pulse.frames for pulse in pair] for pair in chain]) / self._rates
        error_s = median(map(clock_error_s, chain))
        early_s, late_s = np.median(widths, axis=0)[:: 1 if error_s > 0 else -1]
        if abs(early_s - late_s) <= 0.03 * early_s + 2 * self._jitter_s:  # as in a square wave
            return not is_chosen and abs(abs(error_s) - early_s) < 0.1 * early_s
        intervals = np.diff([pair[0].frame for pair in chain]) / self._rates[0]
        fills = np.abs(widths.sum(axis=1)[:-1] - intervals) <= 4 * self._jitter_s + intervals / 500
        # Behind AC coupling, what is taken for the pulse is the brief overshoot at its end.
        overshoots = early_s / 2 < abs(error_s) < 2 * early_s and late_s < 2 * early_s
        return bool(fills.any() or overshoots)


def is_clear(period_s: float, off_s: float) -> bool:
    """Return whether the clocks clearly favour a chain over the chain that is one period off."""
    return period_s - off_s >= max(_CLEARLY_NEARER * off_s, _CLOCK_TRUST_S)


def _period_s(times: list[float], within_s: float) -> float:
    """Return the smallest shift at which the pulses could be mistaken for each other, or inf."""
    found, intervals = [np.inf], np.diff(times)
    for parts in range(1, 5):  # missed pulses leave multiples of the period
        steps = intervals / (period_s := intervals.min() / parts)
        if np.abs(steps - steps.round()).max() < 0.03:
            found.append(period_s)
            break
    shifts = np.subtract.outer(times, times)
    shifts = np.sort(shifts[shifts > 0])
    alike = np.searchsorted(shifts, shifts + within_s) - np.arange(len(shifts))
    return float(min(found + shifts[alike >= max(len(times) / 3, 2)][:1].tolist()))
