"""Find the ARF files that a command was given, by name or by folder."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from arfd.errors import ArfdError, UsageError, from_os_error
from arfd.support.text import natural_order

Skip = Callable[[ArfdError], object]  # called for each folder or file that is left out


def arf_files(
    paths: Sequence[Path],
    skip: Skip | None = None,
    missing_ok: bool = False,
    empty_ok: bool = False,
) -> list[Path]:
    """Return the ARF files in `paths`, each once.

    A folder is searched recursively, and its files are sorted by name. A folder that cannot be
    read, or has no ARF file, is an error. With `skip`, such a folder is only left out, as long as
    some file is found. With `empty_ok`, a folder may be empty.
    """
    found: dict[Path, Path] = {}
    problems: list[ArfdError] = []
    for path in paths:
        if path.suffix == ".journal" and not _is_folder(path):  # a shell glob can match these
            continue
        if not (missing_ok or path.exists()):
            raise UsageError(f"There is no file or folder {path}.")
        earlier = len(problems)
        files = _below(path, problems) if _is_folder(path) else [path]
        if not (files or empty_ok or problems[earlier:]):
            problems.append(UsageError(f"There are no .arf files in {path}."))
        for file in files:
            found.setdefault(file.resolve(), file)
    if problems and not (skip and found):
        raise problems[0]
    if not found and not (empty_ok and any(map(_is_folder, paths))):
        raise UsageError("A journal is not a recording. Name the ARF file beside it.")
    for problem in problems:
        assert skip
        skip(problem)
    return list(found.values())


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (pathlib's raises where it may not look)


def _below(folder: Path, problems: list[ArfdError]) -> list[Path]:
    def note(error: OSError) -> None:
        if Path(error.filename).name != "lost+found":
            problems.append(ArfdError(f"Cannot read the folder {from_os_error(error)}"))

    found, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=note, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [n for n in folders if n[0] != "." and Path(parent, n).resolve() not in seen]
        found += [Path(parent, n) for n in names if n[0] != "." and n.lower().endswith(".arf")]
    # By stem, so that a day's file comes before its `-2`.
    return sorted(found, key=lambda path: (path.parent, natural_order(path.stem)))
