"""What can be checked about a rig before anything is started or written."""

import errno
import os
import shutil
import tempfile
import time
from pathlib import Path

from arfd import pattern
from arfd.capture.probe import Report, probe
from arfd.errors import ArfdError, UsageError
from arfd.record.calendar import minute_at, time_of_day
from arfd.rig import Recorder, Rig

_PASSING = (errno.ENOSPC, errno.EDQUOT, errno.EIO)  # the writer reports these, and keeps trying


def first_path(rig: Rig, recorder: Recorder, metadata: dict[str, str]) -> Path:
    now_ns = rig.primary(recorder).start_ns or time.time_ns()
    date = minute_at(now_ns, None).date
    return pattern.file_path(rig, recorder, metadata, date, time_of_day(now_ns))


def check(rig: Rig, metadata: dict[str, dict[str, str]]) -> Report:
    """Raises for what only a person can mend. An absent device is left to the caller."""
    for name, recorder in rig.recorders.items():
        path = first_path(rig, recorder, metadata[name])
        _check_folder(path)
        if path.exists():
            _check_target(path, is_dated="{date}" in recorder.file or "{time}" in recorder.file)
    cards = [device for device in rig.devices.values() if device.kind == "sound"]
    return probe(cards) if cards else Report()


def warnings(rig: Rig, report: Report) -> list[str]:
    """What is amiss, but no reason not to record."""
    found = [
        f'Device "{name}" is on JACK, whose samples are exact only with format = "float32".'
        for name, chosen in report.chosen.items()
        if chosen.is_jack and rig.devices[name].format != "float32"
    ]
    found += [
        f'Device "{name}" is a sound server, which switches to another input unnoticed when one '
        "is unplugged. Name the card itself if you can."
        for name, chosen in report.chosen.items()
        if chosen.is_sound_server
    ]
    for name in rig.control.on_problem[:1]:
        if shutil.which(Path(rig.source).parent / name if "/" in name else name) is None:
            found.append(f'control.on_problem: cannot run "{name}", so nobody would be told.')
    return found


def _check_folder(path: Path) -> None:
    folder = path.parent
    try:
        folder = pattern.existing_folder(path)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno not in _PASSING:
            reason = os.strerror(error.errno or 0)
            raise UsageError(
                f"Cannot write in {folder}: {reason}. Choose another folder, or allow it."
            ) from None


def _check_target(path: Path, is_dated: bool) -> None:
    """A name that the user typed may be a slip. A dated one is ours, and gets a sibling."""
    from arfd.arf.reader import NotArf, sniff

    try:
        if not is_dated and (path.is_dir() or path.stat().st_size):
            sniff(path)
    except NotArf as error:
        raise UsageError(str(error)) from None
    except (ArfdError, OSError):
        return  # damaged or unreadable, so it gets a sibling too
