"""One run's folder in shared memory: its plan, rings, tapes and checkpoints."""

import io
import os
import shutil
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from arfd.detect.events import found_dtype
from arfd.detect.settings import Settings, parse_settings
from arfd.errors import ArfdError
from arfd.rig import Rig, Watch
from arfd.shared.messages import Notice
from arfd.shared.ring import NEVER, Ring
from arfd.shared.tape import Tape

T = TypeVar("T")

FORMAT = 1
_COMMAND_BYTES = 8 << 20
_BOARD_BYTES = 1 << 20
_EVENTS_A_SECOND = 100  # on each channel, for a whole ring's length


class Plan(msgspec.Struct, frozen=True):
    uuid: str
    rig: Rig
    seconds: float | None
    metadata: dict[str, dict[str, str]]  # these three: as they stood when the run began
    running: dict[str, bool]
    tuned: dict[str, dict[str, Any]]
    log: list[str] = []
    format: int = FORMAT


class _Format(msgspec.Struct):
    format: int


class Bell:
    """Wakes the detect process. Ringing never blocks."""

    def __init__(self, path: Path) -> None:
        self._file = io.FileIO(os.open(path, os.O_RDWR | os.O_NONBLOCK), "r+")

    def fileno(self) -> int:
        return self._file.fileno()

    def ring(self) -> None:
        self._file.write(b"\0")

    def clear(self) -> None:
        self._file.read(65536)

    def __del__(self) -> None:
        self._file.close()


def settings_of(watch: Watch, values: dict[str, Any]) -> Settings:
    return parse_settings(watch.detector.kind, values, watch.device.rate)


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        data = (folder / "plan").read_bytes()
        if msgspec.msgpack.decode(data, type=_Format).format != FORMAT:
            raise ArfdError(f"{folder} holds samples of a newer arfd. Recover them with that one.")
        self.plan = msgspec.msgpack.decode(data, type=Plan)
        self.rig = self.plan.rig
        self._rings: dict[str, Ring] = {}
        self._tapes: dict[str, Tape] = {}

    @classmethod
    def create(cls, folder: Path, plan: Plan) -> Self:
        folder.mkdir(mode=0o700)
        rig = plan.rig
        try:
            for device in rig.devices.values():
                Ring.create(folder / f"{device.name}.ring", device)
                Tape.create(folder / f"capture.{device.name}.board", _BOARD_BYTES // 16)
            for watch in rig.watches():
                row = found_dtype(settings_of(watch, watch.detector.settings), watch.device.rate)
                rows = _EVENTS_A_SECOND * len(watch.channels) * watch.device.ring_s
                Tape.create(folder / f"{watch.name}.events", int(rows * row.itemsize) + (2 << 20))
            for name in ("writer", "detect", "supervisor"):
                Tape.create(folder / f"{name}.board", _BOARD_BYTES)
            for name in ("writer", "supervisor"):
                Tape.create(folder / f"{name}.notices", _BOARD_BYTES // 4)
            Tape.create(folder / "commands", _COMMAND_BYTES)
            os.mkfifo(folder / "bell", 0o600)
            _replace(folder / "plan", msgspec.msgpack.encode(plan))
        except BaseException:
            shutil.rmtree(folder)
            raise
        return cls(folder)

    def remove(self) -> None:
        # The plan goes first: a folder without one holds nothing to recover.
        (self.folder / "plan").unlink()
        shutil.rmtree(self.folder)

    def ring(self, device: str) -> Ring:
        if device not in self._rings:
            found, seconds = self.rig.devices[device], self.plan.seconds
            limit = NEVER if seconds is None else min(max(round(seconds * found.rate), 1), NEVER)
            self._rings[device] = Ring(self.folder / f"{device}.ring", found, limit)
        return self._rings[device]

    @cached_property
    def rings(self) -> list[Ring]:
        return [self.ring(name) for name in self.rig.devices]

    @cached_property
    def watches(self) -> list[Watch]:
        return self.rig.watches()

    def _tape(self, name: str) -> Tape:
        if name not in self._tapes:
            self._tapes[name] = Tape(self.folder / name)
        return self._tapes[name]

    @property
    def commands(self) -> Tape:
        return self._tape("commands")

    def events(self, watch: Watch) -> Tape:
        """Batches. The tape's value is the frame up to which the detector has settled."""
        return self._tape(f"{watch.name}.events")

    def board(self, process: str) -> Tape:
        """A process's status. The tape's value is its heartbeat."""
        return self._tape(f"{process}.board")

    def beat(self, process: str) -> None:
        self.board(process).value += 1

    def post(self, process: str, status: msgspec.Struct) -> None:
        self.board(process).append(msgspec.msgpack.encode(status))

    def status(self, process: str, kind: type[T]) -> T | None:
        last = self.board(process).last()
        return None if last is None else msgspec.msgpack.decode(last, type=kind)

    def notices(self, process: str) -> Tape:
        return self._tape(f"{process}.notices")

    def notify(self, process: str, topic: str, body: dict[str, Any]) -> None:
        self.notices(process).append(msgspec.msgpack.encode(Notice(topic, body)))
        self.bell.ring()

    @cached_property
    def bell(self) -> Bell:
        return Bell(self.folder / "bell")

    def save(self, name: str, value: object) -> None:
        _replace(self.folder / name, msgspec.msgpack.encode(value))

    def load(self, name: str, kind: type[T]) -> T | None:
        with suppress(FileNotFoundError):
            return msgspec.msgpack.decode((self.folder / name).read_bytes(), type=kind)
        return None


def _replace(path: Path, data: bytes) -> None:
    draft = f"{path}.new"
    fd = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    with os.fdopen(fd, "wb") as file:
        file.write(data)
    os.replace(draft, path)  # noqa: PTH105
