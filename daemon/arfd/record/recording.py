"""One recorder's walk along its devices' timelines.

The cursor counts frames of the primary device. Each *stride* takes it to the next frame at which
anything could change: an order, a whole minute, the edge of a gap or of a span, or the longest
entry's end. All frames of a stride are kept, skipped or counted as lost, on every device at once.
"""

import time
from collections.abc import Callable

import msgspec

from arfd.record import triggers
from arfd.record.calendar import minute_at
from arfd.record.entry import EntryWriter
from arfd.record.feed import Feed
from arfd.record.gate import Verdict
from arfd.record.notes import Notes
from arfd.record.output import Output
from arfd.record.track import Track
from arfd.rig import STIMULI, Recorder
from arfd.shared.mapped import Lapped
from arfd.shared.messages import Command, Order
from arfd.shared.ring import NEVER, Cause, Stretch
from arfd.shared.run import Run

_COMMANDS = msgspec.msgpack.Decoder(Command)
_ORDER_DELAY_S = 0.1  # the cursor stays this far behind, so that no order is overtaken on its way
_TURN_S = 0.5  # a long backlog is committed in pieces, between the other recorders' turns
_CLOCK_STEP_NS = 50_000_000


class Recording:
    def __init__(
        self, run: Run, recorder: Recorder, tracks: dict[str, Track], output: Output
    ) -> None:
        self._run, self._recorder, self._output = run, recorder, output
        self.state = state = output.state
        self._rings = {device: track.ring for device, track in tracks.items()}
        self._primary = next(iter(self._rings.values()))
        self._rate = self._primary.device.rate
        self._all_rings = [run.ring(device) for device in run.rig.devices_of(recorder)]
        self._feeds = [
            Feed(run, recorder, watch, state.feeds[watch.name])
            for watch in run.rig.watches_of(recorder)
        ]
        self._entry = EntryWriter(run, recorder.name, output, tracks, self._feeds)
        self._notes = Notes(output, self._primary)
        self._gate = triggers.make_gate(recorder, state, self._rate) if recorder.trigger else None
        self._longest = max(round(recorder.max_entry * self._rate), 1)
        self.overdue: dict[str, str] = {}  # by detector: what follows from its being behind
        self.in_hours = True
        self.is_behind = False
        self.overrun_cause = Cause.RING_OVERRUN.text

    def resume(self, reopen: bool, leave: bool) -> None:
        """Go on from the checkpoint, in its file if possible and unless told to `leave` it."""
        state = self.state
        state.wants_new_file |= leave
        if state.path is None:
            return
        reopened = reopen and self._output.reopen()
        if state.entry and not (reopened and self._output.has_open_entry(state.entry.name)):
            self._rewind()
            state.entry = None
        if leave or not reopened:
            self._read_feeds()
            self._rewind()
            self._entry.close()
            self._output.leave()

    def step(self) -> None:
        """Deal with what has arrived, and commit it. `is_behind` says if there is more."""
        if self.state.done or not all(ring.has_clock for ring in self._all_rings):
            return
        ended = {device for device, ring in self._rings.items() if ring.ended}
        horizon = self._horizon(ended)
        self._read_commands()
        self._read_feeds()
        self._feed_gate(horizon)
        moved = not self._output.is_in_place
        deadline = time.monotonic() + _TURN_S
        while True:
            try:
                if moved and self._leave_file():
                    self._output.warn("The file was moved or deleted while it was being recorded.")
                    moved = False
                self.is_behind = self._stride(horizon, ended)
                if not self.is_behind or time.monotonic() > deadline:
                    self._entry.flush()
                    break
            except Lapped:
                self._rewind()
                self._entry.close()
            self._run.beat("writer")
        self._place_notes(self.state.cursor)
        for feed in self._feeds:
            feed.prune()
        self._output.commit()
        for notice in self._entry.notices:
            self._run.notify("writer", f"entry.{self._recorder.name}", notice)
        self._entry.notices.clear()

    def _horizon(self, ended: set[str]) -> int:
        live = [ring for device, ring in self._rings.items() if device not in ended]
        if not live:
            return NEVER
        delay = round(_ORDER_DELAY_S * self._rate) if self._primary.device.paced else 0
        return min(self._primary.frame_of(ring, ring.head) for ring in live) - delay

    def _read_commands(self) -> None:
        state = self.state
        for after, message in self._run.commands.read(state.commands):
            state.commands = after
            command = _COMMANDS.decode(message)
            for name, settings in command.tuned.items():
                state.tuned[name] = settings
                if any(feed.watch.detector.name == name for feed in self._feeds):
                    self._output.log(f'Detector "{name}" was tuned to {settings}.')
            if order := command.orders.get(self._recorder.name):
                if order.op in ("mark", "begin", "end"):
                    self._notes.add(order)
                else:
                    state.orders.append(order)

    def _read_feeds(self) -> None:
        for feed in self._feeds:
            if not feed.read():
                name = feed.watch.detector.name
                self._output.warn(f'Events of detector "{name}" were overwritten, and are missing.')
        late = {feed.watch.detector.name for feed in self._feeds if feed.is_overdue}
        was_overdue, self.overdue = self.overdue, {}
        for name in late:
            what = "recording everything" if name == self._recorder.trigger else "going on"
            self.overdue[name] = f'detector "{name}" is behind: {what}, but events may be missing.'
            if name not in was_overdue:
                self._output.log(f"The {self.overdue[name]} `arfd detect --replace` finds them.")

    def _feed_gate(self, horizon: int) -> None:
        if self._gate is None:
            return
        if self._recorder.trigger == STIMULI:
            found = triggers.from_stimuli(self._gate, self._notes, horizon)
        else:
            feeds = [feed for feed in self._feeds if feed.is_trigger]
            found = triggers.from_detector(self._gate, feeds, self._primary, horizon)
        if found and self._gate.state.spans and not all(trigger.is_blind for trigger in found):
            self.state.last_trigger = max(t.stop for t in found if not t.is_blind)
            self.state.quiet_frames = 0

    def _stride(self, horizon: int, ended: set[str]) -> bool:
        """False when nothing more can be decided yet."""
        state = self.state
        stop = self._follow_clock()
        if stop is None:
            return False
        if state.orders:
            if self._is_due(state.orders[0]):
                return self._obey(state.orders[0])
            stop = min(stop, self._frame_of(state.orders[0]))
        if self._output.is_outdated:
            return self._leave_file()

        keep = state.running and self.in_hours
        if self._gate:
            verdict, until = self._gate.decide(state.cursor)
            if verdict is Verdict.END:
                return self._close_then(self._gate.pop)
            keep, stop = keep and verdict is Verdict.KEEP, min(stop, until)
        elif not state.running and self._recorder.mode == "manual":
            horizon -= round(self._recorder.pre * self._rate)

        found = {name: ring.stretch(state.lanes[name].cursor) for name, ring in self._rings.items()}
        stretches = {name: stretch for name, stretch in found.items() if stretch}
        if state.entry:
            full = state.cursor - state.entry.start >= self._longest
            changed = any(
                (s.cause is None) != (d in state.entry.firsts) for d, s in stretches.items()
            )
            if full or changed or not keep:
                return self._close_then()
        if found.keys() - stretches.keys() - ended:
            return False
        if not stretches:
            self._close_then(self._finish)
            return False
        return self._move(min(stop, horizon), keep, stretches)

    def _follow_clock(self) -> int | None:
        """Take note of the time at the cursor. Returns the frame up to which that holds."""
        state, primary = self.state, self._primary
        anchor = primary.anchor(state.cursor)
        utc_ns = anchor.utc_at(state.cursor)
        minute = minute_at(utc_ns, self._recorder.hours)
        if state.utc_offset_ns is None:
            self._output.set_time(minute.date, utc_ns)
            if state.running and self._recorder.mode != "manual":
                self._output.edit()
        elif abs(step_ns := anchor.utc_offset_ns - state.utc_offset_ns) > _CLOCK_STEP_NS:
            if not self._close_then():
                return None
            self._output.warn(f"The system clock was stepped by {step_ns / 1e9:+.3f} s.")
        state.utc_offset_ns = anchor.utc_offset_ns
        self._output.set_time(minute.date, utc_ns)
        self.in_hours = minute.in_hours
        ends = max(anchor.first_frame_from(minute.ends_ns), state.cursor + 1)
        return min(ends, primary.next_anchor_frame(state.cursor))

    def _frame_of(self, order: Order) -> int:
        recorder = self._recorder
        if recorder.mode != "manual":
            return order.frame
        margin_s = {"start": -recorder.pre * (not self.state.running), "stop": recorder.post}
        return order.frame + round(margin_s.get(order.op, 0) * self._rate)

    def _is_due(self, order: Order) -> bool:
        """What is ordered while no entry is open also holds for the next one's `pre`."""
        state = self.state
        if self._frame_of(order) <= state.cursor:
            return True
        if state.entry or order.op == "start":
            return False
        return not state.running or bool(self._gate and self._gate.is_quiet_until(order.frame))

    def _obey(self, order: Order) -> bool:
        state = self.state
        metadata = state.metadata if order.metadata is None else order.metadata
        splits = order.op in ("stop", "split") or metadata != state.metadata
        if splits and not self._close_then():
            return False
        del state.orders[0]
        if order.op in ("start", "stop") and state.running != (order.op == "start"):
            state.running = order.op == "start"
            self._output.log("Started on request." if state.running else "Stopped on request.")
        state.metadata = metadata
        if order.new_file:
            state.wants_new_file = True
            self._leave_file()
        return True

    def _close_then(self, then: Callable[[], None] | None = None) -> bool:
        """Close the open entry, if there is one. False if that must wait for a detector."""
        if not self._entry.can_close():
            return False
        if self.state.entry:
            self._entry.flush(closing=True)
            self._place_notes(self.state.cursor)
            self._entry.close()
        if then:
            then()
        return True

    def _leave_file(self) -> bool:
        return self._close_then(self._output.leave)

    def _finish(self) -> None:
        self._place_notes(NEVER)
        self.state.done = True
        self._output.leave()

    def _place_notes(self, decided: int) -> None:
        self._notes.place(self._entry.group, decided, self._recorder.trigger == STIMULI)

    def _move(self, stop: int, keep: bool, stretches: dict[str, Stretch]) -> bool:
        state, primary = self.state, self._primary
        if keep:
            stop = min(stop, (state.entry.start if state.entry else state.cursor) + self._longest)
        ends = {name: primary.frame_of(self._rings[name], s.stop) for name, s in stretches.items()}
        stop = max(min(stop, *ends.values()), state.cursor)
        if stop == state.cursor and min(ends.values()) > stop:
            return False
        healthy = [name for name, stretch in stretches.items() if stretch.cause is None]
        if keep and healthy and state.entry is None:
            self._entry.open(healthy)
        for name, stretch in stretches.items():
            lane, ring = state.lanes[name], self._rings[name]
            target = stretch.stop
            if ends[name] > stop:
                target = max(min(ring.frame_of(primary, stop), target), lane.cursor)
            if keep and stretch.cause and target > lane.cursor:
                self._count_gap(name, range(lane.cursor, target), stretch.cause, stretch.exact)
            lane.cursor = target
            if not keep or stretch.cause:
                lane.written = target
                for feed in self._feeds:
                    if feed.ring is ring:
                        feed.pass_over(target)
        if state.running and self.in_hours:
            state.quiet_frames += max(stop - max(state.cursor, state.last_trigger), 0)
        state.cursor = stop
        return True

    def _count_gap(self, device: str, frames: range, cause: Cause, exact: bool) -> None:
        text = cause.text
        if cause is Cause.RING_OVERRUN:
            text = self.overrun_cause
            self.state.lanes[device].overrun += len(frames)
        utc_ns = self._rings[device].utc_at(frames.start)
        self._output.edit().add_gap(self._run.plan.uuid, device, frames, exact, text, utc_ns)

    def _rewind(self) -> None:
        """Take back the decision on frames that were kept but not written."""
        state = self.state
        for device in state.entry.firsts if state.entry else ():
            lane = state.lanes[device]
            if lane.written < lane.cursor:
                lane.cursor = lane.written
                at = self._primary.frame_of(self._rings[device], lane.written)
                state.cursor = min(state.cursor, at)
