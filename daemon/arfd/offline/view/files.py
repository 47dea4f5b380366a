"""List the files that the viewer offers. The page uses keys, so that no request can name a path."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from arfd.arf.durable.journal import journal_path
from arfd.arf.read.attrs import plain
from arfd.arf.read.find import arf_files
from arfd.errors import ArfdError, UsageError


def stamp(path: Path) -> str:
    """Return a string that changes whenever the file or its journal changes."""
    parts = []
    for each in (path, journal_path(path)):
        with suppress(OSError):
            found = each.stat()
            parts.append(f"{found.st_ino}-{found.st_size}-{found.st_ctime_ns}")
    return " ".join(parts)


class OfferedFiles:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._given = paths
        self._paths: dict[str, Path] = {}
        self._add(arf_files(paths, empty_ok=True))

    def _add(self, paths: list[Path]) -> None:
        # A key means the same file in a later run, to which an open tab may send its labels.
        keys = (hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16] for path in paths)
        self._paths = self._paths | dict(zip(keys, paths, strict=True))

    def listing(self) -> list[dict[str, str]]:
        """Return each file's key, name and stamp, after searching the folders for new files."""
        for given in self._given:
            with suppress(ArfdError, OSError):  # a missing file is reported when it is opened
                self._add(arf_files([given]))
        paths = self._paths
        shared = os.path.commonpath(
            [path.absolute().parent for path in paths.values()] or [Path("/")]
        )
        return [
            {"key": key, "name": plain(os.path.relpath(path, shared)), "stamp": stamp(path)}
            for key, path in paths.items()
        ]

    def path(self, key: str) -> Path:
        if key not in self._paths:
            raise UsageError("This viewer was not given that file.")
        return self._paths[key]
