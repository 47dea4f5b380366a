"""One run's folder in shared memory: its setup, rings, message logs and checkpoints."""

import io
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar
from weakref import WeakValueDictionary

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DetectorPart, DeviceConfig, RecorderConfig, RuleConfig, SyncLink
from arfd.errors import ArfdError
from arfd.live.memory.clock import ClockDoubt, steady_ns
from arfd.live.memory.floors import Floors
from arfd.live.memory.mapped import Mapped, create
from arfd.live.memory.message_log import FrameLog, LogNumber, MessageLog
from arfd.live.memory.messages import Announcement, SavedCheckpoint, TuningState
from arfd.live.memory.playback import DayPlays, OutputLogs, numbers_by_name
from arfd.live.memory.ring import NEVER, Ring
from arfd.live.memory.saved_value import Cell, SavedValue
from arfd.live.memory.setup import FORMAT, RunSetup, markers_log, notes_log, setup_file, sounds_file

T = TypeVar("T")


class _SetupFormat(msgspec.Struct):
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


def write_sounds(path: Path, sounds: Sequence[NDArray[np.float32]]) -> None:
    create(path, sum(each.nbytes for each in sounds))
    with path.open("r+b") as file:
        file.writelines(each.data for each in sounds)


def make_files(folder: Path, setup: RunSetup) -> None:
    """Create the setup's rings, logs and saved values, except those that already exist."""
    watched = {part.device.name for part in setup.rig.detector_parts()}
    for device in setup.rig.devices.values():
        if not (path := folder / f"{device.key}.ring").exists():
            Ring.create(path, device)
            Ring(path, device).detect_needs(0 if device.name in watched else NEVER)
    for name, size in setup.log_sizes().items():
        if not (folder / name).exists():
            MessageLog.create(folder / name, size)
    for name, size in setup.cell_sizes().items():
        SavedValue(folder / f"{name}.cell", size)


def write_setup(folder: Path, setup: RunSetup) -> None:
    (folder / "draft").touch(0o600)
    (folder / "draft").write_bytes(msgspec.msgpack.encode(setup))
    (folder / "draft").rename(folder / setup_file(setup.generation))


class Run:
    """A run's folder, as seen by one generation of the setup (by default the newest).

    A file is opened when it is first needed, and closed with the last `Run` that has used it.
    """

    def __init__(
        self, folder: Path, generation: int | None = None, sibling: "Run | None" = None
    ) -> None:
        self.folder = folder
        self._files: dict[str, Any] = {}
        self._shared: WeakValueDictionary[int, Any] = (
            sibling._shared if sibling else WeakValueDictionary()
        )
        if not sibling:
            first = (folder / "plan").read_bytes()
            if msgspec.msgpack.decode(first, type=_SetupFormat).format > FORMAT:
                raise ArfdError(
                    f"{folder} holds samples of a newer arfd. Recover them with that version."
                )
        self.generation = self.newest_generation.get() if generation is None else generation
        data = (folder / setup_file(self.generation)).read_bytes()
        self.setup = msgspec.msgpack.decode(data, type=RunSetup)
        self.rig = self.setup.rig
        self.detector_parts, self.writers = self.rig.detector_parts(), self.setup.writers
        self.sync_links = self.rig.sync_links()

    def at(self, generation: int) -> "Run":
        """Return this run at another generation. The two share the object for each common file."""
        return Run(self.folder, generation, self)

    @classmethod
    def create(
        cls, folder: Path, setup: RunSetup, sounds: Sequence[NDArray[np.float32]] = ()
    ) -> Self:
        folder.mkdir(mode=0o700)
        try:
            make_files(folder, setup)
            if setup.rig.outputs:
                write_sounds(folder / sounds_file(setup.library), sounds)
            os.mkfifo(folder / "bell", 0o600)
            write_setup(folder, setup)
            return cls(folder)
        except BaseException:
            shutil.rmtree(folder)
            raise

    def _open(self, name: str, opener: Callable[[Path], T]) -> T:
        if name not in self._files:
            path = self.folder / name
            inode = path.stat().st_ino  # a name can be reused for another file
            self._files[name] = self._shared[inode] = self._shared.get(inode) or opener(path)
        found: T = self._files[name]
        return found

    def _log(self, name: str) -> FrameLog:
        """Return the log of that name, opening it if necessary.

        Each log is opened once, and always as a `FrameLog`. The public methods' return types say
        which kind it really is.
        """
        return self._open(name, FrameLog)

    def _saved(self, name: str) -> SavedValue:
        if (file := f"{name}.cell") not in self._files:
            size = self.setup.cell_sizes()[name]
            if not (self.folder / file).exists():  # a run of an earlier format lacks some
                SavedValue(self.folder / file, size)
            return self._open(file, lambda path: SavedValue(path, size))
        found: SavedValue = self._files[file]
        return found

    def _cell(self, name: str, kind: type[T]) -> Cell[T]:
        return Cell(self._saved(name), kind, self.folder / name if self.setup.format == 1 else None)

    def open_all(self) -> None:
        """Open all of the run's files now, so that they stay usable if the folder is deleted."""
        _ = self.wakeup, self.rings
        for name in self.setup.log_sizes():
            self._log(name)
        for name in self.setup.cell_sizes():
            self._saved(name)
        if self.rig.outputs:
            self.sound_samples()

    @cached_property
    def wakeup(self) -> Wakeup:
        return self._open("bell", Wakeup)

    @property
    def is_deleted(self) -> bool:
        """Whether the run's folder has been deleted, as logind does when its user logs out."""
        return not (self.folder / "plan").exists()

    @property
    def has_stopped(self) -> bool:
        """Whether all devices have stopped for good, so that a reader loses nothing by waiting."""
        if not all(ring.ended for ring in self.rings):
            return False
        return self.newest_generation.get() == self.generation or bool(self.draining.get())

    @property
    def is_stored(self) -> bool:
        return all(self.written(name).get() for name in self.writers)

    def remove(self) -> None:
        # The setup goes first: a folder without one holds nothing to recover.
        (self.folder / "plan").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def ring(self, device: str) -> Ring:
        config = self.rig.devices[device]
        ring = self._open(f"{config.key}.ring", lambda path: Ring(path, config))
        if config.ring_frames > ring.device.ring_frames:
            ring.device = config
        return ring

    @cached_property
    def rings(self) -> list[Ring]:
        return [self.ring(name) for name in self.rig.devices]

    @cached_property
    def requests(self) -> MessageLog:
        """The log of accepted requests."""
        return self._log("commands")

    def events(self, part: DetectorPart) -> FrameLog:
        """Return the log of a detector's batches of events."""
        return self._log(f"{part.name}.events")

    def sync_log(self, link: SyncLink) -> FrameLog:
        """Return the log of a sync link's reports. Its frames are the reference device's."""
        return self._log(link.name)

    def device_notes(self, device: DeviceConfig) -> MessageLog | None:
        return self._device_log(device, notes_log(device))

    def markers(self, device: DeviceConfig) -> MessageLog | None:
        return self._device_log(device, markers_log(device))

    def _device_log(self, device: DeviceConfig, name: str) -> MessageLog | None:
        return self._log(name) if name in self.setup.device_logs(device) else None

    def output_logs(self, output: str) -> OutputLogs:
        key = self.rig.outputs[output].key
        return OutputLogs(*(self._log(f"{key}.{log}") for log in OutputLogs._fields))

    @cached_property
    def sound_numbers(self) -> dict[str, dict[str, int]]:
        """The number of each sound, by output and then by the sound's name."""
        return {output: numbers_by_name(sounds) for output, sounds in self.setup.sounds.items()}

    def sound_samples(self, prefault: bool = False) -> NDArray[np.float32]:
        """Return the samples of all the sounds, end to end."""
        sounds = self._open(sounds_file(self.setup.library), lambda path: Mapped(path, 0))
        if prefault:
            sounds.prefault()
        return np.frombuffer(sounds.body, np.float32)

    def status_log(self, process: str) -> MessageLog:
        return self._log(f"{process}.board")

    def beat(self, process: str) -> None:
        heartbeat = self.heartbeat(process)
        heartbeat.set(heartbeat.get() + 1)

    def post(self, process: str, status: msgspec.Struct) -> None:
        self.status_log(process).append(msgspec.msgpack.encode(status))

    def status(self, process: str, kind: type[T]) -> T | None:
        last = self.status_log(process).last()
        return None if last is None else msgspec.msgpack.decode(last, type=kind)

    def announcements(self, process: str) -> MessageLog:
        return self._log(f"{process}.notices")

    def announce(self, process: str, topic: str, body: dict[str, Any]) -> None:
        self.announcements(process).append(msgspec.msgpack.encode(Announcement(topic, body)))
        self.wakeup.send()

    def writer_of(self, recorder: str) -> str:
        return next(name for name, recorders in self.writers.items() if recorder in recorders)

    @property
    def replay_writer(self) -> str:
        """The writer that has the recorders of all replays that run as fast as possible.

        Those replays wait for this writer.
        """
        replayed = (r.name for r in self.rig.recorders.values() if not self.rig.primary(r).paced)
        return next(map(self.writer_of, replayed), "writer")

    # The numbers in the logs' headers

    @cached_property
    def newest_generation(self) -> LogNumber:
        return LogNumber(self.requests)

    @cached_property
    def oldest_generation(self) -> LogNumber:
        """The first generation that is still in use."""
        return LogNumber(self.status_log("supervisor"))

    @contextmanager
    def placing_request(self) -> Iterator[None]:
        """Signal, during the block, that a request is getting its frame and is not yet logged."""
        since_ns = LogNumber(self.announcements("supervisor"))
        since_ns.set(steady_ns())
        try:
            yield
        finally:
            since_ns.set(0)

    def await_placed_request(self) -> None:
        """Wait up to a second for a request that is being placed, so no recorder passes it."""
        since_ns = LogNumber(self.announcements("supervisor"))
        began_ns = since_ns.get()
        while began_ns and since_ns.get() == began_ns and steady_ns() - began_ns < 1e9:
            time.sleep(0.001)

    def heartbeat(self, worker: str) -> LogNumber:
        """Return the count that rises for as long as a worker makes progress."""
        return LogNumber(self.status_log(worker))

    def recorder_at_work(self, writer: str) -> LogNumber:
        """Return the number of the recorder that a writer is busy with. It is 0 for none."""
        return LogNumber(self.announcements(writer))

    # The saved values

    @property
    def finished(self) -> Cell[bool]:
        """Whether every writer has ended, so that the detect process may end too."""
        return self._cell("finished", bool)

    @property
    def draining(self) -> Cell[bool]:
        """Whether the run has died, and its processes only store what is left in its rings."""
        return self._cell("draining", bool)

    @property
    def is_overtaken(self) -> Cell[bool]:
        """Whether a later run began before this dead run was stored, and may be using any file."""
        return self._cell("overtaken", bool)

    @property
    def merged(self) -> Cell[bool]:
        """Whether the changes made by this dead run's requests are now in the saved state."""
        return self._cell("merged", bool)

    @property
    def rescue_folder(self) -> Cell[str]:
        """The folder that `arfd recover --to` has named."""
        return self._cell("rescue", str)

    @property
    def publisher_offsets(self) -> Cell[dict[str, int]]:
        """The offset at which to resume each log of announcements.

        It is set once the detect process may publish.
        """
        return self._cell("publisher", dict[str, int])

    @property
    def tuning(self) -> Cell[TuningState]:
        return self._cell("tuned", TuningState)

    @property
    def held_requests(self) -> Cell[list[tuple[int, bytes]]]:
        """Copies of the requests that the log may overwrite before a recorder has read them.

        Each copy is paired with the offset that follows it on the log.
        """
        return self._cell("held", list[tuple[int, bytes]])

    @property
    def history(self) -> Cell[bytes]:
        """The supervisor's copy of the rig's history, in case its disk is full at a crash."""
        return self._cell("history", bytes)

    @property
    def floors(self) -> Cell[Floors]:
        """The microphones' noise floors, as the process that publishes has learned them."""
        return self._cell("floors", Floors)

    @property
    def plays(self) -> Cell[list[DayPlays]]:
        """How often each feedback rule has played today, also in earlier runs."""
        return self._cell("plays", list[DayPlays])

    def plays_of(self, rule: RuleConfig) -> DayPlays:
        """Return a rule's latest count of plays.

        Replays and simulations are counted separately, so they never use up the animal's real
        quota.
        """
        device = self.rig.devices[self.rig.outputs[rule.output].device]
        source = "" if device.has_own_clock else device.kind
        source = self.setup.uuid if device.replayed_entries else source  # each counts from zero
        saved = (each for each in self.plays.get() or () if each.key == (rule.name, source))
        return next(saved, DayPlays(rule.name, source))

    @property
    def clock_doubt(self) -> Cell[ClockDoubt]:
        """The `ClockDoubt`, which is set only if the run began before the clock was set."""
        return self._cell("clock", ClockDoubt)

    def hung(self, writer: str) -> Cell[bool]:
        """Return the flag that a writer's disk hangs and a reload has moved recorders off it."""
        return self._cell(f"{writer}.hung", bool)

    def abandoned(self, writer: str) -> Cell[list[str]]:
        """Return the list of files that a writer's recorders had to leave unfinished."""
        return self._cell(f"{writer}.abandoned", list[str])

    def shunned(self, writer: str) -> Cell[int]:
        """Return the number of the recorder whose file keeps crashing a writer."""
        return self._cell(f"{writer}.shun", int)

    def swept(self, writer: str) -> Cell[bool]:
        """Return the flag that a writer has looked for the unfinished files of earlier runs."""
        return self._cell(f"{writer}.swept", bool)

    def written(self, writer: str) -> Cell[bool]:
        """Return the flag that a writer has stored everything. It is set when the writer ends."""
        return self._cell(f"{writer}.written", bool)

    def checkpoint(self, recorder: RecorderConfig) -> Cell[SavedCheckpoint]:
        return self._cell(f"{recorder.key}.checkpoint", SavedCheckpoint)
