"""Estimate how long the free space on each recorder's disk will last."""

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from arfd.config import pattern
from arfd.config.rig import RecorderConfig, Rig

_ALWAYS_WARN_S = 30 * 60
_WARN_S = 24 * 3600  # if the disk is also nearly full; a fast rig may never have a day's space
_NEARLY_FULL = 0.1


class Space(NamedTuple):
    free_bytes: int
    seconds_left: float  # if every recorder on that disk records all the time
    warning: str


def _bytes_a_second(rig: Rig, recorder: RecorderConfig) -> float:
    counts = Counter(rig.channels[name].device for name in recorder.channels)
    shares = ((rig.devices[name], count) for name, count in counts.items())
    return sum(each.rate * each.frame_bytes * count / each.channels for each, count in shares)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def measure(rig: Rig, paths: dict[str, Path]) -> dict[str, Space]:
    """Return each recorder's free space and the time left, with a warning if that is short.

    `paths` has a file for each recorder. The file need not exist yet.
    """
    disks = {}
    rates: Counter[int] = Counter()
    for name, path in paths.items():
        try:
            folder = pattern.existing_folder(path)
            disks[name] = (folder.stat().st_dev, os.statvfs(folder))
        except OSError:
            continue  # the recorder's own writes will say what is wrong
        rates[disks[name][0]] += round(_bytes_a_second(rig, rig.recorders[name]))
    spaces = {}
    for name, (disk, found) in disks.items():
        free = found.f_bavail * found.f_frsize
        left_s = free / rates[disk]
        nearly_full = found.f_bavail < _NEARLY_FULL * found.f_blocks
        warning = ""
        if found.f_blocks and left_s < (_WARN_S if nearly_full else _ALWAYS_WARN_S):
            warning = (
                f"the disk has {free / 1e6:,.0f} MB free, {_duration(left_s)} of recording left. "
                "Free some space."
            )
        spaces[name] = Space(free, left_s, warning)
    return spaces
