"""Make a plain, verified copy of an ARF file, or bring an existing copy up to date.

The first copy of a finished file is made byte for byte. That is impossible for a file that is being
recorded. For such a file, and for every update, HDF5 copies the objects that the copy lacks or has
in an earlier state. All changes to the copy are one transaction, which is committed only after it
has been read back.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.durable.transaction import JournalledFile
from arfd.arf.errors import Damaged, NotArf
from arfd.arf.model import spec
from arfd.arf.read.reader import HDF5_ERRORS, ArfReader
from arfd.arf.verify.fingerprint import (
    root_links,
)
from arfd.arf.verify.update import Copied, Update, opened, outline_of, reach_of, refusal
from arfd.errors import ArfdError

_BLOCK_BYTES = 1 << 22


def copy_file(source: Path, target: Path) -> Copied:
    try:
        return _copy(source, source.stat(), target)
    except OSError as error:
        raise ArfdError(f"Cannot copy {source} to {target}: {error.strerror or error}.") from None


def _copy(source: Path, before: os.stat_result, target: Path) -> Copied:
    with ArfReader(source, lazily=True) as arf:
        since_ns = 0
        if target.exists() and target.stat().st_size:
            since_ns, is_current = _inspect(arf, before, target)
            if is_current:
                return Copied(unchanged=len(arf.likely_entries()))
        elif not arf.unfinished:
            with suppress(Damaged):  # then what can be saved is copied by objects
                return _clone(arf, before, target)
        with _transaction(target, before) as raw:
            update = Update(arf, raw, target, is_older=before.st_mtime_ns < since_ns)
            copied = update.run()
            with opened(raw) as root:
                _mark(root, before, is_whole=not (arf.unfinished or copied.failures))
                if not copied.failures and (opening := reach_of(arf)[0]):
                    root.attrs.modify(spec.COPIED_OPENING, opening)
        return copied


def _inspect(arf: ArfReader, source: os.stat_result, target: Path) -> tuple[int, bool]:
    """Check that an existing `target` may be updated, and return how current it is.

    The result is the source's modification time at the last copy, and whether the copy is up to
    date.
    """
    try:
        with ArfReader(target, lazily=True) as old:
            match old.attrs.get(spec.COPIED):
                case [int() as since_ns, int() as size] if not old.open_entries:
                    pass
                case _ if old.unfinished:
                    raise refusal(arf, target, "is being recorded, or was interrupted")
                case _:
                    since_ns, size = target.stat().st_mtime_ns, -1
            if old.attrs.get("arf_version") != arf.attrs.get("arf_version"):
                raise refusal(arf, target, "has another arf_version")
            ours, theirs = (file.table(spec.LOG) for file in (old, arf))
            if ours[:1] != theirs[: len(ours[:1])]:
                raise refusal(arf, target, "is a different recording")
            is_current = (
                (since_ns, size) == (source.st_mtime_ns, source.st_size)
                and not (arf.unfinished or old.unfinished)
                and arf.visit(root_links) == old.visit(root_links)
                and _begin_alike(arf, old)
            )
    except NotArf:
        raise refusal(arf, target, "is not an ARF file") from None
    except Damaged as error:
        raise Damaged(f"{error} {target} was left as it is.") from None
    if old.unfinished:  # closing it drops what an interrupted copy left past its end
        with _transaction(target, source) as raw, opened(raw):
            pass
    return since_ns, is_current


def _begin_alike(arf: ArfReader, old: ArfReader) -> bool:
    """Return whether the first entry has the same UUID in both files, or there is no entry."""
    if (first := arf.first_entry()) is None:
        return True
    uuid = arf.entry(first).uuid
    return bool(uuid) and old.has_entry(first) and uuid == old.entry(first).uuid


@contextmanager
def _transaction(target: Path, source: os.stat_result) -> Iterator[JournalledFile]:
    raw = JournalledFile(target)
    try:
        if raw.is_new:  # no more public than its source
            with suppress(OSError):
                os.fchmod(raw.fd, os.fstat(raw.fd).st_mode & (source.st_mode | 0o600) & 0o777)
        yield raw
        raw.close()
    except BaseException as error:
        raw.abort()
        if cause := raw.error or (isinstance(error, OSError) and error.errno and error):
            raise ArfdError(f"Cannot write {target}: {cause.strerror}.") from None
        if isinstance(error, HDF5_ERRORS):
            raise Damaged(f"Cannot copy to {target}: {error}. Try `arfd check` on it.") from None
        raise


def _mark(root: Any, source: os.stat_result, is_whole: bool) -> None:
    root.attrs.modify(
        spec.COPIED, np.array([source.st_mtime_ns, source.st_size if is_whole else -1])
    )
    for key, nothing in ((spec.REACH, [0, 0]), (spec.COPIED_OPENING, 0)):
        if key in root.attrs:
            root.attrs.modify(key, nothing)
    if spec.COMMIT in root.attrs:  # so that no recorder takes the copy for the file that it wrote
        root.attrs.modify(spec.COMMIT, 0)


def _blocks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            yield from iter(partial(file.read, _BLOCK_BYTES), b"")
    except OSError as error:
        raise ArfdError(f"Cannot read {path}: {error.strerror}.") from None


def _clone(arf: ArfReader, before: os.stat_result, target: Path) -> Copied:
    for name in arf.root_names():
        outline_of(arf, name, read_samples=True)
    with _transaction(target, before) as raw:
        if not raw.is_new:
            raise refusal(arf, target, "has just been made by another program")
        for block in _blocks(arf.path):
            raw.write(memoryview(block))
            if raw.error:
                raise raw.error
        raw.drop_cache()
        raw.seek(0)
        same = all(raw.read(len(block)) == block for block in _blocks(arf.path))
        if not same or arf.path.stat().st_mtime_ns != before.st_mtime_ns:
            raise Damaged(f"{arf.path} changed while it was being copied.")
        with opened(raw) as root:
            _mark(root, before, is_whole=True)
    return Copied(new=len(arf.likely_entries()))
