"""Choose where entries go when their own file cannot be written. Uses no disk.

A recorder stores its frames in order, so a file that cannot be written holds up all that follows.
Waiting is right as long as the recorder should still be recording to that file. Once the current
configuration, metadata or date names another file, the waiting entries take a *detour*. They go to
an `unfiled` file in a folder that works, so that the recorder can catch up.
"""

from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple


class Fault(Enum):
    DISK = auto()  # it is full, fails, or is not mounted
    NAME = auto()  # the disk works, but the file's name or folder cannot be used
    HUNG = auto()  # the disk does not answer, so nothing on it may be touched


class Place(NamedTuple):
    file: Path  # as the pattern gives it
    fixed_folder: Path  # the pattern's deepest folder that no date or metadata changes


def detour_folders(fault: Fault, failed: Place, in_force: Place) -> list[Path]:
    """Return the folders to try for the entries of the `failed` file, the best first.

    If the list is empty, the recorder waits for that file.
    """
    beside_new = [in_force.file.parent, in_force.fixed_folder]
    if fault is Fault.HUNG:
        folders = beside_new
    elif failed.file == in_force.file:
        folders = [failed.fixed_folder] if fault is Fault.NAME else []
    elif failed.fixed_folder == in_force.fixed_folder:  # keep them out of another animal's folder
        folders = [failed.fixed_folder, *beside_new]
    else:
        folders = [*beside_new, failed.fixed_folder]
    return list(dict.fromkeys(folders))
