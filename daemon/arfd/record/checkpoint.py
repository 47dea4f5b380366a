"""Keeping a recorder's state in step with its file, whenever the writer dies.

The state lives in shared memory and the samples on disk, and no one write covers both. So the new
state is first saved as pending, under a token that the commit puts in the file. Whoever comes next
reads the file's token to learn which of the two states is true.
"""

import secrets
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from arfd.arf import spec
from arfd.arf.reader import ArfReader
from arfd.arf.store import ArfFile
from arfd.errors import ArfdError
from arfd.record.state import FeedState, Lane, State
from arfd.rig import Recorder
from arfd.shared.run import Run


class _Saved(NamedTuple):
    committed: bytes
    pending: bytes | None


class Checkpoint:
    def __init__(self, run: Run, recorder: Recorder) -> None:
        self._run, self._name = run, f"{recorder.name}.checkpoint"
        plan, rig = run.plan, run.rig
        self._committed = msgspec.msgpack.encode(
            State(
                running=plan.running[recorder.name],
                metadata=plan.metadata[recorder.name],
                tuned=plan.tuned,
                lanes={device: Lane() for device in rig.by_device(recorder.channels)},
                feeds={watch.name: FeedState() for watch in rig.watches_of(recorder)},
            )
        )

    def load(self) -> State:
        committed, pending = self._run.load(self._name, _Saved) or (self._committed, None)
        self._committed = committed
        if pending is not None:
            state = msgspec.msgpack.decode(pending, type=State)
            with suppress(ArfdError), ArfReader(Path(state.path or "")) as arf:
                if arf.attrs.get(spec.COMMIT) == state.token:
                    self._committed = pending
            self._run.save(self._name, (self._committed, None))
        return msgspec.msgpack.decode(self._committed, type=State)

    def save(self, state: State) -> None:
        """For a state that has changed nothing in the file."""
        if (encoded := msgspec.msgpack.encode(state)) != self._committed:
            self._run.save(self._name, (encoded, None))
            self._committed = encoded

    def commit(self, state: State, arf: ArfFile) -> None:
        state.token = secrets.randbits(62)
        self._run.save(self._name, (self._committed, msgspec.msgpack.encode(state)))
        arf.commit(state.token)
        self.save(state)
