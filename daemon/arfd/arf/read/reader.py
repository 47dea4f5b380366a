"""Read any ARF 2.x file, even while arfd records to it or after a crash.

The reader takes no lock, so it cannot stall a writer. It sees the file through the journal, which
completes a half-applied commit. Closed entries do not change. Once the index has been read, a
commit can therefore only make a read fail, and the file is then opened again.

A commit could make the index itself come out wrong with no error. The index is therefore read in
short steps, and a step is repeated if a commit happened during it.
"""

import errno
import os
import re
import time
from collections.abc import Callable, Collection
from enum import Enum, auto
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from arfd.arf.durable import journal
from arfd.arf.durable.overlay import Overlay
from arfd.arf.errors import Damaged, NotArf, Unfinished, Unreadable
from arfd.arf.isolate import blame
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.attrs import plain, read_attrs
from arfd.arf.read.headers import Headers
from arfd.arf.read.identify import is_entry, why_not_arf
from arfd.arf.read.members import (
    describe_if_entry,
    describe_stored,
    first_names,
    lacking_filters,
    read_slice,
    stored_names,
)
from arfd.errors import ArfdError, UsageError, escaped, suggest

T = TypeVar("T")

HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError, MemoryError)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RECORDED = re.compile(r".*_[0-9]{6,}")
_TRIES = 100
_INDEX_STEP = 32  # names
_GROWING_ROWS = 1 << 20
_CACHE_BYTES, _NAME_CACHE_BYTES, _MOST_CACHE_BYTES = 1 << 19, 64, 32 << 20


def explain(path: Path, head: bytes, error: BaseException) -> ArfdError:
    """Return the error that explains why HDF5 failed on a file that starts with `head`."""
    if head.startswith((_SIGNATURE, bytes(8))) or b"arf_version" in head:
        reason = (str(error) or type(error).__name__).splitlines()[0].strip("'")
        return Damaged(f"{path} is damaged: {reason}.")
    return NotArf(f"{path} is not an ARF file. Choose another file.")


def require_arf(path: Path, root: Any) -> None:
    if cause := why_not_arf(root):
        raise NotArf(f"{path} is HDF5 but not ARF: {cause}. Choose another file.")


def limit_cache(file: Any, size: int) -> None:
    """Set the size of HDF5's metadata cache, which uses about twenty times that much memory.

    Without a limit, the cache fills up with finished entries, which also slows every flush.
    """
    cache = file.id.get_mdc_config()
    cache.min_size = cache.max_size = cache.initial_size = size
    cache.set_initial_size = True
    file.id.set_mdc_config(cache)


def fit_cache(file: Any) -> None:
    """Size HDF5's metadata cache for reading a whole file. The root's names must fit in it."""
    limit_cache(file, min(_CACHE_BYTES + _NAME_CACHE_BYTES * len(file), _MOST_CACHE_BYTES))


def sniff(path: Path) -> None:
    """Raise NotArf or Damaged unless the file opens as ARF, reading as little as possible."""
    if not path.is_file():
        raise NotArf(f"{path} is not a file. Choose another name.")
    with path.open("rb") as file:
        view = Overlay(file.fileno())
        try:
            with h5py.File(view, "r") as root:
                require_arf(path, root)
        except HDF5_ERRORS as error:
            if view.error:
                raise _refused(path, view.error) from None
            raise explain(path, file.read(4096), error) from None


def _refused(path: Path, error: OSError) -> Unreadable:
    """Return the error for a failed read from a file that was opened successfully."""
    hint = " Another program may have locked it, as on an SMB share."
    locked = error.errno in (errno.EACCES, errno.EAGAIN)
    return Unreadable(f"Cannot read {path}: {error.strerror}.{hint * locked}")


class RootKind(Enum):
    ENTRY = auto()
    OPEN_ENTRY = auto()
    DATASET = auto()
    GROUP = auto()  # a program's own addition, which ARF allows


class ArfReader:
    """Reads an ARF file without locking it.

    `entry_names` lists the closed entries in the order of their creation. The names are listed when
    the file is opened or, with `lazily`, when they are first needed.

    `unfinished` is true if there is a journal beside the file: the file is being recorded, or has
    not been recovered. `open_entries` then names the entries that are left out.
    """

    def __init__(self, path: Path, lazily: bool = False) -> None:
        self.path = path
        self._file: Any = None
        self._dataset: tuple[str, Any] = ("", None)
        self._growing: set[str] = set()
        try:
            self._fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise Unreadable(f"Cannot read {path}: {error.strerror}.") from None
        try:
            if not path.is_file():
                raise NotArf(f"{path} is not a file.")
            self._view = Overlay(self._fd)
            self._journal_path = journal.journal_path(path)
            self.attrs = self.visit(self._read_root, within_commit=True)
            self._listed = None if lazily else self._list()
        except BaseException:
            self.close()
            raise

    def _read_root(self, root: Any) -> dict[str, Any]:
        require_arf(self.path, root)
        return read_attrs(_group(root, "/"))

    def root_names(self) -> list[str]:
        """Return all names at the root. This is much faster than finding which are entries."""
        return self.visit(lambda root: stored_names(_group(root, "/")), within_commit=True)

    def _list(self) -> dict[str, RootKind]:
        names = self.root_names()
        found: dict[str, RootKind] = {}
        for first in range(0, len(names), _INDEX_STEP):
            step = partial(self._sort, names[first : first + _INDEX_STEP])
            found |= self.visit(step, within_commit=True)
        return found

    def _sort(self, names: list[str], root: Any) -> dict[str, RootKind]:
        found, top = {}, root.id
        for name in names:
            if self.unfinished and not top.links.exists(name.encode()):
                continue  # it was open, and has ended empty
            node = h5py.h5o.open(top, name.encode())
            if not isinstance(node, h5py.h5g.GroupID):
                found[name] = RootKind.DATASET
            elif self.unfinished and h5py.h5a.exists(node, spec.OPEN.encode()):
                found[name] = RootKind.OPEN_ENTRY
            else:
                found[name] = RootKind.ENTRY if is_entry(node) else RootKind.GROUP
        return found

    def _named(self, kind: RootKind) -> list[str]:
        if self._listed is None:
            self._listed = self._list()
        return [name for name, each in self._listed.items() if each is kind]

    @cached_property
    def entry_names(self) -> list[str]:
        return self._named(RootKind.ENTRY)

    @cached_property
    def open_entries(self) -> list[str]:
        return self._named(RootKind.OPEN_ENTRY) if self._listed or self.unfinished else []

    @cached_property
    def root_datasets(self) -> list[str]:
        return self._named(RootKind.DATASET)

    def kind(self, name: str) -> RootKind | None:
        """Return the kind of the root's member `name`, or None if it is absent or only a link."""
        if self._listed is not None:
            return self._listed.get(name)
        if not _is_plain(name):
            return self._list().get(name)

        def look(root: Any) -> RootKind | None:
            links, key = root.id.links, name.encode()
            is_own = links.exists(key) and links.get_info(key).type == h5py.h5l.TYPE_HARD
            return self._sort([name], root).get(name) if is_own else None

        return self.visit(look, within_commit=True)

    def _read_journal(self, count: int = -1) -> bytes | None:
        try:
            with self._journal_path.open("rb") as file:
                return file.read(count)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENAMETOOLONG, errno.ESTALE):
                return None
            raise Unreadable(
                f"Cannot read {self._journal_path}: {error.strerror}. {self.path.name} is being "
                "recorded or was interrupted, and cannot be read without that journal."
            ) from None

    def _current_stamp(self) -> object:
        """Return a value that changes with every commit."""
        if (header := self._read_journal(journal.HEADER_BYTES)) is not None:
            return header
        found = os.fstat(self._fd)
        return found.st_size, found.st_mtime_ns

    def _open(self) -> None:
        self._view = Overlay(self._fd)
        found = self._read_journal()
        self.unfinished = found is not None
        try:
            for patch in journal.pending(found or b"", self._fd):
                self._view.hold(patch.offset, patch.new)
        except OSError as error:
            raise _refused(self.path, error) from None
        self._file = h5py.File(self._view, "r")
        fit_cache(self._file)
        self.headers = Headers(self._file, self._view)  # for use within `visit`

    def _shut(self) -> None:
        self._dataset = ("", None)
        if self._file is not None:
            self._file.close()
            self._file = None

    def visit(self, read: Callable[[Any], T], within_commit: bool = False) -> T:
        """Return `read(file)` for the h5py file, retrying if a commit made the read fail.

        With `within_commit`, also retry if a commit merely happened during the read. Use that only
        for short reads.
        """
        if self._fd < 0:
            raise ValueError(f"{self.path} has been closed.")
        blame(self.path)
        for _ in range(_TRIES):
            try:
                if self._file is None:
                    self._stamp = self._current_stamp()
                    self._open()
                result = read(self._file)
                if self._view.error:
                    raise self._view.error
                if not within_commit or self._stamp == self._current_stamp():
                    return result
                self._shut()
            except HDF5_ERRORS as error:
                self._shut()
                if self._view.error:
                    raise _refused(self.path, self._view.error) from None
                if self._stamp == self._current_stamp():
                    raise explain(self.path, os.pread(self._fd, 4096, 0), error) from None
                time.sleep(0.01)
        raise Unreadable(f"{self.path} changes faster than it can be read. Try again later.")

    def has_entry(self, name: str) -> bool:
        """Return whether the file has a closed entry of that name."""
        return self.kind(name) is RootKind.ENTRY

    def has_open_entry(self, name: str) -> bool:
        return self.kind(name) is RootKind.OPEN_ENTRY

    def likely_entries(self) -> list[str]:
        """Return an approximation of `entry_names`, without opening thousands of entries.

        Any name in the form that arfd gives to entries is included, even if that entry is open.
        """
        return [
            name for name in self.root_names() if _RECORDED.fullmatch(name) or self.has_entry(name)
        ]

    def first_entry(self) -> str | None:
        """Return the first of `entry_names`, usually without listing them all."""

        def first(root: Any) -> list[str]:
            return first_names(_group(root, "/"), _INDEX_STEP)

        early = filter(self.has_entry, self.visit(first, within_commit=True))
        return next(early, None) or next(filter(self.has_entry, self.root_names()), None)

    def entry(self, name: str, allow_open: bool = False, brief: bool = False) -> Entry:
        """Return an entry's description. A `brief` one may lack what a listing does not need."""
        if not self.unfinished and self._listed is None and _is_plain(name):
            found = self.visit(lambda root: describe_if_entry(name, root, self.headers, brief))
            if found and spec.OPEN not in found.attrs:  # so there is no need to ask for its kind
                return found
        kind = self.kind(name)
        is_open = allow_open and kind is RootKind.OPEN_ENTRY
        if is_open:
            self._growing.add(name)
        elif kind is not RootKind.ENTRY:
            hint = suggest(name, self.entry_names)
            raise UsageError(f'{self.path} has no closed entry "{escaped(name)}". {hint}')
        return self.visit(lambda root: describe_stored(name, root, self.headers, brief), is_open)

    def entry_attrs(self, name: str, keys: Collection[str] | None = None) -> Entry:
        """Return an entry with only the attributes in `keys` (by default all) and no datasets.

        This is faster than `entry`.
        """

        def is_wanted(key: str) -> bool:
            return keys is None or key in keys

        def read(root: Any) -> dict[str, Any]:
            if header := self.headers.read(name.encode()):
                return {key: value for key, value in header.attrs.items() if is_wanted(key)}
            return read_attrs(_group(root, name), is_wanted)

        return Entry(name, self.visit(read), {})

    def require_finished(self) -> None:
        """Raise Unfinished if the file has a journal. Call this before changing the file."""
        if self.unfinished:
            raise Unfinished(self.path)

    def read(
        self, entry: str, dataset: str, start: int = 0, stop: int | None = None
    ) -> NDArray[Any]:
        """Return rows of a dataset, in native byte order.

        For a dataset at the root, `entry` is "". Text fields are returned as bytes: see `text`.
        """
        path = f"{entry}/{dataset}"

        def node(root: Any) -> Any:
            if self._dataset[0] != path:
                self._dataset = (path, self._own(path, h5py.h5d.open(root.id, path.encode())))
            return self._dataset[1]

        def rows(start: int, stop: int | None, root: Any) -> NDArray[Any]:
            try:
                found = read_slice(node(root), start, stop)
            except OSError:
                if not (lacking := lacking_filters(node(root))):
                    raise
                raise Damaged(
                    f'{self.path}: "{path}" is compressed with HDF5 filter {lacking[0]}, which is '
                    "not installed. Name its plugin's folder in HDF5_PLUGIN_PATH."
                ) from None
            return found if found.dtype.isnative else found.astype(found.dtype.newbyteorder("="))

        if entry not in self._growing:
            return self.visit(partial(rows, start, stop))
        # A commit moves an open entry's chunks in their index, where a missing one reads as zeros.
        length = self.visit(lambda root: node(root).shape[0], within_commit=True)
        start, stop, _ = slice(start, stop).indices(length)
        firsts = range(start, max(stop, start + 1), _GROWING_ROWS)
        steps = (partial(rows, at, min(at + _GROWING_ROWS, stop)) for at in firsts)
        return np.concatenate([self.visit(step, within_commit=True) for step in steps])

    def _own(self, path: str, dataset: Any) -> Any:
        """Return the dataset, or raise Damaged if it is virtual and uses other files.

        Through a file object, HDF5 would read the values in those files as zeros.
        """
        plist = dataset.get_create_plist()
        sources = plist.get_virtual_count() if plist.get_layout() == h5py.h5d.VIRTUAL else 0
        if any(plist.get_virtual_filename(index) != "." for index in range(sources)):
            raise Damaged(
                f'{self.path}: "/{path}" is a virtual dataset, with its values in other '
                "files. Store the values in this file."
            )
        return dataset

    def table(self, name: str) -> list[dict[str, Any]]:
        """Return the rows of a root table such as `arfd_gaps`, or [] if the file lacks it."""
        if self.kind(name) is not RootKind.DATASET:
            return []
        return table_rows(self.read("", name))

    def table_array(self, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Return a root table as an array, which is faster than `table`.

        If the file lacks the table, return an empty array of `dtype`.
        """
        return self.read("", name) if self.kind(name) is RootKind.DATASET else np.zeros(0, dtype)

    def close(self) -> None:
        self._shut()
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def __del__(self) -> None:
        if getattr(self, "_fd", -1) >= 0:  # a notebook seldom closes what it opens
            self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def table_rows(rows: NDArray[Any]) -> list[dict[str, Any]]:
    return [dict(zip(rows.dtype.names or (), plain(row), strict=False)) for row in rows]


def text(value: Any) -> str:
    """Return an event's field as text, whichever kind of string or number it is stored as."""
    return str(plain(value))


def _is_plain(name: str) -> bool:
    """Return whether HDF5 treats `name` as a single name, and not as a path."""
    return name not in ("", ".") and "/" not in name and name.isprintable()


def _group(root: Any, name: str) -> Any:
    return h5py.h5g.open(root.id, name.encode())
