"""One run's folder in shared memory: its plan, rings, message logs and checkpoints."""

import io
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DetectorPart, Rig, SyncLink
from arfd.detectors.kinds import parse_settings
from arfd.detectors.settings import Settings
from arfd.errors import ArfdError, UsageError
from arfd.live.memory.mapped import Mapped, create
from arfd.live.memory.message_log import MessageLog
from arfd.live.memory.messages import Notice
from arfd.live.memory.playback import OutputLogs, Sound
from arfd.live.memory.ring import NEVER, Ring
from arfd.live.memory.saved_value import SavedValue

T = TypeVar("T")

FORMAT = 2
_COMMAND_BYTES = 8 << 20
_STATUS_BYTES = 1 << 20
_PLAYBACK_BYTES = 3 << 20
_SYNC_BYTES = 2 << 20
_CHECKPOINT_BYTES = 128 << 10  # a larger one needs the file system to have room
_EVENTS_A_SECOND = 100  # on each channel, for a whole ring's length


class RunPlan(msgspec.Struct, frozen=True):
    uuid: str
    rig: Rig
    seconds: float | None
    metadata: dict[str, dict[str, str]]  # these three: as they stood when the run began
    running: dict[str, bool]
    tuned: dict[str, dict[str, Any]]
    state_file: str | None = None
    log: list[str] = []
    disks: list[list[str]] = []  # the recorders, by file system
    mount_points: list[str] = []  # nothing is written under one of these unless it is mounted
    sounds: dict[str, list[Sound]] = {}  # by output
    format: int = FORMAT

    @property
    def writers(self) -> dict[str, list[str]]:
        """Each one's recorders."""
        groups = enumerate(self.disks or [list(self.rig.recorders)], 1)
        return {"writer" + f".{number}" * (number > 1): names for number, names in groups}


class _Format(msgspec.Struct):
    format: int


class Wakeup:
    """Wakes the process that publishes. Sending never blocks."""

    def __init__(self, path: Path) -> None:
        self._file = io.FileIO(os.open(path, os.O_RDWR | os.O_NONBLOCK), "r+")

    def fileno(self) -> int:
        return self._file.fileno()

    def send(self) -> None:
        self._file.write(b"\0")

    def clear(self) -> None:
        self._file.read(65536)

    def __del__(self) -> None:
        self._file.close()


def settings_of(part: DetectorPart, values: dict[str, Any]) -> Settings:
    """Reads no file, so a request cannot name one."""

    def kept(name: str) -> bytes:
        if name not in part.detector.files:
            raise UsageError("cannot be set by a request. Edit the configuration, and restart.")
        return part.detector.files[name]

    return parse_settings(part.detector.kind, values, part.device.rate, kept)


def _value_sizes(plan: RunPlan) -> dict[str, int]:
    flags = (f"{name}.{flag}" for name in plan.writers for flag in ("shun", "swept", "written"))
    sizes = dict.fromkeys(("origin", "finished", "draining", "merged", "rescue", *flags), 4096)
    states = ("tuned", *(f"{name}.checkpoint" for name in plan.rig.recorders))
    return sizes | dict.fromkeys(states, _CHECKPOINT_BYTES)


def _log_sizes(plan: RunPlan) -> dict[str, int]:
    rig, writers = plan.rig, plan.writers
    sizes = {"commands": _COMMAND_BYTES}
    sizes |= {f"{name}.board": _STATUS_BYTES for name in (*writers, "detect", "supervisor")}
    sizes |= {f"{name}.notices": _STATUS_BYTES // 4 for name in (*writers, "supervisor")}
    sizes |= {f"capture.{name}.board": _STATUS_BYTES // 16 for name in rig.devices}
    if rig.outputs:
        sizes |= {"play.board": _STATUS_BYTES, "play.notices": _STATUS_BYTES // 4}
        sizes |= {
            f"{name}.{log}": _PLAYBACK_BYTES for name in rig.outputs for log in OutputLogs._fields
        }
    sizes |= {link.name: _SYNC_BYTES for link in rig.sync_links()}
    for part in rig.detector_parts():
        row = settings_of(part, part.detector.settings).found_dtype(part.device.rate)
        rows = _EVENTS_A_SECOND * len(part.channels) * part.device.ring_s
        sizes[f"{part.name}.events"] = int(rows * row.itemsize) + (2 << 20)
    return sizes


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        data = (folder / "plan").read_bytes()
        if msgspec.msgpack.decode(data, type=_Format).format > FORMAT:
            raise ArfdError(f"{folder} holds samples of a newer arfd. Recover them with that one.")
        self.plan = msgspec.msgpack.decode(data, type=RunPlan)
        self.rig = self.plan.rig
        self.detector_parts, self.writers = self.rig.detector_parts(), self.plan.writers
        self.sync_links = self.rig.sync_links()
        # Everything is mapped now, so that it stays usable if the folder is deleted.
        self._rings = {name: self._open_ring(name) for name in self.rig.devices}
        self.rings = list(self._rings.values())
        self._logs = {name: MessageLog(folder / name) for name in _log_sizes(self.plan)}
        self._values = {
            name: SavedValue(folder / f"{name}.cell", size)
            for name, size in _value_sizes(self.plan).items()
        }
        self.wakeup = Wakeup(folder / "bell")
        self._sounds = Mapped(folder / "sounds", 0) if self.rig.outputs else None

    @classmethod
    def create(
        cls, folder: Path, plan: RunPlan, sounds: Sequence[NDArray[np.float32]] = ()
    ) -> Self:
        folder.mkdir(mode=0o700)
        rig = plan.rig
        try:
            for device in rig.devices.values():
                Ring.create(path := folder / f"{device.name}.ring", device)
                if not rig.detectors:
                    Ring(path, device).detect_needs(NEVER)
            for name, size in _log_sizes(plan).items():
                MessageLog.create(folder / name, size)
            if rig.outputs:
                create(folder / "sounds", sum(each.nbytes for each in sounds))
                with (folder / "sounds").open("r+b") as file:
                    file.writelines(each.data for each in sounds)
            os.mkfifo(folder / "bell", 0o600)
            (folder / "draft").touch(0o600)
            (folder / "draft").write_bytes(msgspec.msgpack.encode(plan))
            (folder / "draft").rename(folder / "plan")
            return cls(folder)
        except BaseException:
            shutil.rmtree(folder)
            raise

    @property
    def is_deleted(self) -> bool:
        """logind does that to a user's shared memory when the user logs out."""
        return not (self.folder / "plan").exists()

    @property
    def is_stored(self) -> bool:
        return all(self.load(f"{name}.written", bool) for name in self.writers)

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
    def commands(self) -> MessageLog:
        return self._logs["commands"]

    def events(self, part: DetectorPart) -> MessageLog:
        """Batches. The log's value is the frame up to which the detector has settled."""
        return self._logs[f"{part.name}.events"]

    def sync_log(self, link: SyncLink) -> MessageLog:
        """Reports. The log's value is the reference's frame up to which pulses were looked at."""
        return self._logs[link.name]

    def output_logs(self, output: str) -> OutputLogs:
        return OutputLogs(*(self._logs[f"{output}.{log}"] for log in OutputLogs._fields))

    def sound_samples(self) -> NDArray[np.float32]:
        """Of all the sounds, end to end."""
        assert self._sounds
        self._sounds.prefault()
        return np.frombuffer(self._sounds.body, np.float32)

    def status_log(self, process: str) -> MessageLog:
        """A process's status. The log's value is its heartbeat."""
        return self._logs[f"{process}.board"]

    def beat(self, process: str) -> None:
        self.status_log(process).value += 1

    def post(self, process: str, status: msgspec.Struct) -> None:
        self.status_log(process).append(msgspec.msgpack.encode(status))

    def status(self, process: str, kind: type[T]) -> T | None:
        last = self.status_log(process).last()
        return None if last is None else msgspec.msgpack.decode(last, type=kind)

    def notices(self, process: str) -> MessageLog:
        return self._logs[f"{process}.notices"]

    def notify(self, process: str, topic: str, body: dict[str, Any]) -> None:
        self.notices(process).append(msgspec.msgpack.encode(Notice(topic, body)))
        self.wakeup.send()

    def writer_of(self, recorder: str) -> str:
        return next(name for name, recorders in self.writers.items() if recorder in recorders)

    @property
    def replay_writer(self) -> str:
        """The one for which flat-out replays wait. It has all of their recorders."""
        replayed = (r.name for r in self.rig.recorders.values() if not self.rig.primary(r).paced)
        return next(map(self.writer_of, replayed), "writer")

    def recorder_at_work(self, writer: str) -> int:
        """The number, from 1, of its recorder that a writer is busy with; else 0."""
        return self.notices(writer).value

    def set_recorder_at_work(self, writer: str, number: int) -> None:
        self.notices(writer).value = number

    def save(self, name: str, value: object) -> None:
        """Needs no room that was not reserved at the start."""
        self._values[name].write(msgspec.msgpack.encode(value))

    def load(self, name: str, kind: type[T]) -> T | None:
        data = self._values[name].read()
        if data is None and self.plan.format == 1:  # which had a plain file for each
            with suppress(FileNotFoundError):
                data = (self.folder / name).read_bytes()
        value = None if data is None else msgspec.msgpack.decode(data)
        return None if value is None else msgspec.convert(value, kind)
