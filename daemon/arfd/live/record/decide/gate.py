"""Which frames a triggered recorder keeps. Knows no clock, socket or file.

Triggers are intervals. `min_events` of them that begin within `window` open a *span*, from `pre`
before the first. Any trigger that begins inside a span prolongs it to `post` after its own end. A
span never reaches back into the one before, so no frame is kept twice.

The gate answers only for frames that no later trigger can affect. So the spans depend on the
triggers alone, and not on when or in what pieces they arrive. A stimulus can be dated in the past,
which the gate allows for up to `late_frames`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import msgspec


class Trigger(NamedTuple):
    """One that is still going on has `stop` at the known frame, and comes again as not new."""

    start: int
    stop: int
    is_new: bool = True
    is_blind: bool = False  # nobody could look here, so it opens a span by itself


class Span(msgspec.Struct):
    start: int
    stop: int
    opened_at: int  # the start of its first trigger


class GateState(msgspec.Struct):
    known: int = 0  # every trigger that begins before this has been seen
    spans: list[Span] = []
    candidates: list[int] = []  # the starts of triggers that have not opened a span yet
    reach: int = 0  # the latest stop among those


class Verdict(Enum):
    KEEP = auto()
    SKIP = auto()
    END = auto()  # the span is over: close its entry, then call `pop`


@dataclass(frozen=True, slots=True)
class Gate:
    state: GateState
    pre_frames: int
    post_frames: int
    min_events: int = 1
    window_frames: int = 0
    late_frames: int = 0  # how far in the past a trigger may be dated

    def observe(self, triggers: Iterable[Trigger], known: int) -> None:
        state = self.state
        for trigger in sorted(triggers):
            last = state.spans[-1] if state.spans else None
            if last and self.late_frames and trigger.is_new and trigger.start < last.opened_at:
                self._insert(trigger)
                continue
            if last and (trigger.start < last.stop or (trigger.is_blind and not trigger.is_new)):
                last.stop = max(last.stop, trigger.stop + self.post_frames)
                continue
            state.reach = max(state.reach, trigger.stop)
            if not (trigger.is_new or trigger.is_blind):
                continue
            since = trigger.start - self.window_frames if self.min_events > 1 else trigger.start
            state.candidates = [*(at for at in state.candidates if at >= since), trigger.start]
            if len(state.candidates) >= self.min_events or trigger.is_blind:
                first = min(state.candidates)
                start = max(first - self.pre_frames, last.stop if last else 0)
                state.spans.append(Span(start, state.reach + self.post_frames, first))
                state.candidates = []
        state.known = max(state.known, known)

    def _insert(self, trigger: Trigger) -> None:
        """One that is dated before others which came first."""
        new = Span(trigger.start - self.pre_frames, trigger.stop + self.post_frames, trigger.start)
        spans: list[Span] = []
        for span in sorted([*self.state.spans, new], key=lambda span: span.opened_at):
            if spans and span.opened_at < spans[-1].stop:
                spans[-1].stop = max(spans[-1].stop, span.stop)
            else:
                span.start = max(span.start, spans[-1].stop if spans else 0)
                spans.append(span)
        self.state.spans = spans

    def decide(self, frame: int) -> tuple[Verdict, int]:
        """What to do from `frame`, and up to where. If that is not beyond `frame`, wait."""
        state = self.state
        if not state.spans:
            window = self.window_frames if self.min_events > 1 else 0
            return Verdict.SKIP, state.known - self.pre_frames - window - self.late_frames
        span = state.spans[0]
        if frame < span.start:
            return Verdict.SKIP, span.start
        if frame < span.stop or (len(state.spans) == 1 and state.known <= span.stop):
            return Verdict.KEEP, span.stop
        return Verdict.END, frame

    def pop(self) -> None:
        del self.state.spans[0]
