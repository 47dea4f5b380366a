"""Find the files to import, and name their entries."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from arfd.arf.model import spec
from arfd.errors import ArfdError, UsageError
from arfd.offline.importing.ephys.find import Member, recognize
from arfd.support.audio import has_audio_ending
from arfd.support.evtaf import companion
from arfd.support.text import natural_order

_SYSTEM_FOLDERS = ("$RECYCLE.BIN", "System Volume Information", "__MACOSX", "lost+found")


@dataclass(frozen=True)
class Source:
    path: Path
    name: str  # of its entry
    is_from_folder: bool
    # For electrophysiology, as in `Member`:
    format: str = ""
    files: tuple[Path, ...] = ()
    title: Path | None = None

    @property
    def dated_names(self) -> list[Path]:
        """The paths whose names may contain the recording's time."""
        return [self.title or self.path, full_path(self.path)]


def find_sources(given: Sequence[Path], prefix: str) -> list[Source]:
    if "/" in prefix or not prefix.isprintable():
        raise UsageError("--prefix must be printable, and must not contain /.")
    found: dict[Path, tuple[Path, bool]] = {}
    members: dict[Path, dict[Path, tuple[Member, bool]]] = defaultdict(dict)  # by title and file
    for item in given:
        is_folder, is_empty = item.is_dir(), True
        for path in _search(item, set()) if is_folder else [item]:
            if not is_folder and path.suffix.lower() == ".rec":  # it stands for its samples
                path = companion(path, ".cbin") or path
            if own := recognize(path, is_named=not is_folder):
                for member in own:
                    members[member.title].setdefault(full_path(member.file), (member, is_folder))
            elif not is_folder or has_audio_ending(path):
                found.setdefault(full_path(path), (path, is_folder))
            else:
                continue
            is_empty = False
        if is_empty:
            raise ArfdError(f"There are no audio files in {item}, and no electrophysiology.")
    names = _names(list(found))
    sources = [Source(path, prefix + names[key], flag) for key, (path, flag) in found.items()]
    # Audio files keep the names that they would have without the electrophysiology.
    names = _names([*found, *members]) if members else {}
    for title in sorted(members, key=natural_order):
        first, flag = next(iter(members[title].values()))
        files = tuple(member.file for member, _ in members[title].values())
        sources.append(Source(first.shown, prefix + names[title], flag, first.format, files, title))
    seen: dict[str, Path] = {}
    for source in sources:
        path, name = source.path, source.name
        if not name.isprintable() or name.startswith(spec.PREFIX) or name in ("", "."):
            raise UsageError(f"{path.name!r} cannot name an entry. Rename the file.")
        if seen.setdefault(name, path) is not path:
            raise UsageError(f"{seen[name]} and {path} would share a name. Rename one.")
    return sources


def full_path(path: Path) -> Path:
    """Return the absolute path with its folders resolved. A link to a file keeps its own name."""
    return path.parent.resolve() / path.name


def source_attrs(path: Path, time_origin: str) -> dict[str, Any]:
    name, full = (
        os.fsencode(text).decode(errors="backslashreplace") for text in (path.name, full_path(path))
    )
    return {spec.SOURCE: name, spec.SOURCE_PATH: full, spec.TIME_FROM: time_origin}


def _search(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in visited:
        return
    visited.add(real)
    with os.scandir(folder) as listing:
        items = sorted(listing, key=lambda item: item.name)
    for item in items:
        if item.name.startswith(".") or item.name in _SYSTEM_FOLDERS:
            continue
        path = folder / item.name
        if item.is_dir():
            yield from _search(path, visited)
        else:
            yield path


def _names(paths: list[Path]) -> dict[Path, str]:
    """Return an entry name for each path: its stem, after enough folder names to make it unique."""
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[path.stem].append(path)
    names = {}
    for stem, namesakes in by_stem.items():
        folders = Counter(path.parent.parts[1:] for path in namesakes)
        depth = 0
        while len({parts[::-1][:depth] for parts in folders}) < len(folders):
            depth += 1
        for path in namesakes:
            parts = path.parent.parts[1:]
            ending = [path.suffix[1:]] if folders[parts] > 1 else []
            names[path] = "_".join([*parts[::-1][:depth][::-1], stem, *ending])
    return names
