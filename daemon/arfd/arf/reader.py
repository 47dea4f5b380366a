"""Reading any ARF 2.x file, also while arfd records to it or after a crash.

The reader takes no lock, so it cannot stall a writer. It sees the file through the journal, which
makes a half-applied commit whole. Closed entries do not change, so once the index is read, a
commit can only make a read fail, and then the file is opened again.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar
from uuid import UUID

import h5py
import numpy as np
from numpy.typing import NDArray

from arfd.arf import journal, spec
from arfd.arf.attrs import plain, read_attrs
from arfd.arf.overlay import Overlay
from arfd.errors import ArfdError, UsageError, suggest

T = TypeVar("T")

HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TRIES = 30


class NotArf(ArfdError):
    """Some other kind of file."""


class Damaged(ArfdError):
    """An HDF5 file that cannot be read."""


def explain(path: Path, head: bytes, error: BaseException) -> ArfdError:
    """Why HDF5 failed on a file that starts with `head`."""
    if head.startswith((_SIGNATURE, bytes(8))) or b"arf_version" in head:
        return Damaged(f"{path} is damaged: {str(error).splitlines()[0].strip(chr(39))}.")
    return NotArf(f"{path} is not an ARF file. Choose another file.")


def require_arf(path: Path, root: Any) -> None:
    if "arf_version" not in root.attrs:
        raise NotArf(f"{path} is HDF5 but not ARF: it has no arf_version. Choose another file.")


def sniff(path: Path) -> None:
    """Raise NotArf or Damaged, from as little of the file as will tell."""
    if not path.is_file():
        raise NotArf(f"{path} is not a file. Choose another name.")
    with path.open("rb") as file:
        try:
            with h5py.File(Overlay(file.fileno()), "r") as root:
                require_arf(path, root)
        except HDF5_ERRORS as error:
            raise explain(path, file.read(4096), error) from None


def _number(value: Any) -> float | None:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, int | float) and np.isfinite(value) else None


@dataclass(frozen=True)
class Dataset:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]

    @property
    def length(self) -> int:
        return self.shape[0] if self.shape else 0

    @property
    def rate(self) -> float | None:
        rate = _number(self.attrs.get("sampling_rate"))
        return rate if rate and rate > 0 else None

    @property
    def datatype(self) -> int:
        return int(_number(self.attrs.get("datatype")) or 0)

    @property
    def full_scale(self) -> float:
        """In stored steps. The type alone does not tell 24 bits from 32."""
        by_type = 2 ** (8 * self.dtype.itemsize - 1) if self.dtype.kind in "iu" else 1
        return _number(self.attrs.get("arfd_full_scale")) or by_type

    @property
    def offset(self) -> float:
        """In the dataset's own timebase: seconds if `units` is "s", else samples."""
        return _number(self.attrs.get("offset")) or 0

    @property
    def units(self) -> str:
        """The samples' units, or the events' times'."""
        units = self.attrs.get("units")
        if isinstance(units, list):
            names = self.dtype.names or ()
            index = names.index("start") if "start" in names and len(units) == len(names) else 0
            units = units[index] if units else ""
        return units if isinstance(units, str) else ""

    @property
    def is_events(self) -> bool:
        return self.dtype.names is not None or self.units in spec.EVENT_UNITS

    @property
    def is_sampled(self) -> bool:
        numbers = bool(self.shape) and self.dtype.kind in "iuf"
        return numbers and not self.is_events and self.rate is not None


@dataclass(frozen=True)
class Entry:
    name: str
    attrs: dict[str, Any]
    datasets: dict[str, Dataset]

    @property
    def timestamp(self) -> float | None:
        """Unix seconds, or None where the file breaks the specification."""
        match self.attrs.get("timestamp"):
            case [int() | float() as sec, int() | float() as usec] if abs(sec + usec / 1e6) < 1e11:
                return sec + usec / 1e6
        return None

    @property
    def uuid(self) -> str | None:
        value = self.attrs.get("uuid")
        if isinstance(value, int):
            return str(UUID(int=value % (1 << 128)))
        return value if isinstance(value, str) else None

    @property
    def metadata(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in self.attrs.items()
            if key not in ("timestamp", "uuid") and not key.startswith("arfd_")
        }

    @property
    def duration(self) -> float:
        """Seconds, to the end of the last sample."""
        sampled = [d for d in self.datasets.values() if d.is_sampled]
        return max(((d.offset + d.length) / d.rate for d in sampled if d.rate), default=0.0)


class ArfReader:
    """`entry_names` lists the closed entries in the order of their creation.

    `unfinished` says that a journal lies beside the file: it is being recorded, or was not
    recovered. `open_entries` then names the entries that are left out.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: Any = None
        self._dataset: tuple[str, Any] = ("", None)
        try:
            self._fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise ArfdError(f"Cannot read {path}: {error.strerror}.") from None
        try:
            if not path.is_file():
                raise NotArf(f"{path} is not a file.")
            for _ in range(_TRIES):
                self.visit(self._read_index)
                if self._stamp == self._current_stamp():
                    break
                self._shut()
        except BaseException:
            self.close()
            raise

    def _read_index(self, root: Any) -> None:
        require_arf(self.path, root)
        self.attrs = read_attrs(root)
        self.entry_names: list[str] = []
        self.open_entries: list[str] = []
        self.root_datasets: list[str] = []
        for name in root["/"]:
            if not isinstance(name, str) or not _is_stored(root, name):
                continue
            if root.get(name, getclass=True) is not h5py.Group:
                self.root_datasets.append(name)
            elif self.unfinished and h5py.h5a.exists(
                root.id, spec.OPEN.encode(), obj_name=name.encode()
            ):
                self.open_entries.append(name)
            else:
                self.entry_names.append(name)
        self._known = set(self.entry_names)

    def _current_stamp(self) -> object:
        """Changes with every commit."""
        try:
            with journal.journal_path(self.path).open("rb") as file:
                return file.read(journal.HEADER_BYTES)
        except OSError:  # no journal, or another user's
            found = os.fstat(self._fd)
            return found.st_size, found.st_mtime_ns

    def _open(self) -> None:
        self._stamp = self._current_stamp()
        beside = journal.journal_path(self.path)
        self.unfinished = beside.exists()
        self._view = Overlay(self._fd)
        with suppress(OSError):
            for patch in journal.pending(beside.read_bytes(), self._fd):
                self._view.hold(patch.offset, patch.new)
        self._file = h5py.File(self._view, "r")

    def _shut(self) -> None:
        self._dataset = ("", None)
        if self._file is not None:
            self._file.close()
            self._file = None

    def visit(self, read: Callable[[Any], T]) -> T:
        """Call `read` with the h5py file, again if a commit got in its way."""
        for tries_left in range(_TRIES, -1, -1):
            try:
                if self._file is None:
                    self._open()
                result = read(self._file)
                if self._view.error:
                    raise self._view.error
                return result
            except HDF5_ERRORS as error:
                self._shut()
                if not tries_left or self._stamp == self._current_stamp():
                    raise explain(self.path, os.pread(self._fd, 4096, 0), error) from None
                time.sleep(0.01)
        raise AssertionError("unreachable")

    def entry(self, name: str, allow_open: bool = False) -> Entry:
        if name not in self._known and not (allow_open and name in self.open_entries):
            hint = suggest(name, self.entry_names)
            raise UsageError(f'{self.path} has no closed entry "{name}". {hint}')
        return self.visit(lambda root: _describe(name, root[name]))

    def read(
        self, entry: str, dataset: str, start: int = 0, stop: int | None = None
    ) -> NDArray[Any]:
        """Rows of a dataset, in native byte order; `entry` is "" for one at the root.

        Text fields come as bytes: see `text`.
        """
        path = f"{entry}/{dataset}"

        def rows(root: Any) -> NDArray[Any]:
            if self._dataset[0] != path:
                self._dataset = (path, root[path])
            found: NDArray[Any] = self._dataset[1][start:stop]
            return found if found.dtype.isnative else found.astype(found.dtype.newbyteorder("="))

        return self.visit(rows)

    def table(self, name: str) -> list[dict[str, Any]]:
        """The rows of a root table such as `arfd_gaps`; none if the file lacks it."""
        if name not in self.root_datasets:
            return []
        rows = self.read("", name)
        return [dict(zip(rows.dtype.names or (), plain(row), strict=False)) for row in rows]

    def close(self) -> None:
        self._shut()
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def text(value: Any) -> str:
    """A field of an event, whichever kind of string or number holds it."""
    return str(plain(value))


def _is_stored(group: Any, name: str) -> bool:
    """Whether the link leads to an object of its own, and not elsewhere or nowhere."""
    return bool(group.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_HARD)


def _describe(name: str, group: Any) -> Entry:
    datasets = {}
    for key in group:
        node = group[key] if isinstance(key, str) and _is_stored(group, key) else None
        if isinstance(node, h5py.Dataset):
            datasets[key] = Dataset(key, node.shape or (), node.dtype, read_attrs(node))
    return Entry(name, read_attrs(group), datasets)
