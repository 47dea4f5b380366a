"""Place annotations (marks, stimuli and renditions) in their entries, or else in the log."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from arfd.live.memory.messages import Op, Order
from arfd.live.memory.playback import Outcome, Played, Rendition
from arfd.live.memory.ring import NEVER
from arfd.live.record.decide import actions as do
from arfd.live.record.decide.actions import Actions
from arfd.live.record.decide.gate import Trigger
from arfd.live.record.decide.state import Annotation, Extent, PlannerState

ANNOTATION_OPS: tuple[Op, ...] = ("mark", "begin", "end", "played", "judged")

_LATE_STIMULUS_S = 2 * 3600  # its time can be an hour in the past, and `pre` can add an hour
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
    are_triggers: bool  # whether stimuli trigger the recorder
    use_file: Callable[[int | None], Actions]  # opens the file for a frame, or for the cursor

    def take(self, order: Order) -> None:
        state = self.state
        if order.op == "mark":
            state.marks.append(Annotation(order.name, order.frame))
        elif order.op == "begin":
            state.stimuli.append(Annotation(order.name, order.frame))
        elif order.played:
            self._take_played(order.played)
        elif order.rendition:
            state.renditions.append(order.rendition)
        else:
            for stimulus in state.stimuli:
                if stimulus.name == order.name and stimulus.stop is None and not stimulus.played:
                    stimulus.stop = max(order.frame, stimulus.start)
                    break

    def _take_played(self, played: Played) -> None:
        """Add or update a played sound. It is reported repeatedly, and the last report wins."""
        for stimulus in reversed(self.state.stimuli):
            if stimulus.played and stimulus.played.key == played.key:
                stimulus.start, stimulus.stop, stimulus.played = played.start, played.stop, played
                return
        self.state.stimuli.append(Annotation(played.name, played.start, played.stop, played=played))

    def take_again(self, orders: Iterable[Order], since: int) -> None:
        """Restore the annotations from the frame `since` on, after the file has lost them."""
        state = self.state
        waiting, state.marks, state.stimuli = (state.marks, state.stimuli), [], []
        judged, state.renditions = state.renditions, []
        for order in orders:
            self.take(order)
        kept = {(each.rule, each.stop) for each in judged}
        lost = (r for r in state.renditions if r.start >= since and (r.rule, r.stop) not in kept)
        state.renditions = [*lost, *judged]
        for found, old in zip((state.marks, state.stimuli), waiting, strict=True):
            known = {(each.name, each.start) for each in old}
            old += [
                each
                for each in found
                if (each.name, each.start) not in known and (each.stop or each.start) >= since
            ]
        state.marks, state.stimuli = waiting

    def triggers(self, known: int) -> list[Trigger]:
        """Return as triggers the stimuli before `known` that the gate still has to see."""
        state, triggers = self.state, []
        for stimulus in state.stimuli:
            stop = NEVER if stimulus.stop is None else max(stimulus.stop, stimulus.start + 1)
            if stimulus.start < known and (not stimulus.gated or stop >= state.gate.known):
                triggers.append(Trigger(stimulus.start, min(stop, known), not stimulus.gated))
                stimulus.is_late |= (
                    not stimulus.gated and stimulus.start - self.pre_frames < state.cursor
                )
                stimulus.gated = True
        return triggers

    def pass_over(self, start: int, stop: int) -> None:
        """Note that a range of frames was skipped because there was no stimulus."""
        skipped = self.state.skipped
        if skipped and skipped[-1][1] >= start:
            start = skipped.pop()[0]
        skipped.append((start, stop))
        if skipped[0][1] < stop - _LATE_STIMULUS_S * self.rate or len(skipped) > _MOST_SKIPPED:
            del skipped[0]

    def forget_file(self) -> None:
        for stimulus in self.state.stimuli:
            stimulus.logged |= bool(stimulus.stored)
            stimulus.stored, stimulus.played_rows = {}, {}

    def log_waiting(self, head: int) -> Actions:
        """Log the marks and stimuli that have waited too long for an entry.

        They are safe from a power cut only once they are in a file. Played sounds are left to wait,
        since the trigger that keeps them often comes later.
        """
        for kind, annotations in (("Mark", self.state.marks), ("Stimulus", self.state.stimuli)):
            for each in annotations:
                is_old = each.start < head - _UNLOGGED_S * self.rate
                if is_old and not (each.logged or each.stored or each.played):
                    yield from self._log(kind, each)

    def place(self, decided: int) -> Actions:
        """Store the annotations before the frame `decided` in their entries, or else in the log."""
        state = self.state
        yield from self._place_renditions(decided)
        if not (state.marks or state.stimuli):
            return
        for extent in filter(None, (*state.closed, state.entry)):
            inside = [mark for mark in state.marks if extent.start <= mark.start < extent.stop]
            if inside:
                state.marks = [m for m in state.marks if not extent.start <= m.start < extent.stop]
                rows: list[do.Row] = [(mark.start - extent.start, mark.name) for mark in inside]
                yield do.InsertRows(extent.start, "marks", rows)
            for stimulus in state.stimuli:
                yield from _store(extent, stimulus)
        for mark in state.marks:
            if mark.start < decided and not mark.logged:
                yield from self._log("Mark", mark)
        state.marks = [mark for mark in state.marks if mark.start >= decided]

        for stimulus in list(state.stimuli):
            has_ended = stimulus.stop is not None and stimulus.stop < decided
            if (has_ended and (stimulus.gated or not self.are_triggers)) or decided >= NEVER:
                if stimulus.is_late:
                    yield from self._count_missed(stimulus)
                if not (stimulus.stored or (stimulus.logged and _is_silent(stimulus))):
                    kind = _LOGGED_AS.get(stimulus.played.outcome) if stimulus.played else None
                    yield from self._log(kind or "Stimulus", stimulus)
                state.stimuli.remove(stimulus)

    def _place_renditions(self, decided: int) -> Actions:
        """Store each rendition that is due as one row.

        The row goes in the entry that contains the rendition's onset, or else in the entry that
        contains its decision. If there is neither, the rendition goes in the log.
        """
        state = self.state
        if not (due := [each for each in state.renditions if each.stop < decided]):
            return
        state.renditions = [each for each in state.renditions if each.stop >= decided]
        extents = [extent for extent in (*state.closed, state.entry) if extent]
        rows: dict[int, list[do.Row]] = {}
        outside = []
        for each in due:
            holders = (
                e for at in (each.start, each.stop) for e in extents if e.start <= at < e.stop
            )
            if extent := next(holders, None):
                rows.setdefault(extent.start, []).append(_rendition_row(extent, each))
            else:
                outside.append(each)
        for entry, own in rows.items():
            yield do.InsertRows(entry, "feedback", own)
        # Another file may be opened for these, so the state must be safe to save.
        state.renditions += outside
        for each in outside:
            yield from self.use_file(each.start)
            state.renditions.remove(each)
            yield do.LogRendition(each)

    def _log(self, kind: str, annotation: Annotation) -> Actions:
        yield from self.use_file(annotation.start)
        annotation.logged = True
        yield do.LogAnnotation(kind, annotation.name, annotation.start, annotation.stop)

    def _count_missed(self, stimulus: Annotation) -> Actions:
        state, low = self.state, stimulus.start - self.pre_frames
        high = NEVER
        if stimulus.stop is not None:
            high = max(stimulus.stop, stimulus.start + 1) + self.post_frames
        missed = [
            (max(a, low), min(b, high)) for a, b in state.skipped if max(a, low) < min(b, high)
        ]
        if missed:
            yield from self.use_file(None)
            rest = (((a, min(b, low)), (max(a, high), b)) for a, b in state.skipped)
            state.skipped = [(a, b) for parts in rest for a, b in parts if a < b]
            yield from (do.CountMissed(*frames) for frames in missed)
            yield do.Log(
                f'Stimulus "{stimulus.name}" was announced too late to be recorded whole.', True
            )


def _is_silent(stimulus: Annotation) -> bool:
    return stimulus.played is not None and not stimulus.played.has_sounded


def _rendition_row(extent: Extent, each: Rendition) -> do.Row:
    span = (
        max(each.start, extent.start) - extent.start,
        min(each.stop, extent.stop) - extent.start,
    )
    return (*span, each.rule, each.name, each.pitch, each.pitch_low, each.pitch_high, each.outcome)


def _played_fields(played: Played) -> do.Row:
    what = (played.name, played.output, played.gain_db, played.exact, played.outcome)
    return (*what, played.rule, played.pitch, played.sha256, played.seed)


def _store(extent: Extent, stimulus: Annotation) -> Actions:
    """Yield the actions that write or update a stimulus's rows in one entry.

    A row is written at once and rewritten as the stimulus continues, so a power cut leaves it
    marked as cut. A trial that never played has one row, in the entry where it would have begun.
    """
    stop, played = NEVER if stimulus.stop is None else stimulus.stop, stimulus.played
    reach = stimulus.start + 1 if _is_silent(stimulus) else max(stop, stimulus.start + 1)
    old = stimulus.stored.get(extent.start)
    if not (old or max(stimulus.start, extent.start) < min(reach, extent.stop)):
        return
    first = max(stimulus.start, extent.start)
    if played:  # its onset can be corrected
        first = min(first, extent.stop)
    last = max(min(stop, extent.stop), first)
    span = (first - extent.start, last - extent.start)
    is_cut = (first, last) != (stimulus.start, stop)
    is_new = False
    if played:
        outcome = "cut" if is_cut and played.has_sounded else played.outcome
        played = replace(played, outcome=outcome, exact=played.exact and first == stimulus.start)
        is_cut, before = outcome == "cut", stimulus.played_rows.get(extent.start)
        row = (before[0] if before else extent.played, first, last, outcome, played.exact)
        if is_new := row != before:
            stimulus.played_rows[extent.start] = row
            extent.played = max(extent.played, row[0] + 1)
            yield do.PutRow(extent.start, "played", row[0], (*span, *_played_fields(played)))
    index = old[0] if old else extent.stimuli
    stimulus.stored[extent.start] = (index, last, is_cut)
    if (is_new or old != (index, last, is_cut)) and not _is_silent(stimulus):
        extent.stimuli = max(extent.stimuli, index + 1)
        yield do.PutRow(extent.start, "stimuli", index, (*span, stimulus.name, is_cut))
