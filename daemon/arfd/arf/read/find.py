"""The ARF files that a command was given, by name or by folder."""

import os
from collections.abc import Iterable
from pathlib import Path

from arfd.errors import UsageError
from arfd.support.text import natural_order


def arf_files(paths: Iterable[Path], missing_ok: bool = False) -> list[Path]:
    """Each once. A folder gives those in it and below it, in the order of their names."""
    found: dict[Path, Path] = {}
    for path in paths:
        if path.suffix == ".journal" and not path.is_dir():  # a shell's pattern brings these along
            continue
        if not (missing_ok or path.exists()):
            raise UsageError(f"There is no file or folder {path}.")
        files = _below(path) if path.is_dir() else [path]
        if not files:
            raise UsageError(f"There are no .arf files in {path}.")
        for file in files:
            found.setdefault(file.resolve(), file)
    if not found:
        raise UsageError("A journal is no recording. Name the ARF file beside it.")
    return list(found.values())


def _below(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        if Path(error.filename).name != "lost+found":
            raise error

    found, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [n for n in folders if n[0] != "." and Path(parent, n).resolve() not in seen]
        found += [Path(parent, n) for n in names if n[0] != "." and n.lower().endswith(".arf")]
    # By stem, so that a day's file comes before its `-2`.
    return sorted(found, key=lambda path: (path.parent, natural_order(path.stem)))
