"""Putting marks and stimuli into the entries that they touch, or else into the log."""

from collections.abc import Callable

import numpy as np

from arfd.arf.spec import NO_ENTRY
from arfd.arf.store import EntryGroup
from arfd.arf.tables import marks_layout, stimuli_layout
from arfd.record.gate import Trigger
from arfd.record.output import Output
from arfd.record.state import Extent, Note
from arfd.shared.messages import Order
from arfd.shared.ring import NEVER, Ring

_UNLOGGED_S = 0.9  # a note that has waited this long for an entry goes to the log meanwhile

Groups = Callable[[str], EntryGroup]


class Notes:
    def __init__(self, output: Output, primary: Ring) -> None:
        self._output, self._state, self._primary = output, output.state, primary
        self._marks = marks_layout(primary.device.rate)
        self._stimuli = stimuli_layout(primary.device.rate)

    def add(self, order: Order) -> None:
        state = self._state
        if order.op == "end":
            for note in state.stimuli:
                if note.name == order.name and note.stop is None:
                    note.stop = max(order.frame, note.start)
                    return
        else:
            notes = state.marks if order.op == "mark" else state.stimuli
            notes.append(Note(order.name, order.frame))

    def triggers(self, since: int, known: int) -> list[Trigger]:
        found = []
        for note in self._state.stimuli:
            stop = NEVER if note.stop is None else max(note.stop, note.start + 1)
            if note.start < known and (not note.gated or stop >= since):
                found.append(Trigger(note.start, min(stop, known), not note.gated))
                note.gated = True
        return found

    def place(self, groups: Groups, decided: int, awaits_gate: bool) -> None:
        """Store what lies before the frame `decided`. `groups` opens an entry by name."""
        state = self._state
        if not (state.marks or state.stimuli):
            return
        extents = list(state.recent)
        if state.entry:
            extents.append(Extent(state.entry.name, state.entry.start, state.cursor))
        due = sorted((n for n in state.marks if n.start < decided), key=lambda note: note.start)
        for extent in extents:
            if inside := [note for note in due if extent.start <= note.start < extent.stop]:
                self._store_marks(groups(extent.name), extent, inside)
            for note in state.stimuli:
                self._store_stimulus(groups, extent, note)
        for note in due:
            self._log_if_homeless("Mark", note)
        state.marks = [note for note in state.marks if note.start >= decided]

        overdue = self._primary.head - _UNLOGGED_S * self._primary.device.rate
        kept = []
        for note in state.stimuli:
            over = note.stop is not None and note.stop < decided and (note.gated or not awaits_gate)
            if over or decided >= NEVER:
                self._log_if_homeless("Stimulus", note, again=True)
            else:
                kept.append(note)
        state.stimuli = kept
        if state.entry is None:  # only a file is safe from a power cut
            for kind, notes in (("Mark", state.marks), ("Stimulus", state.stimuli)):
                for note in notes:
                    if note.start < overdue:
                        self._log_if_homeless(kind, note)

    def _store_marks(self, group: EntryGroup, extent: Extent, notes: list[Note]) -> None:
        table = group.events("marks", self._marks)
        rows = np.array([(n.start - extent.start, n.name) for n in notes], self._marks.dtype)
        at = table.length
        if at and table.read(at - 1)["start"][0] > rows["start"][0]:  # one dated in the past
            at = int(np.searchsorted(table.read()["start"], rows["start"][0], side="right"))
            rows = np.array([*table.read(at).tolist(), *rows.tolist()], self._marks.dtype)
            rows = rows[np.argsort(rows["start"], kind="stable")]
        table.put(at, rows)
        for note in notes:
            note.logged = True

    def _store_stimulus(self, groups: Groups, extent: Extent, note: Note) -> None:
        """The row is written at once and rewritten as it grows, so a power cut leaves it cut."""
        stop = NEVER if note.stop is None else note.stop
        touches = note.start < extent.stop and max(stop, note.start + 1) > extent.start
        if not touches and extent.name not in note.rows:
            return
        first = max(note.start, extent.start)
        last = max(min(stop, extent.stop), first)
        row = (
            first - extent.start,
            last - extent.start,
            note.name,
            (first, last) != (note.start, stop),
        )
        index, written = note.rows.get(extent.name, (None, None))
        if written != (mark := last * 2 + row[3]):
            table = groups(extent.name).events("stimuli", self._stimuli)
            index = table.length if index is None else index
            table.put(index, np.array([row], self._stimuli.dtype))
            note.rows[extent.name] = (index, mark)

    def _log_if_homeless(self, kind: str, note: Note, again: bool = False) -> None:
        if note.rows or (note.logged and not again):
            return
        note.logged = True
        frames = f"frame {note.start}" + ("" if note.stop is None else f" to {note.stop}")
        where = f'{frames} of device "{self._primary.device.name}"'
        message = f'{kind} "{note.name}" at {where}, {NO_ENTRY}'
        self._output.edit().log(self._primary.utc_at(note.start), message)
