"""The planner's marks and stimuli: into the entries that they touch, or else the file's log."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from arfd.live.memory.messages import Op, Order
from arfd.live.memory.playback import Outcome, Played
from arfd.live.memory.ring import NEVER
from arfd.live.record.decide import actions as do
from arfd.live.record.decide.actions import Actions
from arfd.live.record.decide.gate import Trigger
from arfd.live.record.decide.state import Annotation, Extent, PlannerState

ANNOTATION_OPS: tuple[Op, ...] = ("mark", "begin", "end", "played")

_LATE_STIMULUS_S = 2 * 3600  # it can be dated an hour back, and have an hour of `pre`
_MOST_SKIPPED = 4096
_UNLOGGED_S = 0.9  # an annotation that has waited this long for an entry goes to the log meanwhile
_LOGGED_AS: dict[Outcome, str] = {
    "cut": "Cut stimulus",
    "catch": "Catch trial",
    "missed": "Missed stimulus",
}


@dataclass(frozen=True)
class AnnotationPlanner:
    state: PlannerState
    rate: float
    pre_frames: int
    post_frames: int
    are_triggers: bool  # the stimuli
    use_file: Callable[[int | None], Actions]  # that of a frame, or else of the cursor

    def take(self, order: Order) -> None:
        state = self.state
        if order.op == "mark":
            state.marks.append(Annotation(order.name, order.frame))
        elif order.op == "begin":
            state.stimuli.append(Annotation(order.name, order.frame))
        elif order.played:
            self._take_played(order.played)
        else:
            for annotation in state.stimuli:
                if (
                    annotation.name == order.name
                    and annotation.stop is None
                    and not annotation.played
                ):
                    annotation.stop = max(order.frame, annotation.start)
                    break

    def _take_played(self, played: Played) -> None:
        """A sound is told of more than once, and the last word holds."""
        for annotation in reversed(self.state.stimuli):
            if annotation.played and annotation.played.key == played.key:
                annotation.start, annotation.stop, annotation.played = (
                    played.start,
                    played.stop,
                    played,
                )
                return
        self.state.stimuli.append(Annotation(played.name, played.start, played.stop, played=played))

    def take_again(self, orders: Iterable[Order], since: int) -> None:
        """Marks and stimuli from the frame `since` on have vanished from the file."""
        state = self.state
        waiting, state.marks, state.stimuli = (state.marks, state.stimuli), [], []
        for order in orders:
            self.take(order)
        for found, old in zip((state.marks, state.stimuli), waiting, strict=True):
            known = {(annotation.name, annotation.start) for annotation in old}
            old += [
                annotation
                for annotation in found
                if (annotation.name, annotation.start) not in known
                and (annotation.stop or annotation.start) >= since
            ]
        state.marks, state.stimuli = waiting

    def triggers(self, known: int) -> list[Trigger]:
        """The stimuli before that frame, as far as the gate has yet to see them."""
        state, triggers = self.state, []
        for annotation in state.stimuli:
            stop = NEVER if annotation.stop is None else max(annotation.stop, annotation.start + 1)
            if annotation.start < known and (not annotation.gated or stop >= state.gate.known):
                triggers.append(Trigger(annotation.start, min(stop, known), not annotation.gated))
                annotation.is_late |= (
                    not annotation.gated and annotation.start - self.pre_frames < state.cursor
                )
                annotation.gated = True
        return triggers

    def pass_over(self, start: int, stop: int) -> None:
        """Those frames were not kept, for want of a stimulus."""
        skipped = self.state.skipped
        if skipped and skipped[-1][1] >= start:
            start = skipped.pop()[0]
        skipped.append((start, stop))
        if skipped[0][1] < stop - _LATE_STIMULUS_S * self.rate or len(skipped) > _MOST_SKIPPED:
            del skipped[0]

    def forget_file(self) -> None:
        for annotation in self.state.stimuli:
            annotation.logged, annotation.stored, annotation.played_rows = (
                annotation.logged or bool(annotation.stored),
                {},
                {},
            )

    def log_waiting(self, head: int) -> Actions:
        """Only a file is safe from a power cut.

        What was played is left to wait, since the trigger that keeps it often comes later.
        """
        for kind, annotations in (("Mark", self.state.marks), ("Stimulus", self.state.stimuli)):
            for annotation in annotations:
                is_old = annotation.start < head - _UNLOGGED_S * self.rate
                if is_old and not (annotation.logged or annotation.stored or annotation.played):
                    yield from self._log(kind, annotation)

    def place(self, decided: int) -> Actions:
        """Put what lies before the frame `decided` in the entries that it touches, or the log."""
        state = self.state
        if not (state.marks or state.stimuli):
            return
        for extent in filter(None, (*state.closed, state.entry)):
            inside = [
                annotation
                for annotation in state.marks
                if extent.start <= annotation.start < extent.stop
            ]
            if inside:
                state.marks = [n for n in state.marks if not extent.start <= n.start < extent.stop]
                rows = [(annotation.start - extent.start, annotation.name) for annotation in inside]
                yield do.StoreMarks(extent.start, sorted(rows, key=lambda row: row[0]))
            for annotation in state.stimuli:
                yield from _store(extent, annotation)
        for annotation in state.marks:
            if annotation.start < decided and not annotation.logged:
                yield from self._log("Mark", annotation)
        state.marks = [annotation for annotation in state.marks if annotation.start >= decided]

        for annotation in list(state.stimuli):
            has_ended = annotation.stop is not None and annotation.stop < decided
            if (has_ended and (annotation.gated or not self.are_triggers)) or decided >= NEVER:
                if annotation.is_late:
                    yield from self._count_missed(annotation)
                if not (annotation.stored or (annotation.logged and _is_silent(annotation))):
                    kind = _LOGGED_AS.get(annotation.played.outcome) if annotation.played else None
                    yield from self._log(kind or "Stimulus", annotation)
                state.stimuli = [other for other in state.stimuli if other is not annotation]

    def _log(self, kind: str, annotation: Annotation) -> Actions:
        yield from self.use_file(annotation.start)
        annotation.logged = True
        yield do.LogAnnotation(kind, annotation.name, annotation.start, annotation.stop)

    def _count_missed(self, annotation: Annotation) -> Actions:
        state, low = self.state, annotation.start - self.pre_frames
        high = (
            NEVER
            if annotation.stop is None
            else max(annotation.stop, annotation.start + 1) + self.post_frames
        )
        missed = [
            (max(a, low), min(b, high)) for a, b in state.skipped if max(a, low) < min(b, high)
        ]
        if missed:
            yield from self.use_file(None)
            rest = (((a, min(b, low)), (max(a, high), b)) for a, b in state.skipped)
            state.skipped = [(a, b) for parts in rest for a, b in parts if a < b]
            yield from (do.CountMissed(*frames) for frames in missed)
            yield do.Log(
                f'Stimulus "{annotation.name}" was announced too late to be recorded whole.', True
            )


def _is_silent(annotation: Annotation) -> bool:
    return annotation.played is not None and not annotation.played.has_sounded


def _store(extent: Extent, annotation: Annotation) -> Actions:
    """The row is written at once and rewritten as it grows, so a power cut leaves it cut.

    A trial that never sounded has one row, in the entry where it would have begun.
    """
    stop, played = NEVER if annotation.stop is None else annotation.stop, annotation.played
    reach = annotation.start + 1 if _is_silent(annotation) else max(stop, annotation.start + 1)
    old = annotation.stored.get(extent.start)
    if not (old or max(annotation.start, extent.start) < min(reach, extent.stop)):
        return
    first = max(annotation.start, extent.start)
    if played:  # its onset can be corrected
        first = min(first, extent.stop)
    last = max(min(stop, extent.stop), first)
    span, is_cut = (
        (first - extent.start, last - extent.start),
        (first, last) != (annotation.start, stop),
    )
    is_new = False
    if played:
        outcome = "cut" if is_cut and played.has_sounded else played.outcome
        played = replace(played, outcome=outcome, exact=played.exact and first == annotation.start)
        is_cut, before = outcome == "cut", annotation.played_rows.get(extent.start)
        row = (before[0] if before else extent.played, first, last, outcome, played.exact)
        if is_new := row != before:
            annotation.played_rows[extent.start], extent.played = (
                row,
                max(extent.played, row[0] + 1),
            )
            yield do.StorePlayed(extent.start, row[0], span, played)
    index = old[0] if old else extent.stimuli
    annotation.stored[extent.start] = (index, last, is_cut)
    if (is_new or old != (index, last, is_cut)) and not _is_silent(annotation):
        extent.stimuli = max(extent.stimuli, index + 1)
        yield do.StoreStimulus(extent.start, index, (*span, annotation.name, is_cut))
