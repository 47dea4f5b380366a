"""Move one recorder from one generation of the setup to the next.

If the reload does not affect the recorder's entries, the recorder only changes what it reads.
Otherwise it first finishes everything before the reload's frame under the old setup. Its state is
then rewritten, in one write of its checkpoint, and it continues from there under the new setup.
"""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from arfd.config import pattern
from arfd.config.edit import entry_form
from arfd.config.rig import RecorderConfig, Rig
from arfd.config.tuning import owner
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.record.decide.gate import GateState
from arfd.live.record.decide.planner import post_after_set
from arfd.live.record.decide.state import EventPosition, PlannerState, Position, RecorderState
from arfd.live.record.feeds import triggers


def first_state(run: Run, recorder: RecorderConfig) -> RecorderState:
    """Return the initial state of a recorder that begins with this generation."""
    setup, name = run.setup, recorder.name
    cursor = setup.first_frame(run.rig.primary(recorder))
    state = RecorderState(
        PlannerState(
            setup.running[name],
            setup.metadata[name],
            cursor,
            last_trigger=cursor,
            listened_to=cursor,
        ),
        setup.tuned,
        positions={},
        feeds={},
        commands=setup.offsets.get("commands", 0),
        generation=run.generation,
        messages=[(0, text) for text in setup.dropped],
    )
    _add_positions(state, run, recorder)
    _add_readers(state, run, recorder)
    return state


def _add_positions(state: RecorderState, run: Run, recorder: RecorderConfig) -> None:
    known, state.positions = state.positions, {}
    for device in run.rig.by_device(recorder.channels):
        frame = run.setup.first_frame(run.rig.devices[device])
        state.positions[device] = known.get(device) or Position(frame, frame, file_start=frame)


def _add_readers(state: RecorderState, run: Run, recorder: RecorderConfig) -> None:
    offsets = run.setup.offsets
    state.feeds = {
        part.name: state.feeds.get(part.name) or EventPosition(offsets.get(part.name, 0))
        for part in run.rig.detector_parts_of(recorder)
    }
    state.played = {
        name: state.played.get(name, offsets.get(run.rig.outputs[name].key, 0))
        for name in recorder.outputs
    }
    state.device_logs = {
        name: state.device_logs.get(name, offsets.get(name, 0))
        for device in run.rig.by_device(recorder.channels)
        for name in run.setup.device_logs(run.rig.devices[device])
    }


def _signals(run: Run, recorder: RecorderConfig) -> list[object]:
    channels = (run.rig.channels[name] for name in recorder.channels)
    return [(channel, run.ring(channel.device)) for channel in channels]


def _outputs(rig: Rig, recorder: RecorderConfig) -> set[str]:
    return {rig.outputs[name].key for name in recorder.outputs}


def _triggering(rig: Rig, recorder: RecorderConfig) -> set[tuple[str, str]]:
    return {
        (part.name, name)
        for part in rig.detector_parts()
        for name in rig.trigger_channels(recorder, part.detector.name)
        if any(channel.name == name for channel in part.channels)
    }


@dataclass
class RecorderReload:
    old: Run
    was: RecorderConfig
    new: Run

    @cached_property
    def recorder(self) -> RecorderConfig | None:
        """The recorder's new configuration, or None if the reload has removed the recorder."""
        return self.new.rig.recorders.get(self.was.name)

    @cached_property
    def splits(self) -> bool:
        now = self.recorder
        return now is None or entry_form(self.old.rig, self.was) != entry_form(self.new.rig, now)

    @cached_property
    def is_instant(self) -> bool:
        """Whether the reload can apply at once, without waiting for the reload's frame.

        It can if it splits no entry, removes none of the recorder's outputs, and leaves its
        triggers unchanged.
        """
        old, was, new, now = self.old.rig, self.was, self.new.rig, self.recorder
        if now is None or self.splits:
            return False
        keeps_outputs = _outputs(old, was) <= _outputs(new, now)
        return keeps_outputs and _triggering(old, was) == _triggering(new, now)

    @cached_property
    def keeps_frames(self) -> bool:
        """Whether the recorder keeps the same primary device, at the same sampling rate."""
        if self.recorder is None:
            return False
        before, after = self.old.rig.primary(self.was), self.new.rig.primary(self.recorder)
        return (before.name, before.rate) == (after.name, after.rate)

    def keeps_file(self, plan: PlannerState) -> bool:
        if (now := self.recorder) is None:
            return False
        metadata = self.new.setup.metadata[now.name]
        path = pattern.file_path(self.new.rig, now, metadata, plan.date, "HHMMSS")
        is_ours = self.old.writer_of(now.name) == self.new.writer_of(now.name)
        return is_ours and str(path) == plan.file

    def frame(self) -> int:
        """Return the frame at which the old setup ends.

        A device that is reopened is recorded to the end of its old ring.
        """
        old, new, primary = self.old, self.new, self.old.ring(self.old.rig.primary(self.was).name)
        later = new.rig.by_device(self.recorder.channels) if self.recorder else {}
        both = old.rig.by_device(self.was.channels).keys() & later.keys()
        closing = [old.ring(name) for name in both if old.ring(name) is not new.ring(name)]
        if not all(ring.ended for ring in closing):
            return NEVER
        ends = (primary.frame_of(ring, ring.head) for ring in closing)
        return max(ends, default=new.setup.frames.get(primary.device.name, 0))

    def rewrite(self, state: RecorderState) -> None:
        """Rewrite a recorder's state for the new setup, once it has finished with the old setup."""
        state.generation, now = self.new.generation, self.recorder
        if now is None:
            return
        frame = self.frame()
        kept = _outputs(self.new.rig, now)
        gone = {name for name in self.was.outputs if self.old.rig.outputs[name].key not in kept}
        state.played = {name: at for name, at in state.played.items() if name not in gone}
        for stimulus in state.plan.stimuli:
            if stimulus.played and stimulus.played.output in gone and stimulus.stop is None:
                stimulus.stop = max(frame, stimulus.start)
                stimulus.played = replace(
                    stimulus.played, stop=stimulus.stop, outcome="cut", exact=False
                )
        if self.splits:
            self._start_again(state, now, frame)
        else:
            stored = self.old.rig.tunable_of(self.was)
            state.tuned = self.new.setup.tuned | {
                key: values for key, values in state.tuned.items() if owner(key) in stored
            }
        _add_readers(state, self.new, now)

    def _start_again(self, state: RecorderState, now: RecorderConfig, frame: int) -> None:
        old, was, new, plan = self.old, self.was, self.new, state.plan
        rate = new.rig.primary(now).rate
        is_same_signal = _signals(old, was) == _signals(new, now)
        running, metadata = new.setup.running[now.name], new.setup.metadata[now.name]
        # An idle cursor lags, and may continue to, so that the next entry has its whole `pre`.
        # It must not lag if the metadata changes: the earlier frames may be another animal's.
        may_lag = is_same_signal and metadata == plan.metadata and (now.trigger or not running)
        self._pass_to(state, frame - (self._lag_frames(now) if may_lag else 0))
        if not is_same_signal:
            state.feeds = {}
        _add_positions(state, new, now)

        longer = round((now.post - was.post) * rate)
        if plan.post and now.mode == was.mode and self.keeps_frames:
            plan.post = post_after_set(plan.post, plan.metadata, metadata)
            plan.post.stop += longer
        else:
            plan.post = None
        if now.trigger == was.trigger and self.keeps_frames:
            for span in plan.gate.spans[-1:]:
                span.stop += longer
        else:
            plan.gate, plan.skipped, plan.quiet_frames = GateState(), [], 0
            for feed in state.feeds.values():
                feed.gated_to = 0
            for stimulus in plan.stimuli:
                stimulus.gated = False
        if not self.keeps_frames:
            plan.cursor = state.positions[new.rig.primary(now).name].cursor
            plan.closed, plan.last_trigger, state.names = [], plan.cursor, {}
            plan.listened_to = None if plan.listened_to is None else plan.cursor
            for stimulus in plan.stimuli:
                stimulus.start = plan.cursor - 1  # so that its next row says that it is cut
        plan.running, plan.metadata, plan.done, plan.date = running, metadata, False, ""
        state.tuned, state.tunings, state.last_began = new.setup.tuned, [], None

        links = {link.name for link in old.rig.sync_links_of(was)}
        synced = {k.other.device.name for k in new.rig.sync_links_of(now) if k.name in links}
        state.sync_tables = [table for table in state.sync_tables if table.device in synced]

    def _lag_frames(self, now: RecorderConfig) -> int:
        rig = self.new.rig
        devices = [rig.devices[name] for name in rig.by_device(now.channels)]
        return round(now.look_back_s * devices[0].rate) + triggers.late_frames(now, devices)

    def _pass_to(self, state: RecorderState, frame: int) -> None:
        """Skip forward to `frame`. The old setup kept none of the frames in between."""
        if frame <= state.plan.cursor:
            return
        state.plan.cursor, primary = frame, self.old.ring(self.old.rig.primary(self.was).name)
        for name, position in state.positions.items():
            ring = self.old.ring(name)
            there = min(ring.frame_of(primary, frame), ring.head if ring.ended else NEVER)
            position.cursor = position.written = max(there, position.cursor)
