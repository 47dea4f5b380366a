"""A rig's folder in shared memory, and the locks that allow only one daemon to run the rig."""

import fcntl
import hashlib
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Self

from arfd.errors import ArfdError
from arfd.live.memory.generations import open_dead_run
from arfd.live.memory.run import Run
from arfd.support.folders import memory_folder, private


class AlreadyRunning(ArfdError):
    """Another daemon holds the lock."""


def rig_key(source: str) -> str:
    """Return a key that identifies a rig by the path of its configuration file.

    Two files with the same name in different folders get different keys.
    """
    name = "".join(c if c.isalnum() else "_" for c in Path(source).stem)[:32]
    return f"{name}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:10]}"


class Lock:
    """An exclusive lock on a file, held until `release` or until the process dies."""

    def __init__(self, path: Path, refusal: str) -> None:
        self._path = path
        while True:
            self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            try:
                fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self._fd)
                raise AlreadyRunning(refusal) from None
            if os.fstat(self._fd).st_nlink:  # else its last holder removed it as we waited
                return
            os.close(self._fd)

    def release(self) -> None:
        if os.fstat(self._fd).st_nlink:
            self._path.unlink(missing_ok=True)
        os.close(self._fd)


def _prefix() -> str:
    return f"arfd-{os.getuid()}-"


def folder_of(key: str) -> Path:
    return memory_folder() / f"{_prefix()}{key}"


def rig_folders() -> list[Path]:
    """Return the folders of this user's rigs, whether or not their daemons are running."""
    found = memory_folder().glob(f"{_prefix()}*")
    return [folder for folder in found if os.access(folder, os.W_OK) and folder.is_dir()]


class RigFolder:
    def __init__(self, folder: Path, refusal: str = "") -> None:
        self.folder = private(folder)
        self._lock = Lock(folder / "lock", refusal)

    @classmethod
    def of(cls, source: str) -> Self:
        refusal = f"arfd is already running {source}. See `arfctl status`, or stop it first."
        return cls(folder_of(rig_key(source)), refusal)

    def leftovers(self) -> list[Run]:
        """Return the runs that did not end cleanly, the oldest first."""
        runs = []
        for folder in self.folder.iterdir():
            if (folder / "plan").exists():
                runs.append(open_dead_run(folder))
            elif folder.is_dir():
                shutil.rmtree(folder)
        return sorted(runs, key=lambda run: (run.folder / "plan").stat().st_mtime_ns)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()
        with suppress(OSError):  # it stays if it holds samples that are not stored yet
            self.folder.rmdir()
