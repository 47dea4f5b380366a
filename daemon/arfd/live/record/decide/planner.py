"""Make all the decisions of one recorder. Uses no clock, ring or file.

A cursor moves along the primary device's frames. At each position, `decide` makes every transition
that is due there, and then moves to the next frame at which a transition could be due. What is
recorded therefore depends only on the frames of the orders and triggers, and not on when they
arrive.

Within `hours`, a frame is kept while the recorder is

    running    and, if it is triggered, inside one of the gate's spans;
    in `post`  from a manual `stop` until `post` has run out, or until the next `start`.

An order takes effect at its own frame:

    start   ends any `post`, and its entry; the recorder runs
    stop    `post` begins, under the metadata of the recording that it belongs to
    set     the entry is split if its metadata changes; in `post`, only the keys given change
    split   the entry is split, and with `new_file` the file
    release a stopped recorder closes its file, which another recorder now needs

The one exception is an entry's `pre`. It is recorded with the state at the `start` or the trigger
that caused the entry. The orders up to that frame therefore take effect where the entry begins.

The methods are generators of actions, and each action must be carried out before the next is
requested. The state is safe to save at every CloseFile, and whenever a generator has ended. If a
Flush fails, the state is unchanged, and the caller uses `cut` to end the entry earlier.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from arfd.config.rig import STIMULUS_TRIGGER, RecorderConfig
from arfd.live.memory.clock import STEP_NS
from arfd.live.memory.messages import Order
from arfd.live.memory.ring import NEVER
from arfd.live.record.decide import actions as do
from arfd.live.record.decide.actions import Actions, Metadata, Outlook
from arfd.live.record.decide.annotations import ANNOTATION_OPS, AnnotationPlanner
from arfd.live.record.decide.gate import Gate, Trigger, Verdict
from arfd.live.record.decide.listening import ListeningPlanner
from arfd.live.record.decide.state import Annotation, Extent, PlannerState, Post

MOST_CLOSED = 32
_LATE_MARK_S = 60
_NO_PATTERNS_FILE = "unfiled"
_CLOCK_JUMP_NS = 50_000_000
_CLOCK_DRIFT = 0.0005  # as fast as a time service steers a clock that is nearly right


def post_after_set(post: Post, old: Metadata, new: Metadata) -> Post:
    kept = {key: value for key, value in post.metadata.items() if key in new or key not in old}
    return Post(post.stop, kept | {k: v for k, v in new.items() if old.get(k) != v})


@dataclass
class RecordingPlanner:
    state: PlannerState
    recorder: RecorderConfig
    rate: float
    path_of: Callable[[Metadata, str], str]  # the file for some metadata and a date
    late_frames: int = 0  # how long frames are held back for a stimulus that began in the past

    def __post_init__(self) -> None:
        recorder = self.recorder
        self._pre, self._post, window, longest = (
            round(seconds * self.rate)
            for seconds in (recorder.pre, recorder.post, recorder.window, recorder.max_entry)
        )
        self._longest = max(longest, 1)
        self._is_manual = recorder.mode == "manual"
        self._gate = None
        if recorder.trigger:
            settings = (self._pre, self._post, recorder.min_events, window, self.late_frames)
            self._gate = Gate(self.state.gate, *settings)
        self.annotations = AnnotationPlanner(
            self.state,
            self.rate,
            self._pre,
            self._post,
            STIMULUS_TRIGGER in recorder.triggers,
            self._file_at,
        )
        self.listening = ListeningPlanner(self.state, self.rate, self.path_of, self._use_file)

    # What comes in

    def take(self, order: Order) -> None:
        if order.op in ANNOTATION_OPS:
            self.annotations.take(order)
        else:
            self.state.orders.append(order)

    def observe(self, triggers: list[Trigger], known: int) -> None:
        """Pass triggers to the gate.

        Every trigger that begins before `known` must be among these, or have been passed earlier.
        """
        assert self._gate is not None
        self._gate.observe(triggers, known)
        if self.state.gate.spans and (stops := [t.stop for t in triggers if not t.is_blind]):
            self.state.last_trigger, self.state.quiet_frames = max(stops), 0

    def observe_stimuli(self, horizon: int, others: Sequence[Trigger] = ()) -> None:
        """Observe the stimuli before `horizon`, together with the detectors' triggers."""
        known = max(horizon, self.state.gate.known)
        self.observe([*self.annotations.triggers(known), *others], known)

    def cut(self, frame: int) -> Actions:
        """End the entry at `frame`, because the ring lost the frames from there on unwritten."""
        self._go_back(frame)
        if self.state.entry:
            yield from self._close_entry()

    def lose_file(self, frame: int) -> None:
        """Give up the current file, and go back to `frame`, the first kept frame that it lacks."""
        self._go_back(frame)
        self.state.entry, self.state.needs_file = None, True
        self._forget_file()

    def leave_detour(self) -> None:
        """Continue in the file that the pattern names, which can now be written."""
        self.state.file = _NO_PATTERNS_FILE

    def _go_back(self, frame: int) -> None:
        """Move the cursor back to `frame`, inside the open entry.

        No order has to be undone, since no order that matters is applied inside an entry.
        """
        state = self.state
        if state.entry and frame < state.cursor:
            state.cursor, state.entry.stop = frame, max(frame, state.entry.start)

    # The walk

    def begin(self, ahead: Outlook) -> None:
        """Take the date from the first outlook under this setup, since files need it."""
        state = self.state
        if not state.date:
            state.date, state.utc_offset_ns = ahead.date, ahead.utc_offset_ns
            state.needs_file |= state.running and not self._is_manual

    def decide(self, ahead: Outlook) -> Actions:
        """Yield the actions that are due at the cursor.

        The last action is an Advance, unless nothing more can be decided yet.
        """
        state = self.state
        while True:
            order, jump_ns = self._due_order(), self._clock_jump(ahead)
            if state.entry and (self._splits(order) if order else self._ends_entry(ahead)):
                if not ahead.has_events:
                    return
                yield do.Flush()
                yield from self._close_entry()
                for name in ahead.paused:
                    yield do.Log(f'Device "{name}" paused here, and may have lost frames.', True)
            elif order:
                yield from self._obey(order)
            elif state.post and state.cursor >= state.post.stop:
                state.post = None
            elif self._gate and self._gate.decide(state.cursor)[0] is Verdict.END:
                self._gate.pop()
            elif jump_ns:
                state.utc_offset_ns = ahead.utc_offset_ns
                how = "stepped" if abs(jump_ns) > STEP_NS else "corrected"
                yield do.Log(f"The system clock was {how} by {jump_ns / 1e9:+.3f} s.", True)
            elif state.date != ahead.date:
                yield from self.annotations.place(state.cursor)
                state.date = ahead.date
            else:
                break
        if state.needs_file:
            yield from self._use_file(self._metadata)
            state.needs_file = False
        if ahead.is_awaited:
            return
        if ahead.delivering or ahead.lost:
            yield from self._advance(ahead)
        else:
            yield from self.annotations.place(NEVER)
            yield from self.listening.store_all()
            state.done = True
            yield from self._close_file()

    def rest(self, head: int) -> Actions:
        """Yield the work that can be done while `decide` has to wait.

        That is storing annotations and listening time, and closing a file that is no longer needed.
        `head` is the device's newest frame.
        """
        state = self.state
        yield from self.annotations.place(state.cursor)
        # An idle cursor lags, in case a `pre` is needed. Files need not wait for it.
        now = min(head, state.gate.known, state.listened_to or NEVER) if self._gate else head
        yield from self.listening.store_due(now if self._is_idle else state.cursor)
        if state.entry or state.done:
            return
        if self._is_idle:
            for index, order in enumerate(state.orders):
                if order.new_file and order.frame <= now:
                    state.orders[index] = replace(order, new_file=False)
                    yield from self._close_file(for_good=True)
            is_released = any(o.op == "release" and o.frame <= now for o in state.orders)
            if is_released or self._is_elsewhere(self._metadata_at(now)):
                yield from self._close_file()
        yield from self.annotations.log_waiting(head)

    def has_decided(self, frame: int) -> bool:
        """Return whether no more frames before `frame` can need to be kept.

        All the orders up to that frame must have been taken.
        """
        state = self.state
        if state.done or state.cursor >= frame:
            return True
        is_known = frame < NEVER and (not self._gate or state.gate.known >= frame)
        return is_known and self._is_idle and not state.entry

    def finish(self, keeps_frames: bool, keeps_file: Callable[[PlannerState], bool]) -> Actions:
        """Close the entry for a reload. Call this once `has_decided` the reload's frame."""
        state = self.state
        if state.needs_file:
            yield from self._use_file(self._metadata)
            state.needs_file = False
        if state.entry:
            yield do.Flush()
            yield from self._close_entry()
        while state.orders:
            yield from self._obey(state.orders[0])
        if not keeps_frames:
            going_on = [n.name for n in state.stimuli if n.stop is None and not n.played]
            yield from self.annotations.place(NEVER)
            state.stimuli = [Annotation(name, state.cursor, logged=True) for name in going_on]
        yield from self.listening.store_all()
        if not keeps_file(state):
            yield from self._close_file()

    @property
    def _metadata(self) -> Metadata:
        """The metadata for an entry at the cursor."""
        return (self.state.post or self.state).metadata

    def _metadata_at(self, frame: int) -> Metadata:
        given = (o.metadata for o in reversed(self.state.orders) if o.frame <= frame)
        return next((each for each in given if each is not None), self._metadata)

    def _is_elsewhere(self, metadata: Metadata) -> bool:
        """Return whether a file is open, and this metadata belongs in a different file."""
        state = self.state
        return bool(state.file) and state.file != self.path_of(metadata, state.date)

    @property
    def _is_idle(self) -> bool:
        state = self.state
        if self._gate:
            return not state.gate.spans
        return not (state.running or state.post or any(o.op == "start" for o in state.orders))

    def _wanted(self, ahead: Outlook) -> tuple[bool, int]:
        """Return whether to keep the frames from the cursor on, and up to where that is certain."""
        state, until = self.state, ahead.horizon
        wanted = state.running
        if state.post:
            wanted, until = state.cursor < state.post.stop, min(until, state.post.stop)
        elif self._gate:
            verdict, certain = self._gate.decide(state.cursor)
            wanted, until = wanted and verdict is Verdict.KEEP, min(until, certain)
        elif self._is_manual and not state.running:
            until = min(until, self._next_start) - self._pre
        if state.orders:
            until = min(until, state.orders[0].frame)
        return wanted and ahead.in_hours, until

    @property
    def _next_start(self) -> int:
        return next((order.frame for order in self.state.orders if order.op == "start"), NEVER)

    def _due_order(self) -> Order | None:
        state = self.state
        if not state.orders:
            return None
        order, spans = state.orders[0], state.gate.spans
        if order.frame <= state.cursor:
            return order
        if state.entry or state.post:
            return None
        if self._is_manual:
            in_pre = not state.running and self._next_start - self._pre <= state.cursor
        else:  # a recorder that was stopped resumes with no `pre`
            in_pre = state.running and bool(spans) and spans[0].start <= state.cursor
            in_pre = in_pre and order.frame <= spans[0].opened_at
        return order if in_pre else None

    def _clock_jump(self, ahead: Outlook) -> int:
        jump_ns = ahead.utc_offset_ns - (self.state.utc_offset_ns or 0)
        return jump_ns if abs(jump_ns) > _CLOCK_JUMP_NS else 0

    def _ends_entry(self, ahead: Outlook) -> bool:
        state, entry = self.state, self.state.entry
        assert entry is not None
        return (
            not self._wanted(ahead)[0]
            or state.cursor - entry.start >= self._longest
            or bool(ahead.lost & entry.devices or ahead.delivering - entry.devices)
            or not (ahead.delivering or ahead.is_awaited)
            or bool(self._clock_jump(ahead) or ahead.paused)
            or state.file != self.path_of(self._metadata, ahead.date)
        )

    def _after(self, order: Order) -> tuple[Metadata, Post | None]:
        """Return the recorder's metadata and `post` as they will be after an order."""
        state, post = self.state, self.state.post
        old, new = state.metadata, state.metadata if order.metadata is None else order.metadata
        if order.op == "start":
            post = None
        elif order.op == "stop" and state.running:
            post = Post(order.frame + self._post if self._is_manual else state.cursor, old)
        elif post:
            post = post_after_set(post, old, new)
        return new, post

    def _splits(self, order: Order) -> bool:
        metadata, post = self._after(order)
        ends_post = self.state.post is not None and post is None
        changes = (post.metadata if post else metadata) != self._metadata
        return order.op == "split" or ends_post or changes

    def _obey(self, order: Order) -> Actions:
        state = self.state
        yield from self.annotations.place(state.cursor)
        state.metadata, state.post = self._after(order)
        del state.orders[0]
        if order.op in ("start", "stop") and state.running != (order.op == "start"):
            state.running = order.op == "start"
            yield do.Log("Started on request." if state.running else "Stopped on request.")
        if order.new_file:
            yield from self._close_file(for_good=True)
        elif not (state.running or state.entry) and (
            order.op == "release" or (order.op == "set" and self._is_elsewhere(self._metadata))
        ):
            yield from self._close_file()

    def _advance(self, ahead: Outlook) -> Actions:
        state = self.state
        keep, stop = self._wanted(ahead)
        if keep:
            stop = min(stop, (state.entry.start if state.entry else state.cursor) + self._longest)
        stop = max(min(stop, ahead.stop, ahead.steady_until), state.cursor)
        if stop == state.cursor < ahead.stop:  # else another device has less than a frame to go
            return
        if keep and not state.entry:
            yield from self.annotations.place(state.cursor)
            yield from self._use_file(self._metadata)
            if ahead.delivering:
                start = max(state.cursor, ahead.first)
                state.entry = Extent(start, start, ahead.delivering)
                yield do.OpenEntry(start, self._metadata, ahead.delivering)
        if state.entry:
            state.entry.stop = max(stop, state.entry.start)
        if state.running and ahead.in_hours:
            state.quiet_frames += max(stop - max(state.cursor, state.last_trigger), 0)
            if not keep and STIMULUS_TRIGGER in self.recorder.triggers:
                self.annotations.pass_over(state.cursor, stop)
        most_ns = round(_CLOCK_DRIFT * (stop - state.cursor) / self.rate * 1e9)
        offset_ns = state.utc_offset_ns or 0
        state.utc_offset_ns = min(
            max(ahead.utc_offset_ns, offset_ns - most_ns), offset_ns + most_ns
        )
        start, state.cursor = state.cursor, stop
        yield do.Advance(start, stop, keep)

    # Entries and files

    def _close_entry(self) -> Actions:
        state, entry = self.state, self.state.entry
        assert entry is not None
        yield from self.annotations.place(state.cursor)
        since = state.cursor - _LATE_MARK_S * self.rate
        closed = [each for each in (*state.closed, entry) if each.stop > max(since, each.start)]
        state.entry, state.closed = None, closed[-MOST_CLOSED:]
        yield do.CloseEntry(entry.stop - entry.start)

    def _use_file(self, metadata: Metadata, date: str = "") -> Actions:
        """Switch to the file for this metadata and date, unless an entry is open."""
        state, date = self.state, date or self.state.date
        path = self.path_of(metadata, date)
        if path != state.file and not state.entry:
            yield from self._close_file()
            state.file = path
            yield do.OpenFile(metadata, date)

    def _file_at(self, frame: int | None) -> Actions:
        return self._use_file(self._metadata if frame is None else self._metadata_at(frame))

    def _close_file(self, for_good: bool = False) -> Actions:
        if self.state.file or for_good:
            yield from self.listening.store_own()
            self._forget_file()
            yield do.CloseFile(for_good)

    def _forget_file(self) -> None:
        self.state.file, self.state.closed = None, []
        self.annotations.forget_file()
