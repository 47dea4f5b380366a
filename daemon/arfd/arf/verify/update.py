"""Update a copy object by object: find what differs, copy it, and read it back."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from arfd.arf.durable.transaction import JournalledFile
from arfd.arf.errors import Damaged
from arfd.arf.isolate import blame
from arfd.arf.model import spec
from arfd.arf.read.attrs import copy_attr, plain, stored_attrs
from arfd.arf.read.headers import Headers
from arfd.arf.read.members import describe
from arfd.arf.read.reader import HDF5_ERRORS, ArfReader, RootKind, fit_cache
from arfd.arf.verify.fingerprint import (
    GROUP,
    Item,
    Outline,
    link_at,
    outline,
    root_attrs,
    root_links,
)
from arfd.arf.verify.rules import dataset_problems
from arfd.arf.write.growing import UTF8_NAMES
from arfd.errors import ArfdError

_ONLY_GROW = {spec.GAPS, spec.LOG, spec.LISTENED}
_ONLY_GROW |= {name for name, kind in spec.EVENT_KINDS.items() if kind.only_grows}
_IDENTITY = ("uuid", "timestamp")
_ROUNDS = 5  # a live file can change between the copying and the reading back


@dataclass
class Copied:
    new: int = 0  # entries
    updated: int = 0
    unchanged: int = 0
    open_entries: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def reach_of(arf: ArfReader) -> tuple[int, int]:
    """Return the two numbers of spec.REACH, or zeros unless a recorder has the file open."""
    match arf.attrs.get(spec.REACH):
        case [int() as opening, int() as reach] if arf.unfinished:
            return opening, reach
    return 0, 0


def refusal(arf: ArfReader, target: Path, fault: str) -> ArfdError:
    """Return the error for a target that must not be overwritten."""
    return ArfdError(
        f"{target} {fault}, so {arf.path} was not copied over it. "
        "Move it away, or choose another folder."
    )


def opened(raw: JournalledFile) -> Any:
    """Return the copy as an h5py file, within its transaction."""
    libver = ("v108", "latest")
    if raw.size:
        root = h5py.File(raw, "r+", libver=libver)
    else:
        root = h5py.File(raw, "w", libver=libver, track_order=True)
    fit_cache(root)
    return root


def outline_of(arf: ArfReader, path: str, read_samples: bool) -> Outline:
    """Return the outline of the source's objects at `path` and below it."""

    def read(root: Any) -> Outline:
        # A live file's headers can be ahead of HDF5's view of it, and that view is what is copied.
        headers = None if read_samples and arf.unfinished else arf.headers
        return outline(root, path, read_samples, headers)

    return arf.visit(read)


class Update:
    """One update of a copy, within its transaction.

    If the source `is_older` than the last one copied, it may not change anything that the copy has.
    """

    def __init__(self, arf: ArfReader, raw: JournalledFile, target: Path, is_older: bool) -> None:
        self._arf, self._raw, self._target, self._is_older = arf, raw, target, is_older
        self._entries: set[str] = set()
        self._known: dict[str, int] = {}  # by path, what should read back from the copy
        self._copied = Copied()

    def run(self) -> Copied:
        arf, copied = self._arf, self._copied
        with opened(self._raw) as root:
            blame(self._target)
            had, headers = set(map(plain, root_links(root))), Headers(root, self._raw)
            settled = self._settled(root, had)
            names = self._names(settled)
            if missing := sorted(had - settled - set(names)):
                raise self._refuse(f'has "{missing[0]}", which its source lacks')
            # Make every check that can refuse the source before the long work begins.
            todo = {n: self._changes(root, headers, n) if n in had else [n] for n in names}
            arf.visit(partial(_copy_root_attrs, root))
        pending = [path for paths in todo.values() for path in paths or ()]
        for _ in range(_ROUNDS):
            if not (pending := self._copy_and_verify(pending, todo)):
                break
        else:
            raise self._misread(pending[0])
        done = [name for name in self._entries if todo[name] is not None]
        copied.new = sum(name not in had for name in done)
        copied.unchanged = sum(not todo[name] for name in done)
        copied.updated = len(done) - copied.new - copied.unchanged
        copied.unchanged += len(settled)
        return copied

    def _settled(self, root: Any, had: set[str]) -> set[str]:
        """Return the entries of a live file that cannot have changed since the last copy."""
        opening, reach = reach_of(self._arf)
        if not opening or opening != root.attrs.get(spec.COPIED_OPENING) or self._is_older:
            return set()
        copied = [name for name in self._arf.likely_entries() if name in had]
        return set(copied[: max(len(copied) - reach - 1, 0)])

    def _names(self, settled: set[str]) -> list[str]:
        """Return the names at the source's root that are not `settled`.

        Open entries are left out, and are listed in the update's result.
        """
        arf, names = self._arf, []
        closed = set(() if arf.unfinished else arf.likely_entries())
        for name in (name for name in arf.root_names() if name not in settled):
            kind = RootKind.ENTRY if name in closed else arf.kind(name)
            if kind is RootKind.OPEN_ENTRY:
                self._copied.open_entries.append(name)
            elif kind:  # else it was open, and has ended empty
                names.append(name)
                if kind is RootKind.ENTRY:
                    self._entries.add(name)
        links = arf.visit(root_links, within_commit=True)
        return [*names, *(name.decode() for name, is_hard in links.items() if not is_hard)]

    def _refuse(self, fault: str) -> ArfdError:
        return refusal(self._arf, self._target, f"{fault}: it is newer, or a different recording")

    def _misread(self, path: str) -> ArfdError:
        return ArfdError(
            f'"{path}" did not read back from {self._target} as it is in {self._arf.path}. '
            "Nothing was changed. Try an empty folder, or another disk."
        )

    def _source(self, path: str, read_samples: bool) -> Outline | None:
        try:
            return outline_of(self._arf, path, read_samples)
        except Damaged as error:
            self._copied.failures.append(f'Left out "{path}": {error}')
            return None

    def _read_summary(self, path: str) -> int | None:
        found = self._source(path, read_samples=True)
        return _summary(found) if found else None

    def _changes(self, root: Any, headers: Headers, name: str) -> list[str] | None:
        """Return the paths under `name` to copy again, or None if it must be left out.

        A path with a final slash means that only the attributes need copying.
        """
        blame(self._target)
        old = outline(root, name, False, headers)
        if read_samples := "uuid" not in old[name].attrs:  # with no UUID, compare samples
            old = outline(root, name, True, headers)
        if (new := self._source(name, read_samples)) is None:
            return None
        for path, item in old.items():
            if path not in new or _would_lose(path, item, new[path]):
                raise self._refuse(f'has "{path}", which its source lacks in whole or part')
            if self._is_older and item != new[path]:
                raise self._refuse(f'has a later version of "{path}"')
        is_altered = any(item != new[path] for path, item in old.items() if path != name)
        if is_altered and (fault := self._new_fault(root, name)):
            self._copied.failures.append(f'Left out "{name}": {self._arf.path}: {fault}.')
            return None
        if not self._arf.unfinished:  # these need not be read again, since nothing changes them
            added = (
                p for p, item in new.items() if p not in old and item.length and not item.is_samples
            )
            self._known |= {path: _summary({path: new[path]}) for path in added}
        return [
            path + "/" * (path in old and _keeps_content(old[path], item))
            for path, item in new.items()
            if item != old.get(path) and (path == name or path.rpartition("/")[0] in old)
        ]

    def _new_fault(self, root: Any, name: str) -> str | None:
        """Return a breach of the specification that the source has and the copy lacks, if any.

        Text has no checksum, but damage to it may show as such a breach.
        """
        if name in self._entries:
            blame(self._target)
            old = describe(name, root[name].id).datasets
            for key, dataset in self._arf.entry(name).datasets.items():
                known = set(dataset_problems(old.get(key, dataset)))
                for fault in sorted(set(dataset_problems(dataset)) - known):
                    return f"{key}: {fault}"
        return None

    def _copy_and_verify(self, paths: list[str], todo: dict[str, list[str] | None]) -> list[str]:
        """Copy the paths and read them back. Return the paths that read back differently."""
        expected = {}
        with opened(self._raw) as root:
            for path in paths:
                if path.endswith("/"):
                    self._arf.visit(partial(_copy_attrs, root, path[:-1]))
                elif summary := self._known.pop(path, None) or self._read_summary(path):
                    self._arf.visit(partial(_copy_object, root, path))
                    expected[path] = summary
                else:
                    todo[path.partition("/")[0]] = None
                if self._raw.error:
                    raise self._raw.error
        self._raw.drop_cache()
        blame(self._target)
        different, path = [], "/"
        try:
            with opened(self._raw) as root:
                headers = Headers(root, self._raw)
                for path in paths:
                    different += [] if self._reads_back(root, headers, path, expected) else [path]
        except HDF5_ERRORS:  # which no change in the source explains
            raise self._misread(path) from None
        return different

    def _reads_back(self, root: Any, headers: Headers, path: str, expected: dict[str, int]) -> bool:
        if path.endswith("/"):
            source = self._arf.visit(lambda source: stored_attrs(source[path[:-1]]))
            blame(self._target)
            return stored_attrs(root[path[:-1]]) == source
        return path not in expected or expected[path] == _summary(
            outline(root, path, True, headers)
        )


def _summary(found: Outline) -> int:
    """Return a hash of an outline, which is small enough to keep for every entry of a file."""
    items = ((path, item.content, frozenset(item.attrs.items())) for path, item in found.items())
    return hash(frozenset(items))


def _keeps_content(old: Item, new: Item) -> bool:
    """Return whether only attributes need copying.

    Samples that were already copied are not compared. They are therefore copied again when any
    attribute changes, except the probe's geometry.
    """
    changed = {key for key, _ in old.attrs.items() ^ new.attrs.items()}
    return old.content == new.content and (not new.is_samples or changed <= {spec.CONTACT})


def _would_lose(path: str, old: Item, new: Item) -> bool:
    if GROUP in (old.content, new.content):
        may_change = ["timestamp"] * (spec.CLOCK in old.attrs)  # once the rig's clock is set
        same = all(old.attrs.get(k) == new.attrs.get(k) for k in _IDENTITY if k not in may_change)
        kept = old.attrs.keys() - {spec.OPEN} <= new.attrs.keys()
        return not (same and kept and old.content == new.content)
    if old.is_samples:  # another program may still have been adding to them
        return old.content != new.content and new.length <= old.length
    return path.rpartition("/")[2] in _ONLY_GROW and new.length < old.length


def _copy_root_attrs(root: Any, source: Any) -> None:
    old = root_attrs(root)
    for name, value in root_attrs(source).items():
        if old.get(name) != value:
            copy_attr(source, root, name)


def _copy_attrs(root: Any, path: str, source: Any) -> None:
    for name in root[path].attrs.keys() - source[path].attrs.keys():
        del root[path].attrs[name]
    for name in source[path].attrs:
        copy_attr(source[path], root[path], name)


def _copy_object(root: Any, path: str, source: Any) -> None:
    if root.id.links.exists(key := path.encode()):
        root.id.unlink(key)
    if source.id.links.get_info(key).type == h5py.h5l.TYPE_HARD:
        h5py.h5o.copy(source.id, key, root.id, key, lcpl=UTF8_NAMES)
    else:
        root[path] = link_at(source, path)
