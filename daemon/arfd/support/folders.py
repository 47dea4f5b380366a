"""The folders in which arfd keeps things other than recordings."""

import os
import stat
import tempfile
from pathlib import Path

from arfd.errors import ArfdError


def private(folder: Path) -> Path:
    """Create a folder in a place that all users share, and check that it is private to us."""
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise ArfdError(f"{folder} is not a private folder of this user. Remove it.")
    return folder


def state_folder() -> Path:
    """Return the folder for state that must survive a reboot."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "arfd"


def cache_folder() -> Path:
    """Return a writable folder for caches, such as compiled kernels.

    The installation, and even the home folder, may be read-only.
    """
    try:
        if given := os.environ.get("CACHE_DIRECTORY"):
            folder = Path(given.split(":")[0])
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "arfd"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):
        pass
    return private(Path(tempfile.gettempdir()) / f"arfd-cache-{os.getuid()}")


def memory_folder() -> Path:
    """Return the folder for the rings, which outlive every process but not a reboot."""
    shm = Path("/dev/shm")
    return shm if shm.is_dir() else Path(tempfile.gettempdir())
