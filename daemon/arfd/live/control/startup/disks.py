"""Check the recorders' folders before a run. A disk may hang, so each check has a deadline."""

import errno
import os
import pickle
import resource
import select
import signal
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from arfd.arf.errors import NotArf
from arfd.config import pattern
from arfd.config.calendar import minute_at, time_of_day
from arfd.config.rig import RecorderConfig, Rig
from arfd.errors import ArfdError, UsageError
from arfd.support import mounts

_PASSING = (errno.ENOSPC, errno.EDQUOT, errno.EIO)  # the writer reports these, and keeps trying
_PATIENCE_S = 5.0


@dataclass
class Disks:
    recorders: dict[str, list[str]] = field(default_factory=dict)  # by mount point
    mount_points: list[str] = field(default_factory=list)  # those that recordings depend on
    absent: list[str] = field(default_factory=list)  # these two are sentences
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Finding:
    mount_point: str = ""
    absent: str = ""
    warning: str = ""
    refusal: str = ""


def first_path(rig: Rig, recorder: RecorderConfig, metadata: Mapping[str, str]) -> Path:
    now_ns = rig.primary(recorder).start_ns or time.time_ns()
    date = minute_at(now_ns, None).date
    return pattern.file_path(rig, recorder, metadata, date, time_of_day(now_ns))


def check(rig: Rig, metadata: dict[str, dict[str, str]], used_before: list[str]) -> Disks:
    """Check each recorder's folder, and group the recorders by disk.

    Raise for what only the user can fix. An absent disk is only listed in the result, for the
    caller to deal with.
    """
    expected = sorted({*used_before, *mounts.listed_but_absent()})
    looks = {
        name: _begin(partial(_look, rig, recorder, metadata[name], expected))
        for name, recorder in rig.recorders.items()
    }
    deadline = time.monotonic() + _PATIENCE_S
    findings = {name: _await(*look, deadline) for name, look in looks.items()}

    disks, replay_disk = Disks(), ""
    for name, found in findings.items():
        if found.refusal:
            raise UsageError(found.refusal)
        disk = found.mount_point or name
        if not rig.primary(rig.recorders[name]).paced:  # an unpaced replay waits for one writer
            disk = replay_disk = replay_disk or disk
        disks.recorders.setdefault(disk, []).append(name)
        disks.absent += [f'Recorder "{name}": {found.absent}'] * bool(found.absent)
        disks.warnings += [f'Recorder "{name}": {found.warning}'] * bool(found.warning)
    seen = {found.mount_point for found in findings.values()}
    disks.mount_points = sorted((seen | set(used_before) if "" in seen else seen) - {"", "/"})
    return disks


def _begin(look: Callable[[], Iterator[_Finding]]) -> tuple[int, int]:
    """Run `look` in a child process, and return its ID and the pipe that carries its findings.

    It needs its own process because HDF5 may crash, and a disk may block for ever.
    """
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.dup2(writing, 1)
            os.closerange(2, 1 << 16)  # the daemon's locks must not outlive it in here
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            for found in look():
                os.write(1, pickle.dumps(found))
        finally:
            os._exit(0)
    os.close(writing)
    return pid, reading


def _await(pid: int, reading: int, deadline: float) -> _Finding:
    """Return the last finding that the child process sent before the deadline."""
    found = _Finding(absent="its disk does not answer.")
    with os.fdopen(reading, "rb", buffering=0) as pipe:
        with suppress(EOFError):
            while select.select([pipe], [], [], max(deadline - time.monotonic(), 0))[0]:
                found = pickle.load(pipe)
            os.kill(pid, signal.SIGKILL)
            return found
        os.waitpid(pid, 0)
    return found


def _look(
    rig: Rig, recorder: RecorderConfig, metadata: dict[str, str], expected: list[str]
) -> Iterator[_Finding]:
    path = first_path(rig, recorder, metadata)
    found = _Finding(mounts.mount_point(path))
    if fault := mounts.remote_fault(Path(recorder.file)):  # a released rig must still start
        found.warning = f"it records to {path.parent}. {fault}"
    if missing := mounts.unmounted(path, expected):
        if not (Path(missing).is_dir() and any(Path(missing).iterdir())):
            yield _Finding(
                missing,
                f"{missing} is not mounted. Mount it, or name another `file`. To record on the "
                f"disk underneath, make the folder {path.parent} by hand.",
            )
            return
        found.warning = f"{missing} is not mounted, so it records on the disk underneath."
    yield _Finding(found.mount_point, "its disk does not answer.")
    if refusal := _folder_fault(path):
        # Metadata from `set` must not prevent a start: only a running daemon accepts a new `set`.
        was_set = metadata != recorder.metadata
        if was_set and not _folder_fault(pattern.fixed_folder(rig, recorder) / path.name):
            found.warning = refusal
        else:
            found.refusal = refusal
    elif "{date}" not in recorder.file and "{time}" not in recorder.file:
        yield found
        found.refusal = _target_fault(path)
    yield found


def _folder_fault(path: Path) -> str:
    folder = path.parent
    try:
        folder = pattern.existing_folder(path)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno not in _PASSING:
            reason = os.strerror(error.errno or 0)
            return f"Cannot write in {folder}: {reason}. Choose another folder, or allow writing."
    return ""


def _target_fault(path: Path) -> str:
    """Return an error message if `path` exists but is not an ARF file, or else an empty string.

    This is for a name that the user typed, which may be a mistake. A name with a date is arfd's
    own, and the recorder then uses another file beside it.
    """
    try:
        if path.is_dir() or path.stat().st_size:
            from arfd.arf.read.reader import sniff

            try:
                sniff(path)
            except NotArf as error:
                return str(error)
    except (ArfdError, OSError):
        pass  # it is absent, or it is damaged or unreadable and the recorder will use another file
    return ""
