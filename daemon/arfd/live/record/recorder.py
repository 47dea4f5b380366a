"""Run one recorder: give the planner what has arrived, and carry out the planner's actions."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import assert_never

import msgspec

from arfd.arf.model.spec import NO_ENTRY, animal_in, rendition_line
from arfd.config.calendar import Minute, minute_at
from arfd.config.rig import STIMULUS_TRIGGER, RecorderConfig
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import Order
from arfd.live.memory.ring import NEVER, Cause, Ring, RingStretch
from arfd.live.memory.run import Run
from arfd.live.record.days import DayCounter
from arfd.live.record.decide import actions as do
from arfd.live.record.decide.annotations import ANNOTATION_OPS
from arfd.live.record.decide.planner import RecordingPlanner
from arfd.live.record.decide.state import Gap
from arfd.live.record.entry import EntryWriter
from arfd.live.record.feeds import triggers
from arfd.live.record.feeds.devices import DeviceReader
from arfd.live.record.feeds.events import EventReader
from arfd.live.record.feeds.played import PlayedReader
from arfd.live.record.feeds.sync import SyncReader
from arfd.live.record.file import RecorderFile
from arfd.live.record.redating import Redating
from arfd.live.record.reload import RecorderReload
from arfd.live.record.requests import RequestReader, read_requests
from arfd.live.record.sample_writer import SampleWriter

_ORDER_DELAY_S = 0.1  # the cursor stays this far behind, so that no order is overtaken on its way
_TURN_S = 0.5  # a long backlog is committed in pieces, between the other recorders' turns
_LONGEST_SOUND_S = 5  # a sound is counted once it has ended, by whether it began in a stimulus
_REPLACED, _LATE = "file lost", "late stimulus"


def _delay_frames(ring: Ring) -> int:
    return round(_ORDER_DELAY_S * ring.device.rate) if ring.device.paced else 0


class Recorder:
    def __init__(
        self,
        run: Run,
        config: RecorderConfig,
        sample_writers: dict[str, SampleWriter],
        file: RecorderFile,
    ) -> None:
        self._run, self._config, self._file = run, config, file
        self.state = state = file.state
        self._sample_writers = sample_writers
        self._rings = {device: writer.ring for device, writer in sample_writers.items()}
        self._primary = next(iter(self._rings.values()))
        self._all_rings = [run.ring(device) for device in run.rig.devices_of(config)]
        self._readers = [
            EventReader(run, config, part, state.feeds[part.name])
            for part in run.rig.detector_parts_of(config)
        ]
        syncs = (SyncReader(run, config, link) for link in run.rig.sync_links_of(config))
        self._syncs = {sync.device: sync for sync in syncs}
        self._outputs = [
            PlayedReader(run, config, each, state.played, self._syncs) for each in config.outputs
        ]
        self._all_rings += [output.ring for output in self._outputs]
        self._devices = {
            name: DeviceReader(run, ring.device, self._primary, state.device_logs)
            for name, ring in self._rings.items()
        }
        self._days = DayCounter(state.days, self._primary)
        self._entry = EntryWriter(
            run,
            config.name,
            file,
            sample_writers,
            self._readers,
            self._syncs,
            self._devices,
            self._days,
        )
        self.late_frames = triggers.late_frames(config, [r.device for r in self._rings.values()])
        rate = self._primary.device.rate
        self._planner = RecordingPlanner(state.plan, config, rate, file.path_of, self.late_frames)
        self._redating = Redating(run, file)
        self.requests = RequestReader(run, config, file, self._planner.take)
        self.may_move_on = False  # to the next generation
        self._stretches: dict[str, RingStretch] = {}
        self.overdue: dict[str, str] = {}  # the problem's text, for each detector that is behind
        self.in_hours = True
        self.is_behind = False
        self.overrun_cause = Cause.RING_OVERRUN.text

    def resume(self, reopen: bool, leave: bool) -> None:
        """Continue from the checkpoint, in the same file if possible, unless `leave` is true."""
        state, file = self.state, self._file
        if state.path is None:
            state.wants_new_file |= leave
            return
        self._read_sync()
        reached = file.reopen() if reopen else None
        if reached is not None:
            self._make_up_for(reached)
        self._read_events()
        if leave or not file.has_open(state.entry):
            self._leave_file(for_good=leave)
        elif state.plan.file is None:
            self._leave_file(rewind=False)

    def _make_up_for(self, reached: dict[str, int]) -> None:
        """Recover from a file that is gone, or was replaced by an older copy.

        `reached` gives the frame that the file reaches on each device. What the file lacks of the
        open entry is taken from the rings again. The rest is counted as lost.
        """
        state, firsts = self.state, self.state.entry.firsts if self.state.entry else {}
        ends = {d: max(reached.get(d, 0), p.file_start) for d, p in state.positions.items()}
        for device, position in state.positions.items():
            if device in firsts:
                position.written = min(max(ends[device], firsts[device]), position.written)
            if ends[device] < position.written:  # inexact: some may have been skipped anyway
                self._count_own(Gap(device, ends[device], position.written, _REPLACED, False))
                if self._rings[device] is self._primary:
                    lost = position.written - ends[device]
                    self._days.add_frames(position.written, recorded=-lost, lost=lost)
        for reader in self._readers:
            if reader.part.device.name in firsts:
                reader.rewind(state.positions[reader.part.device.name].written)
        self._planner.annotations.take_again(
            self._past_annotations(), ends[self._primary.device.name]
        )
        self.overrun_cause = _REPLACED

    def _past_annotations(self) -> Iterator[Order]:
        for after, accepted in read_requests(self._run, 0):
            order = accepted.orders.get(self._config.name)
            if order and order.op in ANNOTATION_OPS and after <= self.state.commands:
                yield order
        for output in self._outputs:
            yield from output.read_again()
        for device in self._devices.values():
            yield from device.read_markers_again()

    def _leave_file(self, rewind: bool = True, for_good: bool = False) -> None:
        """Close the current file. Whatever was not written yet goes into the next file."""
        state = self.state
        if not rewind:
            with suppress(Lapped):
                self._entry.flush(closing=True)
        frame = self._rewind()
        if state.entry and self._file.has_open(state.entry):
            self._close_entry(frame - state.entry.start)
        self._entry.forget()
        self._planner.lose_file(frame)
        self._file.close(for_good)

    def _close_entry(self, frames: int) -> None:
        entry = self.state.entry
        if entry and not self._entry.close(frames):
            self._days.remove_entry(entry.start)

    def end_detour_if_possible(self) -> None:
        if self.state.plan.file == self.state.wanted and self._file.can_open_wanted():
            self._planner.leave_detour()

    def step(self) -> None:
        """Process what has arrived, and commit it. `is_behind` then says if more is waiting."""
        plan = self.state.plan
        if not all(ring.has_clock for ring in self._all_rings):
            return
        self._skip_to_first_frames()
        ended = {device for device, ring in self._rings.items() if ring.ended}
        horizon = self._horizon(ended)
        self._run.await_placed_request()
        reload = self.requests.read()
        self._read_devices()
        if reload and reload.is_instant:
            return self._finish(reload)
        if plan.done and not reload:
            return self._file.commit()
        last = max([reload.frame(), *(order.frame for order in plan.orders)]) if reload else NEVER
        horizon = min(horizon, last, self.requests.held_at)
        self._listen(horizon)
        self._read_events()
        self._read_sync()
        self._entry.store_sync()
        self._read_played()
        written = self.state.positions[self._primary.device.name].written
        self._days.follow_stimuli(
            plan.stimuli, written - _LONGEST_SOUND_S * self._primary.device.rate
        )
        if moved_to := self._file.moved_to():
            self._leave_file()
            self._file.warn(f"The file was moved or deleted while it was recorded. {moved_to}")
        if self._config.trigger:
            readers = [reader for reader in self._readers if reader.is_trigger]
            has_stimuli = STIMULUS_TRIGGER in self._config.triggers
            known = min(horizon, self._played_to) if has_stimuli else last
            triggers.observe(self._planner, readers, self._primary, horizon, known)
        deadline = time.monotonic() + _TURN_S
        while True:
            try:
                ahead = self._look_ahead(horizon, ended)
                self._planner.begin(ahead)
                if reload and self._planner.has_decided(last):
                    if self._has_all_reports(reload, last):
                        return self._finish(reload)
                    action = None
                else:
                    action = self._carry_out(self._planner.decide(ahead))
                self.is_behind = isinstance(action, do.Advance)
                if not self.is_behind or time.monotonic() > deadline:
                    self._entry.flush()
                    break
            except Lapped:
                self._carry_out(self._planner.cut(self._rewind()))
            self._file.beat()
        self._carry_out(self._planner.rest(plan.cursor if self.is_behind else self._primary.head))
        for reader in self._readers:
            reader.prune()
        self.requests.tune_to(plan.cursor)
        self._entry.store_sync()
        self._log_sync()
        self._redating.correct(self._primary.anchor(plan.cursor))
        self._file.commit()

    @property
    def awaits_chunk(self) -> bool:
        """Whether a step now would have no whole chunk to write and no order to apply."""
        state = self.state
        if self._config.mode != "continuous" or self._outputs or state.plan.orders:
            return False
        is_current = state.entry is not None and state.commands == self._run.requests.end
        return is_current and all(
            writer.ring.head - _delay_frames(writer.ring)
            < state.positions[name].written + writer.chunk
            for name, writer in self._sample_writers.items()
        )

    def _skip_to_first_frames(self) -> None:
        """Move the cursors forward to the first frame of each ring.

        The first frame of a ring that a reload has opened cannot be known in advance.
        """
        for name, position in self.state.positions.items():
            if position.cursor < (first := self._rings[name].first_frame):
                position.cursor = position.written = first
        self.state.plan.cursor = max(self.state.plan.cursor, self._primary.first_frame)

    def _listen(self, horizon: int) -> None:
        """Tell the planner which frames before `horizon` were delivered within `hours`."""
        plan, primary = self.state.plan, self._primary
        if plan.listened_to is None:
            return
        start = max(plan.listened_to, primary.first_frame)
        while start < horizon and (stretch := primary.stretch(start)):
            minute, steady_until = self._minute_at(start)
            stop = min(horizon, stretch.stop, steady_until)
            if minute.in_hours and not stretch.cause:
                heard = self._planner.listening.hear(range(start, stop), minute.date)
                self._days.add_frames(start, listened=heard)
            start = stop
        plan.listened_to = start

    def _minute_at(self, frame: int) -> tuple[Minute, int]:
        """Return a frame's local minute, and the frame at which that minute or the anchor ends."""
        anchor = self._primary.anchor(frame)
        hours = None if self._redating.is_in_doubt(anchor) else self._config.hours
        minute = minute_at(anchor.utc_at(frame), hours)
        minute_ends = max(anchor.first_frame_from(minute.ends_ns), frame + 1)
        return minute, min(minute_ends, self._primary.next_anchor_frame(frame))

    def _has_all_reports(self, reload: RecorderReload, last: int) -> bool:
        if self.state.plan.done:
            return True
        return self._reported_to >= last and (not reload.splits or self._entry.has_events())

    def _finish(self, reload: RecorderReload) -> None:
        for text in reload.new.setup.dropped:
            self._file.log(text)
        if reload.splits:
            self._carry_out(self._planner.finish(reload.keeps_frames, reload.keeps_file))
        if self.state.path:
            self._file.log(f"Reloaded, with this configuration:\n{reload.new.rig.text}")
        self._file.commit()
        self.may_move_on = True

    def _horizon(self, ended: set[str]) -> int:
        live = [ring for device, ring in self._rings.items() if device not in ended]
        if not live:
            return NEVER
        return min(self._primary.frame_of(ring, ring.head) for ring in live) - _delay_frames(
            self._primary
        )

    def _read_events(self) -> None:
        for reader in self._readers:
            if reader.read():
                name = reader.part.detector.name
                self._file.warn(f'Events of detector "{name}" were overwritten, and are missing.')
        late = {r.part.detector.name for r in self._readers if r.is_overdue or r.has_ended_early}
        was_overdue, self.overdue = self.overdue, {}
        for name in late:
            what = "recording everything" if name in self._config.triggers else "still recording"
            self.overdue[name] = f'detector "{name}" is behind: {what}, but events may be missing.'
            if name not in was_overdue:
                self._file.log(f"The {self.overdue[name]} `arfd detect --replace` finds them.")

    def _read_devices(self) -> None:
        for device in self._devices.values():
            for line, utc_ns in device.read_notes():
                self._file.log(line, utc_ns)
            if device.has_lost_markers:
                self._file.warn(f'Markers of "{device.name}" were overwritten, and are missing.')
            for order in device.read_markers():
                self._planner.take(order)

    def _read_sync(self) -> None:
        for sync in self._syncs.values():
            sync.read(self.state.plan.cursor)

    def _log_sync(self) -> None:
        logged = self.state.sync_problems
        for device, sync in self._syncs.items():
            if self.state.path and sync.problem != logged.get(device, ""):
                self._file.log(sync.problem or f'Sync pulses reach device "{device}" again.')
                logged[device] = sync.problem

    def _read_played(self) -> None:
        for output in self._outputs:
            if output.was_overwritten:
                self._file.warn(
                    f'Some of what "{output.name}" played was overwritten, and is missing.'
                )
            for order in output.read():
                self._planner.take(order)
                if order.rendition:
                    self._days.add_rendition(animal_in(self.state.plan.metadata), order.rendition)

    @property
    def _played_to(self) -> int:
        return min((output.settled for output in self._outputs), default=NEVER)

    @property
    def _reported_to(self) -> int:
        return min([self._played_to, *(sync.settled for sync in self._syncs.values())])

    def _look_ahead(self, horizon: int, ended: set[str]) -> do.Outlook:
        primary, positions, cursor = self._primary, self.state.positions, self.state.plan.cursor
        anchor = primary.anchor(cursor)
        self._file.utc_ns = anchor.utc_at(cursor)
        minute, steady_until = self._minute_at(cursor)
        self.in_hours = minute.in_hours
        found = {name: ring.stretch(positions[name].cursor) for name, ring in self._rings.items()}
        self._stretches = stretches = {name: each for name, each in found.items() if each}
        ends = (primary.frame_of(self._rings[name], each.stop) for name, each in stretches.items())
        is_reported = self._reported_to > cursor
        return do.Outlook(
            date=minute.date,
            in_hours=minute.in_hours,
            utc_offset_ns=anchor.utc_offset_ns,
            horizon=horizon,
            steady_until=steady_until,
            stop=min(ends, default=cursor),
            delivering=frozenset(name for name, each in stretches.items() if not each.cause),
            lost=frozenset(name for name, each in stretches.items() if each.cause),
            is_awaited=bool(found.keys() - stretches.keys() - ended)
            or not (stretches or is_reported),
            has_events=is_reported and self._entry.has_events(),
            first=positions[primary.device.name].cursor,
            paused=[
                name
                for name, first in (self.state.entry.firsts if self.state.entry else {}).items()
                if first < (at := positions[name].cursor) and self._rings[name].follows_pause(at)
            ],
        )

    def _carry_out(self, actions: Iterable[do.Action]) -> do.Action | None:
        """Carry out the planner's actions, and return the last of them."""
        action, entry, file = None, self._entry, self._file
        for action in actions:
            match action:
                case do.Advance(start, stop, keep):
                    self._advance(start, stop, keep)
                case do.OpenFile(metadata, date):
                    self.state.sync_tables, self.state.sync_problems = [], {}
                    self._open_file(metadata, date)
                case do.CloseFile(for_good):
                    self._log_sync()
                    self._redating.correct(self._primary.anchor(self.state.plan.cursor))
                    file.close(for_good)
                case do.OpenEntry(start, metadata, devices):
                    self.requests.tune_to(start)
                    entry.open(start, metadata, devices)
                    self._redating.mark_entry(self._primary.anchor(start))
                    self._days.add_entry(start)
                case do.Flush():
                    entry.flush(closing=True)
                case do.CloseEntry(frames):
                    self._close_entry(frames)
                case do.InsertRows(start, table, rows):
                    entry.insert_rows(start, table, rows)
                case do.PutRow(start, table, index, row):
                    entry.put_row(start, table, index, row)
                case do.CountMissed(start, stop):
                    for name, ring in self._rings.items():
                        first, last = (ring.frame_of(self._primary, at) for at in (start, stop))
                        self._count_own(Gap(name, first, last, _LATE, True))
                    self._days.add_frames(start, lost=stop - start)
                case do.StoreListened(spans):
                    for span in spans:
                        anchor = self._primary.anchor(span.start)
                        seconds = (span.stop - span.start) / anchor.rate
                        step_ns = self._redating.late_step_ns(anchor, self._primary.anchor())
                        file.add_listened(
                            span.metadata, anchor.utc_at(span.start) + step_ns, seconds
                        )
                case do.LogAnnotation(kind, name, start, end):
                    line = f'{kind} "{name}" at {self._frames_text(start, end)}, {NO_ENTRY}'
                    file.log(line, self._primary.utc_at(start))
                case do.LogRendition(row):
                    where = self._frames_text(row.start, row.stop)
                    line = rendition_line(row.rule, row.name, row.pitch, row.outcome, where)
                    file.log(line, self._primary.utc_at(row.start))
                case do.Log(message, is_warning):
                    (file.warn if is_warning else file.log)(message)
                case _:
                    assert_never(action)
        return action

    def _frames_text(self, start: int, stop: int | None) -> str:
        frames = f"frame {start}" + ("" if stop is None else f" to {stop}")
        return f'{frames} of device "{self._primary.device.name}"'

    def _open_file(self, metadata: do.Metadata, date: str) -> None:
        """Open a file, and log in it the tuned settings and the warnings that still apply."""
        waiting = {message for _, message in self.state.messages}
        self.requests.tune_to(self.state.plan.cursor)
        self._file.open(metadata, date)
        self.requests.log_tuned(waiting)
        self._redating.mark_file(self._primary.anchor(self.state.plan.cursor))
        for line in (line for each in self._devices.values() for line in each.lasting_warnings):
            if line not in waiting:
                self._file.log(line)

    def _advance(self, start: int, stop: int, keep: bool) -> None:
        """Move the cursor on every device at once, and store any gaps among the kept frames."""
        if keep:
            frames = stop - start
            is_lost = any(stretch.cause for stretch in self._stretches.values())
            self._days.add_frames(
                start, recorded=frames * bool(self.state.entry), lost=frames * is_lost
            )
        for name, stretch in self._stretches.items():
            position, ring = self.state.positions[name], self._rings[name]
            target = stretch.stop
            if self._primary.frame_of(ring, target) > stop:
                target = max(min(ring.frame_of(self._primary, stop), target), position.cursor)
            if keep and stretch.cause and target > position.cursor:
                gap = Gap(name, position.cursor, target, stretch.cause.text, stretch.exact)
                if stretch.cause is Cause.RING_OVERRUN:
                    self._count_own(msgspec.structs.replace(gap, cause=self.overrun_cause))
                else:
                    self._file.add_gap(gap)
            position.cursor = target
            if not keep or stretch.cause:
                position.written = target
                for reader in self._readers:
                    if reader.ring is ring:
                        reader.pass_over(target)

    def _count_own(self, gap: Gap) -> None:
        """Store and announce a gap in frames that the device delivered but this recorder lost.

        No other process reports such a gap.
        """
        lost = gap.stop - gap.start
        self.state.positions[gap.device].overrun += lost
        self._file.add_gap(gap)
        body = {"device": gap.device, "recorder": self._config.name, "cause": gap.cause}
        self._file.announce(
            f"gap.{gap.device}",
            body | {"lost_frames": lost, "exact": gap.exact},
            f'Lost {lost} frames of device "{gap.device}": {gap.cause}.',
        )

    def _rewind(self) -> int:
        """Move the cursors back to the first kept frame that is not written, and return it."""
        state, frame = self.state, self.state.plan.cursor
        for device in state.entry.firsts if state.entry else ():
            position = state.positions[device]
            if position.written < position.cursor:
                position.cursor = position.written
                frame = min(frame, self._primary.frame_of(self._rings[device], position.written))
        self._days.add_frames(frame, recorded=frame - state.plan.cursor)
        return frame
