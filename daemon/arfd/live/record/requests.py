"""The log of accepted requests, as one recorder takes it."""

from collections.abc import Callable, Iterator

import msgspec

from arfd.config.rig import RecorderConfig
from arfd.config.tuning import owner
from arfd.live.memory.messages import AcceptedRequest, Order
from arfd.live.memory.run import Run
from arfd.live.record.file import RecorderFile
from arfd.live.record.reload import RecorderReload

_REQUESTS = msgspec.msgpack.Decoder(AcceptedRequest)


def read_requests(run: Run, offset: int) -> Iterator[tuple[int, AcceptedRequest]]:
    """Yield the requests from `offset` on, each with the offset after it.

    Of those that the log has overwritten, only the ones that some recorder still needed are left.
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
        self._primary = run.ring(run.rig.primary(recorder).name)
        self._pre_frames = round(recorder.pre * self._primary.device.rate)
        self.reload: RecorderReload | None = None

    def read(self) -> RecorderReload | None:
        """Stops at a reload: what follows that is meant for the recorder as it will be."""
        state, run = self._file.state, self._run
        for after, accepted in () if self.reload else read_requests(run, state.commands):
            if accepted.generation > run.generation:
                self.reload = RecorderReload(run, self._recorder, run.at(accepted.generation))
                break
            state.commands = after
            self._note_tuning(accepted)
            if order := accepted.orders.get(self._recorder.name):
                self._check_in_time(order)
                self._take(order)
        return self.reload

    def _check_in_time(self, order: Order) -> None:
        plan = self._file.state.plan
        if order.metadata is not None and plan.entry and order.frame < plan.cursor:
            self._file.warn(
                f"The `{order.op}` at frame {order.frame} took effect only at frame {plan.cursor}, "
                "because the daemon was held up."
            )

    def _note_tuning(self, accepted: AcceptedRequest) -> None:
        state, rules, outputs = self._file.state, self._run.rig.rules, self._recorder.outputs
        for key, values in accepted.tuned.items():
            name, _, channel = key.partition(".")
            if part := next((p for p in self._parts if p.detector.name == name), None):
                later = (tuned[key] for _, tuned in reversed(state.tunings) if key in tuned)
                if values != next(later, state.tuned.get(key, {})):
                    ring = self._run.ring(part.device.name)
                    frame = self._primary.frame_of(ring, accepted.frames.get(part.name, 0))
                    state.tunings.append((frame, {key: values}))
                    where = f' on "{channel}"' if channel else ""
                    self._file.log(f'Detector "{name}" was tuned{where} to {values}.')
            elif key in rules and rules[key].output in outputs and not accepted.generation:
                self._file.log(f'Feedback "{name}" was tuned to {values}.')
        if accepted.generation:  # which lists no channel that has lost its own settings
            own = {key for _, tuned in state.tunings for key in tuned} | state.tuned.keys()
            if gone := [key for key in own if key != owner(key) and key not in accepted.tuned]:
                frame = self._run.setup.first_frame(self._primary.device)
                state.tunings.append((frame, {key: {} for key in gone}))

    def tune_to(self, start: int) -> None:
        """An entry that begins there is labelled with the settings in force after its `pre`."""
        state = self._file.state
        while state.tunings and state.tunings[0][0] <= start + self._pre_frames:
            state.tuned = state.tuned | state.tunings.pop(0)[1]
