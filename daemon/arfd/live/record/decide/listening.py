"""Track when a recorder listened, and choose the file in which each span of that time is stored.

A recorder listens while it is running, is within its `hours`, and receives its device's frames.
Without this record, a file could not distinguish a silent bird from a rig that was down. Listening
is tracked up to the newest frames. It therefore runs ahead of the planner's cursor, which an idle
recorder holds back.
"""

from collections.abc import Callable
from dataclasses import dataclass

from arfd.live.record.decide import actions as do
from arfd.live.record.decide.actions import Actions, Metadata
from arfd.live.record.decide.state import Listened, PlannerState

_STORE_EVERY_S = 5.0
_LEAST_FOR_A_FILE_S = 1.0  # so that two `set`s in a row leave no file for the moment between them


@dataclass(frozen=True)
class ListeningPlanner:
    state: PlannerState
    rate: float
    path_of: Callable[[Metadata, str], str]
    use_file: Callable[[Metadata, str], Actions]

    def hear(self, frames: range, date: str) -> int:
        """Note frames that were delivered within `hours`. Return how many were listened to."""
        state, start, heard = self.state, frames.start, 0
        running, metadata = state.running, state.metadata
        for order in (*state.orders, None):
            stop = min(max(order.frame, start), frames.stop) if order else frames.stop
            if running and stop > start:
                self._add(Listened(start, stop, metadata, date))
                heard += stop - start
            if order:
                running = {"start": True, "stop": False}.get(order.op, running)
                metadata = metadata if order.metadata is None else order.metadata
            start = stop
        return heard

    def _add(self, span: Listened) -> None:
        spans = self.state.listened
        for last in spans[-1:]:
            if (last.stop, last.metadata, last.date) == (span.start, span.metadata, span.date):
                span.start = spans.pop().start
        spans.append(span)

    def store_own(self) -> Actions:
        """Store the spans that belong in the open file."""
        return self._store(lambda span: self.path_of(span.metadata, span.date) == self.state.file)

    def _store(self, is_due: Callable[[Listened], bool]) -> Actions:
        if due := [span for span in self.state.listened if is_due(span)]:
            self.state.listened = [span for span in self.state.listened if not is_due(span)]
            yield do.StoreListened(due)

    def store_due(self, now: int) -> Actions:
        """Store the spans that have waited for some seconds.

        No file is opened for a span that starts after the frame `now`.
        """
        state, waited = self.state, _STORE_EVERY_S * self.rate
        if not state.listened or (state.listened_to or 0) - state.listened[0].start < waited:
            return
        yield from self.store_own()
        if entry := state.entry:  # the recorder has already left the files of these spans
            yield from self._store(lambda span: span.stop <= entry.start)
        else:
            yield from self._open_files(lambda span: span.start <= now and span.date <= state.date)

    def store_all(self) -> Actions:
        """Store every span, when no entry is open and none will follow under this setup."""
        yield from self.store_own()
        yield from self._open_files(lambda span: True)

    def _open_files(self, is_due: Callable[[Listened], bool]) -> Actions:
        while span := next(filter(is_due, self.state.listened), None):
            if span.stop - span.start < _LEAST_FOR_A_FILE_S * self.rate:
                self.state.listened.remove(span)
            else:
                yield from self.use_file(span.metadata, span.date)
                yield from self.store_own()
