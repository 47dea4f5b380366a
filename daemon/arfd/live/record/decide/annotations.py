"""The planner's marks and stimuli: into the entries that they touch, or else the file's log."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from arfd.live.memory.messages import Order
from arfd.live.memory.playback import Played
from arfd.live.memory.ring import NEVER
from arfd.live.record.decide import actions as do
from arfd.live.record.decide.actions import Actions
from arfd.live.record.decide.gate import Trigger
from arfd.live.record.decide.state import Extent, Note, PlannerState

ANNOTATION_OPS = ("mark", "begin", "end", "played")

_LATE_STIMULUS_S = 2 * 3600  # it can be dated an hour back, and have an hour of `pre`
_MOST_SKIPPED = 4096
_UNLOGGED_S = 0.9  # a note that has waited this long for an entry goes to the log meanwhile
_LOGGED_AS = {"cut": "Cut stimulus", "catch": "Catch trial", "missed": "Missed stimulus"}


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
            state.marks.append(Note(order.name, order.frame))
        elif order.op == "begin":
            state.stimuli.append(Note(order.name, order.frame))
        elif order.played:
            self._take_played(order.played)
        else:
            for note in state.stimuli:
                if note.name == order.name and note.stop is None and not note.played:
                    note.stop = max(order.frame, note.start)
                    break

    def _take_played(self, played: Played) -> None:
        """A sound is told of more than once, and the last word holds."""
        for note in reversed(self.state.stimuli):
            if note.played and note.played.key == played.key:
                note.start, note.stop, note.played = played.start, played.stop, played
                return
        self.state.stimuli.append(Note(played.name, played.start, played.stop, played=played))

    def take_again(self, orders: Iterable[Order], since: int) -> None:
        """Marks and stimuli from the frame `since` on have vanished from the file."""
        state = self.state
        waiting, state.marks, state.stimuli = (state.marks, state.stimuli), [], []
        for order in orders:
            self.take(order)
        for found, old in zip((state.marks, state.stimuli), waiting, strict=True):
            known = {(note.name, note.start) for note in old}
            old += [
                note
                for note in found
                if (note.name, note.start) not in known and (note.stop or note.start) >= since
            ]
        state.marks, state.stimuli = waiting

    def triggers(self, known: int) -> list[Trigger]:
        """The stimuli before that frame, as far as the gate has yet to see them."""
        state, triggers = self.state, []
        for note in state.stimuli:
            stop = NEVER if note.stop is None else max(note.stop, note.start + 1)
            if note.start < known and (not note.gated or stop >= state.gate.known):
                triggers.append(Trigger(note.start, min(stop, known), not note.gated))
                note.is_late |= not note.gated and note.start - self.pre_frames < state.cursor
                note.gated = True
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
        for note in self.state.stimuli:
            note.logged, note.stored, note.played_rows = note.logged or bool(note.stored), {}, {}

    def log_waiting(self, head: int) -> Actions:
        """Only a file is safe from a power cut.

        What was played is left to wait, since the trigger that keeps it often comes later.
        """
        for kind, notes in (("Mark", self.state.marks), ("Stimulus", self.state.stimuli)):
            for note in notes:
                is_old = note.start < head - _UNLOGGED_S * self.rate
                if is_old and not (note.logged or note.stored or note.played):
                    yield from self._log(kind, note)

    def place(self, decided: int) -> Actions:
        """Put what lies before the frame `decided` in the entries that it touches, or the log."""
        state = self.state
        if not (state.marks or state.stimuli):
            return
        for extent in filter(None, (*state.closed, state.entry)):
            inside = [note for note in state.marks if extent.start <= note.start < extent.stop]
            if inside:
                state.marks = [n for n in state.marks if not extent.start <= n.start < extent.stop]
                rows = [(note.start - extent.start, note.name) for note in inside]
                yield do.StoreMarks(extent.start, sorted(rows, key=lambda row: row[0]))
            for note in state.stimuli:
                yield from _store(extent, note)
        for note in state.marks:
            if note.start < decided and not note.logged:
                yield from self._log("Mark", note)
        state.marks = [note for note in state.marks if note.start >= decided]

        for note in list(state.stimuli):
            has_ended = note.stop is not None and note.stop < decided
            if (has_ended and (note.gated or not self.are_triggers)) or decided >= NEVER:
                if note.is_late:
                    yield from self._count_missed(note)
                if not (note.stored or (note.logged and _is_silent(note))):
                    kind = _LOGGED_AS.get(note.played.outcome) if note.played else None
                    yield from self._log(kind or "Stimulus", note)
                state.stimuli = [other for other in state.stimuli if other is not note]

    def _log(self, kind: str, note: Note) -> Actions:
        yield from self.use_file(note.start)
        note.logged = True
        yield do.LogAnnotation(kind, note.name, note.start, note.stop)

    def _count_missed(self, note: Note) -> Actions:
        state, low = self.state, note.start - self.pre_frames
        high = NEVER if note.stop is None else max(note.stop, note.start + 1) + self.post_frames
        missed = [
            (max(a, low), min(b, high)) for a, b in state.skipped if max(a, low) < min(b, high)
        ]
        if missed:
            yield from self.use_file(None)
            rest = (((a, min(b, low)), (max(a, high), b)) for a, b in state.skipped)
            state.skipped = [(a, b) for parts in rest for a, b in parts if a < b]
            yield from (do.CountMissed(*frames) for frames in missed)
            yield do.Log(
                f'Stimulus "{note.name}" was announced too late to be recorded whole.', True
            )


def _is_silent(note: Note) -> bool:
    return note.played is not None and not note.played.has_sounded


def _store(extent: Extent, note: Note) -> Actions:
    """The row is written at once and rewritten as it grows, so a power cut leaves it cut.

    A trial that never sounded has one row, in the entry where it would have begun.
    """
    stop, played = NEVER if note.stop is None else note.stop, note.played
    reach = note.start + 1 if _is_silent(note) else max(stop, note.start + 1)
    old = note.stored.get(extent.start)
    if not (old or max(note.start, extent.start) < min(reach, extent.stop)):
        return
    first = max(note.start, extent.start)
    if played:  # its onset can be corrected
        first = min(first, extent.stop)
    last = max(min(stop, extent.stop), first)
    span, is_cut = (first - extent.start, last - extent.start), (first, last) != (note.start, stop)
    is_new = False
    if played:
        outcome = "cut" if is_cut and played.has_sounded else played.outcome
        played = replace(played, outcome=outcome, exact=played.exact and first == note.start)
        is_cut, before = outcome == "cut", note.played_rows.get(extent.start)
        row = (before[0] if before else extent.played, first, last, outcome, played.exact)
        if is_new := row != before:
            note.played_rows[extent.start], extent.played = row, max(extent.played, row[0] + 1)
            yield do.StorePlayed(extent.start, row[0], span, played)
    index = old[0] if old else extent.stimuli
    note.stored[extent.start] = (index, last, is_cut)
    if (is_new or old != (index, last, is_cut)) and not _is_silent(note):
        extent.stimuli = max(extent.stimuli, index + 1)
        yield do.StoreStimulus(extent.start, index, (*span, note.name, is_cut))
