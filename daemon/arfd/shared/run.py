"""One run's folder in shared memory: its plan, rings, tapes and checkpoints."""

import io
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from arfd.detect.events import found_dtype
from arfd.detect.settings import Settings, parse_settings
from arfd.errors import ArfdError
from arfd.folders import private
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
    state_file: str | None = None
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


def _tape_sizes(rig: Rig) -> dict[str, int]:
    sizes = {"commands": _COMMAND_BYTES}
    sizes |= {f"{name}.board": _BOARD_BYTES for name in ("writer", "detect", "supervisor")}
    sizes |= {f"{name}.notices": _BOARD_BYTES // 4 for name in ("writer", "supervisor")}
    sizes |= {f"capture.{name}.board": _BOARD_BYTES // 16 for name in rig.devices}
    for watch in rig.watches():
        row = found_dtype(settings_of(watch, watch.detector.settings), watch.device.rate)
        rows = _EVENTS_A_SECOND * len(watch.channels) * watch.device.ring_s
        sizes[f"{watch.name}.events"] = int(rows * row.itemsize) + (2 << 20)
    return sizes


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        data = (folder / "plan").read_bytes()
        if msgspec.msgpack.decode(data, type=_Format).format != FORMAT:
            raise ArfdError(f"{folder} holds samples of a newer arfd. Recover them with that one.")
        self.plan = msgspec.msgpack.decode(data, type=Plan)
        self.rig = self.plan.rig
        self.watches = self.rig.watches()
        # Everything is mapped now, so that it stays usable if the folder is deleted.
        self._rings = {name: self._open_ring(name) for name in self.rig.devices}
        self.rings = list(self._rings.values())
        self._tapes = {name: Tape(folder / name) for name in _tape_sizes(self.rig)}
        self.bell = Bell(folder / "bell")

    @classmethod
    def create(cls, folder: Path, plan: Plan) -> Self:
        folder.mkdir(mode=0o700)
        rig = plan.rig
        try:
            for device in rig.devices.values():
                Ring.create(folder / f"{device.name}.ring", device)
            for name, size in _tape_sizes(rig).items():
                Tape.create(folder / name, size)
            os.mkfifo(folder / "bell", 0o600)
            _replace(folder / "plan", msgspec.msgpack.encode(plan))
        except BaseException:
            shutil.rmtree(folder)
            raise
        return cls(folder)

    @property
    def is_deleted(self) -> bool:
        """logind does that to a user's shared memory when the user logs out."""
        return not (self.folder / "plan").exists()

    def remove(self) -> None:
        # The plan goes first: a folder without one holds nothing to recover.
        (self.folder / "plan").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _open_ring(self, name: str) -> Ring:
        device, seconds = self.rig.devices[name], self.plan.seconds
        limit = NEVER if seconds is None else max(round(min(seconds * device.rate, NEVER)), 1)
        return Ring(self.folder / f"{name}.ring", device, limit)

    def ring(self, device: str) -> Ring:
        return self._rings[device]

    @property
    def commands(self) -> Tape:
        return self._tapes["commands"]

    def events(self, watch: Watch) -> Tape:
        """Batches. The tape's value is the frame up to which the detector has settled."""
        return self._tapes[f"{watch.name}.events"]

    def board(self, process: str) -> Tape:
        """A process's status. The tape's value is its heartbeat."""
        return self._tapes[f"{process}.board"]

    def beat(self, process: str) -> None:
        self.board(process).value += 1

    def post(self, process: str, status: msgspec.Struct) -> None:
        self.board(process).append(msgspec.msgpack.encode(status))

    def status(self, process: str, kind: type[T]) -> T | None:
        last = self.board(process).last()
        return None if last is None else msgspec.msgpack.decode(last, type=kind)

    def notices(self, process: str) -> Tape:
        return self._tapes[f"{process}.notices"]

    def notify(self, process: str, topic: str, body: dict[str, Any]) -> None:
        self.notices(process).append(msgspec.msgpack.encode(Notice(topic, body)))
        self.bell.ring()

    @property
    def recorder_at_work(self) -> int:
        """The number, from 1, of the recorder that the writer is busy with; else 0."""
        return self.notices("writer").value

    @recorder_at_work.setter
    def recorder_at_work(self, number: int) -> None:
        self.notices("writer").value = number

    def save(self, name: str, value: object) -> None:
        data = msgspec.msgpack.encode(value)
        try:
            _replace(self.folder / name, data)
        except FileNotFoundError:  # deleted: make it again, for long enough to stop cleanly
            private(self.folder.parent)
            private(self.folder)
            _replace(self.folder / name, data)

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
