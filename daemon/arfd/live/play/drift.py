"""Correct for clock drift between a card's output and its input. This uses no ring or card.

A sound's *stretch* is the number of recorded frames that each played frame takes. The *slip* is the
number of frames by which the input has got ahead of the output since their streams were opened.
"""

from collections.abc import Callable, Sequence

import msgspec

from arfd.live.play.delay import PERFECT

_SLACK_S = 0.003
_USUAL_ERROR_S, _WORST_ERROR_S = 0.0003, 0.002  # of the streams' times
_FITTED_S = 30.0  # for how long they are fitted
_RECENT_S = 5.0
_STEPS = (32, 16, 8, 4, 2, 1, 0.5)  # frames, over the whole stretch that is compared
_STOP_FRAMES = 2  # within which a loopback must show a stop
_BETTER = 0.9  # of what the last stretch left unexplained


class Drift(msgspec.Struct):
    """The measured drift between an output's clock and its input's. Frames are the input's."""

    began: int = 0  # when it was opened
    by_clocks: float = 0.0  # the stretch that the streams' times give, or 0 if they share a stream
    stretch: float = 1.0  # these three: of the last sound that was measured
    measured_start: int = 0
    measured_slip: int = 0

    def carry(self, delay: int, start: int, slip: int, rate: float) -> int:
        """Return a later sound's delay, extrapolated from the last delay that was measured."""
        slipped = slip - self.measured_slip
        sent = start - self.measured_start - slipped
        if sent > _RECENT_S * rate:  # by now the slip estimates the drift better than the stretch
            return delay
        return delay - slipped + round((self.stretch - 1) * sent)

    def slack(self, rate: float) -> int:
        """Return by how many frames the true delay can differ from the result of `carry`."""
        return round(_SLACK_S * rate) if self.by_clocks else 0

    def best_stretch(
        self, left_at: Callable[[float], float], start: int, frames: int, rate: float
    ) -> float:
        """Return the stretch that best explains `frames` frames of a loopback.

        `left_at` gives the fraction of the loopback that a stretch leaves unexplained.
        """
        if not self.by_clocks or left_at(1.0) < PERFECT:
            return 1.0
        guesses, fitted_s = (
            [self.likely(start, rate), 1.0, self.by_clocks],
            self._fitted_s(start, rate),
        )
        doubt = 0 if fitted_s == _FITTED_S else _WORST_ERROR_S / fitted_s * frames
        return _descend(left_at, guesses, [step / frames for step in _STEPS if step <= doubt])

    def shows_stop(
        self,
        left_at: Callable[[float], float],
        stretch: float,
        start: int,
        frames: int,
        rate: float,
    ) -> bool:
        """Return whether a loopback shows where a sound stops, while the streams' times cannot."""
        if stretch == 1 or self._fitted_s(start, rate) == _FITTED_S:
            return False
        step = _STOP_FRAMES / max(frames, 1)
        return left_at(stretch) < _BETTER * min(left_at(stretch - step), left_at(stretch + step))

    def likely(self, frame: int, rate: float) -> float:
        """Return the stretch given by the streams' times, or 1 if that is within their error."""
        parted_s = abs(self.by_clocks - 1) * self._fitted_s(frame, rate)
        return self.by_clocks if self.by_clocks and parted_s > _USUAL_ERROR_S else 1.0

    def _fitted_s(self, frame: int, rate: float) -> float:
        return min(max(frame - self.began, 1) / rate, _FITTED_S)


def _descend(
    left_at: Callable[[float], float], guesses: Sequence[float], steps: Sequence[float]
) -> float:
    """Start from the best guess, and step for as long as that helps. A tie keeps the first."""
    best, least = guesses[0], left_at(guesses[0])

    def take(stretch: float) -> bool:
        nonlocal best, least
        left = left_at(stretch)
        # Far from the true stretch almost nothing is explained, so even a small gain is a lead.
        if is_better := left < _BETTER * least or _BETTER * (1 - left) > 1 - least:
            best, least = stretch, left
        return is_better

    for guess in guesses[1:]:
        take(guess)
    for step in steps:
        while take(best + step) or take(best - step):
            pass
    return best
