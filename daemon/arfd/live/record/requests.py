"""Read the log of accepted requests for one recorder."""

from collections.abc import Callable, Container, Iterator

import msgspec

from arfd.config.calendar import minute_at
from arfd.config.rig import RecorderConfig
from arfd.config.tuning import Tuned, Values, owner
from arfd.live.memory.messages import AcceptedRequest, Order
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.record.checkpoint import Checkpoint
from arfd.live.record.feeds.events import patience_frames
from arfd.live.record.file import RecorderFile
from arfd.live.record.reload import RecorderReload

_REQUESTS = msgspec.msgpack.Decoder(AcceptedRequest)


def read_requests(run: Run, offset: int) -> Iterator[tuple[int, AcceptedRequest]]:
    """Yield the requests from `offset` on, each with the offset after it.

    A request that the log has overwritten is available only if some recorder still needed it.
    """
    message_log = run.requests
    if offset < message_log.end - message_log.kept_bytes:
        oldest = message_log.oldest(message_log.kept_bytes)
        for after, message in run.held_requests.get() or ():
            if offset < after <= oldest:
                yield after, _REQUESTS.decode(message)
        offset = oldest
    for after, message in message_log.read(offset):
        yield after, _REQUESTS.decode(message)


class RequestReader:
    def __init__(
        self, run: Run, recorder: RecorderConfig, file: RecorderFile, take: Callable[[Order], None]
    ) -> None:
        self._run, self._recorder, self._file, self._take = run, recorder, file, take
        self._parts = run.rig.detector_parts_of(recorder)
        self._tunable = run.rig.tunable_of(recorder)
        self._primary = run.ring(run.rig.primary(recorder).name)
        self._pre_frames = round(recorder.pre * self._primary.device.rate)
        self.reload: RecorderReload | None = None
        self.held_at = NEVER  # the frame of an order that waits for its file

    def read(self) -> RecorderReload | None:
        """Pass new orders to the planner, and return the reload that has been reached, if any.

        Reading stops at a reload, because later requests are meant for the reloaded recorder.
        """
        state, run, self.held_at = self._file.state, self._run, NEVER
        for after, accepted in () if self.reload else read_requests(run, state.commands):
            if accepted.generation > run.generation:
                self.reload = RecorderReload(run, self._recorder, run.at(accepted.generation))
                break
            order = accepted.orders.get(self._recorder.name)
            if order and self._must_wait(accepted, order):
                self.held_at = order.frame
                break
            state.commands = after
            self._note_tuning(accepted)
            if order:
                self._check_in_time(order)
                self._take(order)
        return self.reload

    def _must_wait(self, accepted: AcceptedRequest, order: Order) -> bool:
        """Return whether an order leads to a file that another recorder is about to close."""
        state, ring, own = self._file.state, self._primary, self._recorder
        changes = accepted.recorders.get(own.name)
        if order.metadata is None or not (changes and changes.running):
            return False
        # The planner has no date until its first turn under a setup, and requests are read first.
        date = state.plan.date or minute_at(ring.utc_at(state.plan.cursor), None).date
        path = self._file.path_of(order.metadata, date)
        has_time = ring.head - order.frame < patience_frames(own, ring.device) / 2
        if path == state.wanted or ring.ended or not (has_time and ring.device.paced):
            return False
        others = (each for each in self._run.rig.recorders.values() if each.name != own.name)
        return any(Checkpoint(self._run, each).last_known().wanted == path for each in others)

    def _check_in_time(self, order: Order) -> None:
        plan = self._file.state.plan
        if order.metadata is not None and plan.entry and order.frame < plan.cursor:
            self._file.warn(
                f"The `{order.op}` at frame {order.frame} took effect only at frame {plan.cursor}, "
                "because the daemon was held up."
            )

    def _note_tuning(self, accepted: AcceptedRequest) -> None:
        state, rules = self._file.state, self._run.rig.rules
        for key, values in accepted.tuned.items():
            later = (tuned[key] for _, tuned in reversed(state.tunings) if key in tuned)
            if owner(key) in self._tunable and values != next(later, state.tuned.get(key, {})):
                state.tunings.append((self._frame_of(accepted, owner(key)), {key: values}))
                if not (key in rules and accepted.generation):
                    self._file.log(self._line(key, "was tuned", values))
        if accepted.generation and state.path:
            self._log_overrides(accepted.tuned)
        if accepted.generation:  # a reload omits the channels that have lost their own settings
            own = {key for _, tuned in state.tunings for key in tuned} | state.tuned.keys()
            if gone := [key for key in own if key != owner(key) and key not in accepted.tuned]:
                frame = self._run.setup.first_frame(self._primary.device)
                state.tunings.append((frame, {key: {} for key in gone}))

    def _frame_of(self, accepted: AcceptedRequest, name: str) -> int:
        """Return the primary device's frame at which a detector or a rule is tuned."""
        rig = self._run.rig
        if name in rig.rules:
            part = rig.part_of(rig.rules[name])
            frame = accepted.frames.get(name, accepted.frames.get(part.name, 0))
        else:
            part = next(each for each in self._parts if each.detector.name == name)
            frame = accepted.frames.get(part.name, 0)
        return self._primary.frame_of(self._run.ring(part.device.name), frame)

    def _line(self, key: str, verb: str, values: Values) -> str:
        name, _, channel = key.partition(".")
        what = "Feedback" if name in self._run.rig.rules else "Detector"
        where = f' on "{channel}"' if channel else ""
        return f'{what} "{name}" {verb}{where} to {values}.'

    def _log_overrides(self, tuned: Tuned) -> None:
        """Log the settings that differ from the configuration, which is already in the log."""
        configured = self._run.rig.tunable
        for key, values in tuned.items():
            if owner(key) in self._tunable and values != configured.get(key, {}):
                self._file.log(self._line(key, "is tuned", values))

    def log_tuned(self, logged: Container[str]) -> None:
        """Log in a new file what `tune` has changed or will soon change, except `logged` lines."""
        state = self._file.state
        self._log_overrides(state.tuned)
        for frame, tuned in state.tunings:
            for key, values in tuned.items():
                line = self._line(key, "was tuned", values)
                if owner(key) in self._tunable and line not in logged:
                    self._file.log(line, self._primary.utc_at(frame))

    def tune_to(self, start: int) -> None:
        """Apply the tunings that are due for an entry that begins at the frame `start`.

        An entry is labelled with the settings that apply at the end of its `pre`.
        """
        state = self._file.state
        while state.tunings and state.tunings[0][0] <= start + self._pre_frames:
            state.tuned = state.tuned | state.tunings.pop(0)[1]
