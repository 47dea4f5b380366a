"""Decide which frames a triggered recorder keeps. Uses no clock, socket or file.

Triggers are intervals. When `min_events` triggers begin within `window`, they open a *span*, which
starts `pre` before the first trigger. Any trigger that begins inside a span extends the span to
`post` after that trigger's end. A span never reaches back into the previous span, so no frame is
kept twice.

The gate answers only for frames that no later trigger can affect. The spans therefore depend only
on the triggers, and not on when or in what pieces they arrive. A stimulus can have a time in the
past, which the gate allows for up to `late_frames`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import msgspec


class Trigger(NamedTuple):
    """An interval of frames that can open or extend a span.

    A trigger that has not ended has its `stop` at the last known frame. It is given again later,
    with `is_new` false.
    """

    start: int
    stop: int
    is_new: bool = True
    is_blind: bool = False  # no detector could examine these frames, so they open a span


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
    late_frames: int = 0  # how far in the past a trigger may begin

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
        """Add the span of a trigger that arrived after triggers with later times."""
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
        """Return what to do with the frames from `frame` on, and up to which frame.

        If that limit is not beyond `frame`, the caller must wait before it keeps or skips more.
        """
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
