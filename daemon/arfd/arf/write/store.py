"""Change an ARF file. Every change goes through the journal."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self
from uuid import UUID, uuid4

import h5py
import numpy as np
from numpy.typing import NDArray

from arfd.arf.durable.disk import DISK, Disk
from arfd.arf.durable.transaction import JournalledFile
from arfd.arf.errors import NotArf
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.model.layouts import GAP_ROW, LISTENED_ROW, LOG_ROW, DatasetForm, EventLayout
from arfd.arf.read.attrs import plain, set_attr, set_text, write_attrs
from arfd.arf.read.members import describe
from arfd.arf.read.reader import HDF5_ERRORS, explain, limit_cache, require_arf, table_rows
from arfd.arf.write.chunks import row_chunks
from arfd.arf.write.growing import (
    COMPACT_ATTRS,
    LIBVER,
    UTF8_NAMES,
    DatasetTemplates,
    GrowingDataset,
    create_dataset,
)
from arfd.errors import ArfdError

_ORDER = h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED
_CACHE_BYTES, _DATASET_CACHE_BYTES = 256 << 10, 10 << 10
_NAME_BYTES = 280
_TOUCHING_S = 0.05  # the fit of a device's clock can move its time by this much
_NUMBERED = re.compile(r"(.*)_([0-9]+)")


def uuid_attr(value: UUID) -> np.bytes_:
    return np.bytes_(str(value))


def rate_attr(rate: float) -> float:
    """Return a rate for storing: an integer if it is whole, as programs that write WAV expect."""
    return int(rate) if rate == int(rate) else rate


def entry_name(recorder: str, number: int) -> str:
    return f"{recorder}_{number:06d}"


def timestamp(time_ns: int) -> tuple[int, int]:
    return divmod((time_ns + 500) // 1000, 1_000_000)


def listened_metadata(metadata: Mapping[str, str]) -> str:
    """Return metadata as the text stored in `arfd_listened`. Equal metadata gives equal text."""
    return json.dumps(metadata, ensure_ascii=False, sort_keys=True)


def _chunk_rows(dtype: np.dtype[Any]) -> int:
    return 32 if dtype.itemsize < 64 else 16


class EntryGroup:
    def __init__(self, group: Any, templates: DatasetTemplates | None = None) -> None:
        self._id = group
        self._create = templates.create if templates else create_dataset
        self._columns: dict[str, GrowingDataset] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._columns or bool(self._id.links.exists(name.encode()))

    def column(self, name: str) -> GrowingDataset:
        if name not in self._columns:
            self._columns[name] = GrowingDataset(h5py.h5d.open(self._id, name.encode()))
        return self._columns[name]

    def create_channel(
        self,
        name: str,
        dtype: np.dtype[Any],
        chunk: int,
        attrs: Mapping[str, Any],
        compress: bool = False,
    ) -> GrowingDataset:
        self._columns[name] = self._create(
            self._id, name, DatasetForm(dtype, chunk, compress), attrs
        )
        return self._columns[name]

    def events(self, name: str, layout: EventLayout, chunk: int = 0) -> GrowingDataset:
        """Return the event dataset of that name, creating it if it does not exist."""
        if name in self:
            return self.column(name)
        attrs = {
            "units": layout.units,
            "datatype": int(layout.datatype),
            "sampling_rate": rate_attr(layout.rate),
            **layout.attrs,
        }
        if not layout.rate:  # times in seconds need none
            del attrs["sampling_rate"]
        return self.create_channel(name, layout.dtype, chunk or _chunk_rows(layout.dtype), attrs)

    def append_events(self, tables: Mapping[str, NDArray[Any]]) -> None:
        """Append rows of one layout to several event datasets.

        `events` must have created the datasets with the default chunk size. An empty dataset then
        gets its first rows as a finished chunk, at a third of the cost.
        """
        firsts = {}
        for name, rows in tables.items():
            column, chunk = self.column(name), _chunk_rows(rows.dtype)
            if column.length or rows.dtype.hasobject or not 0 < len(rows) <= chunk:
                column.append(rows)
            else:
                firsts[column] = rows
        if firsts:
            for column, data in zip(firsts, row_chunks([*firsts.values()], chunk), strict=True):
                column.append_chunk(data, len(firsts[column]))

    def delete(self, name: str) -> None:
        self._columns.pop(name, None)
        self._id.unlink(name.encode())

    def rename(self, name: str, new: str) -> None:
        self._columns.pop(name, None)
        self._id.links.move(name.encode(), self._id, new.encode(), lcpl=UTF8_NAMES)

    def set_text(self, name: str, value: str) -> None:
        set_text(self._id, name, value)

    def finish(self) -> None:
        h5py.h5a.delete(self._id, spec.OPEN.encode())


class ArfFile:
    """An ARF file that is locked for writing. With `create`, a missing file is created.

    As a context manager it is one transaction: an exception leaves the file as it was at the last
    `commit`.
    """

    def __init__(self, path: Path, create: bool = False, disk: Disk = DISK) -> None:
        if not create and not (path.is_file() and path.stat().st_size):
            raise ArfdError(f"{path} does not exist, or is empty.")
        if path.exists() and not path.is_file():
            raise NotArf(f"{path} is not a file. Choose another name.")
        self.path = path
        self._file: Any = None
        self._is_interrupted = False
        self._tables: dict[str, GrowingDataset] = {}
        self._revisited: set[str] = set()  # entries, since the last commit
        self._reach: list[int] | None = None  # as in spec.REACH
        # The last span's owner and stop. Reading them back would be a tenth of a recorder's work.
        self._last_listened: tuple[tuple[str, str, str], float] | None = None
        self._raw = JournalledFile(path, disk)
        try:
            self._open()
        except BaseException as error:
            head = os.pread(self._raw.fd, 4096, 0)
            self.abort()
            if self._raw.error:
                raise self._raw.error from None
            if isinstance(error, HDF5_ERRORS):
                raise explain(path, head, error) from None
            raise

    def _open(self) -> None:
        options = {"libver": LIBVER, "rdcc_nbytes": 1 << 16, "rdcc_nslots": 11}
        if self._raw.is_new:
            self._file = h5py.File(self._raw, "w", track_order=True, **options)
            attrs = {"arf_version": spec.ARF_VERSION, spec.FILE_FORMAT: spec.FORMAT, spec.COMMIT: 0}
            write_attrs(self._file["/"].id, attrs)
            self._table(spec.GAPS, GAP_ROW)
            self._table(spec.LOG, LOG_ROW)
        else:
            if self.has_write_flag:
                options["libver"] = "latest"
            self._file = h5py.File(self._raw, "r+", **options)
            require_arf(self.path, self._file)
            if self._file.attrs.get(spec.FILE_FORMAT, 0) > spec.FORMAT:
                raise NotArf(f"{self.path} was written by a newer arfd. Upgrade to change it.")
        self._root = self._file["/"].id
        self.expect_datasets(0)

    def expect_datasets(self, count: int) -> None:
        """Size HDF5's metadata cache for `count` growing datasets, and no larger."""
        limit_cache(self._file, min(_CACHE_BYTES + count * _DATASET_CACHE_BYTES, 100 << 20))

    @property
    def has_write_flag(self) -> bool:
        """Whether the file is in HDF5's 1.10 format, which flags a file as open for writing.

        A crash after `commit` would leave such a file locked.
        """
        return os.pread(self._raw.fd, 9, 0)[8:] == b"\x03"

    def __contains__(self, name: str) -> bool:
        return bool(self._root.links.exists(name.encode()))

    def _newest(self) -> re.Match[str] | None:
        """Return the recorder and number in the root's `arfd_newest`, as a match, or None.

        The result is also None if a program that does not update the attribute has added entries.
        """
        found = _NUMBERED.fullmatch(str(plain(self._file.attrs.get(spec.NEWEST, ""))))
        return None if not found or entry_name(found[1], int(found[2]) + 1) in self else found

    def _last_entries(self) -> dict[str, tuple[int, str]]:
        """Return the number and name of each recorder's last entry. This is slow on a cold disk."""
        links: list[bytes] = []
        self._root.links.iterate(links.append)
        last: dict[str, tuple[int, str]] = {}
        for name in (link.decode(errors="replace") for link in links):
            found = _NUMBERED.fullmatch(name)
            recorder, number = (found[1], int(found[2])) if found else (f"/{name}", 0)
            last[recorder] = max(last.get(recorder, (0, "")), (number, name))
        return last

    def last_number(self, recorder: str) -> int:
        """Return the highest N among the entries `<recorder>_N`, or 0."""
        if (newest := self._newest()) and newest[1] == recorder:
            return int(newest[2])
        return self._last_entries().get(recorder, (0, ""))[0]

    def set_newest(self, name: str) -> None:
        value = np.array(name.encode(), f"S{_NAME_BYTES}")
        if h5py.h5a.exists(self._root, spec.NEWEST.encode()):
            h5py.h5a.open(self._root, spec.NEWEST.encode()).write(value)
        else:
            write_attrs(self._root, {spec.NEWEST: value})

    def open_entries(self, search_all: bool = False) -> list[Entry]:
        """Return the entries that were never closed.

        Only a recorder's last entry can be open, unless the file has lost its journal. Use
        `search_all` in that case.
        """
        newest = self._newest()
        if search_all:
            names = [name for name in self._file if _NUMBERED.fullmatch(str(name))]
        else:
            names = [newest[0]] if newest else [name for _, name in self._last_entries().values()]
        return [self.describe(name) for name in names if self.is_open(name)]

    def is_open(self, name: str) -> bool:
        attribute = spec.OPEN.encode()
        return name in self and h5py.h5a.exists(self._root, attribute, obj_name=name.encode())

    def describe(self, name: str) -> Entry:
        return describe(name, self._file[name].id)

    def attr(self, path: str, key: str) -> Any:
        """Return an attribute's value, or None if there is no such object or attribute."""
        return plain(node.attrs.get(key)) if (node := self._file.get(path)) is not None else None

    def gaps(self) -> NDArray[Any]:
        return self._table(spec.GAPS, GAP_ROW).read()

    def entry(self, name: str, templates: DatasetTemplates | None = None) -> EntryGroup:
        """Return an existing entry, in order to change it."""
        self._revisited.add(name)
        return EntryGroup(h5py.h5g.open(self._root, name.encode()), templates)

    def create_entry(
        self,
        name: str,
        time_ns: int,
        attrs: Mapping[str, Any],
        templates: DatasetTemplates | None = None,
    ) -> EntryGroup:
        plist = h5py.h5p.create(h5py.h5p.GROUP_CREATE)
        plist.set_link_creation_order(_ORDER)
        plist.set_obj_track_times(False)
        plist.set_attr_phase_change(COMPACT_ATTRS, COMPACT_ATTRS)
        group = h5py.h5g.create(self._root, name.encode(), lcpl=UTF8_NAMES, gcpl=plist)
        write_attrs(group, {"timestamp": timestamp(time_ns), "uuid": uuid_attr(uuid4()), **attrs})
        return EntryGroup(group, templates)

    def has_samples(self, name: str) -> bool:
        return any(len(each) for each in self._file[name].values() if spec.FRAME in each.attrs)

    def discard_empty(self, name: str, time_ns: int) -> None:
        """Remove a recorded entry that has no samples. Its annotations go to the log."""
        group = self._file[name]
        first = int(group.attrs[spec.FRAME])
        kinds = {spec.MARKS: "Mark", spec.STIMULI: "Stimulus"}
        for table in (*kinds, spec.PLAYED, spec.FEEDBACK, spec.SPARE_FEEDBACK):
            if table not in group or not group[table].dtype.names:
                continue
            rate = group[table].attrs["sampling_rate"]
            for row in table_rows(group[table][:]):
                stop = f" to {first + row['stop']}" if "stop" in row else ""
                where = f"frame {first + row['start']}{stop}"
                at_ns = time_ns + round(row["start"] / rate * 1e9)
                if "pitch_low" in row:
                    judged = (row["rule"], row["name"], row["pitch"], row["outcome"])
                    self.log(at_ns, spec.rendition_line(*judged, where))
                elif word := kinds.get(table) or spec.SILENT_OUTCOMES.get(row["outcome"]):
                    self.log(at_ns, f'{word} "{row["name"]}" at {where}, {spec.NO_ENTRY}')
        self.discard(name)

    def discard(self, name: str) -> None:
        self._root.unlink(name.encode())

    def _table(self, name: str, dtype: np.dtype[Any]) -> GrowingDataset:
        if name not in self._tables:
            root = self._file["/"].id
            if root.links.exists(name.encode()):
                self._tables[name] = GrowingDataset(h5py.h5d.open(root, name.encode()))
            else:
                self._tables[name] = create_dataset(root, name, DatasetForm(dtype, 32), {})
        return self._tables[name]

    def log(self, time_ns: int, message: str) -> None:
        message = message.replace("\0", "").encode(errors="replace").decode()
        self._table(spec.LOG, LOG_ROW).append(np.array([(*timestamp(time_ns), message)], LOG_ROW))

    def add_gap(
        self, run: str, device: str, frames: range, exact: bool, cause: str, time_ns: int
    ) -> None:
        """Store a gap. If it continues its device's last gap, lengthen that row instead."""
        table = self._table(spec.GAPS, GAP_ROW)
        row = (run, device, frames.start, len(frames), exact, cause, *timestamp(time_ns))
        first = max(table.length - 64, 0)
        recent = table.read(first)
        same = (recent["run"] == run.encode()) & (recent["device"] == device.encode())
        for index in np.flatnonzero(same)[-1:]:
            last = recent[index]
            end = last["frame"] + last["lost_frames"]
            if (end, last["exact"], last["cause"]) == (frames.start, exact, cause.encode()):
                last["lost_frames"] += len(frames)
                return table.put(first + int(index), np.array([last.item()], GAP_ROW))
        table.append(np.array([row], GAP_ROW))

    def add_listened(
        self, run: str, recorder: str, metadata: Mapping[str, str], start: float, stop: float
    ) -> None:
        """Store a span of Unix seconds in which a recorder was listening.

        A span that continues the last row lengthens that row.
        """
        table = self._table(spec.LISTENED, LISTENED_ROW)
        whose = (run, recorder, listened_metadata(metadata))
        if self._last_listened is None and table.length:
            [row] = table_rows(table.read(table.length - 1))
            self._last_listened = (row["run"], row["recorder"], row["metadata"]), row["stop"]
        last, self._last_listened = self._last_listened, (whose, stop)
        if last and last[0] == whose and abs(start - last[1]) < _TOUCHING_S:
            # Only that field, since text that is written again takes new space.
            return table.put(table.length - 1, np.array([(stop,)], [("stop", "<f8")]))
        table.append(np.array([(*whose, start, stop)], LISTENED_ROW))

    def replace_listened(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Replace the stored spans of listening. The new rows must be at least as many."""
        values = [tuple(row[field] for field in LISTENED_ROW.names or ()) for row in rows]
        self._table(spec.LISTENED, LISTENED_ROW).put(0, np.array(values, LISTENED_ROW))
        self._last_listened = None

    def redate(self, run: str, entries: Sequence[str], before_ns: int, step_ns: int) -> None:
        """Shift the timestamps of `entries` by a step of the clock.

        The run's gaps and spans of listening from before `before_ns` are shifted too.
        """
        for name in entries:
            seconds, microseconds = self.attr(name, "timestamp")
            time_ns = seconds * 10**9 + microseconds * 1000 + step_ns
            self._file[name].attrs.modify("timestamp", timestamp(time_ns))
            self.entry(name).set_text(spec.CLOCK, f"corrected by {step_ns / 1e9:+.3f} s")
        gaps, listened = self._table(spec.GAPS, GAP_ROW), self._table(spec.LISTENED, LISTENED_ROW)
        for index, row in enumerate(table_rows(gaps.read())):
            if row["run"] == run and (at_ns := row["sec"] * 10**9 + row["usec"] * 1000) < before_ns:
                moved = timestamp(at_ns + step_ns)
                gaps.put(index, np.array([moved], [("sec", "<i8"), ("usec", "<i8")]))
        self._last_listened = None
        for index, row in enumerate(table_rows(listened.read())):
            if row["run"] == run and row["start"] < before_ns / 1e9:
                span = (row["start"] + step_ns / 1e9, row["stop"] + step_ns / 1e9)
                listened.put(index, np.array([span], [("start", "<f8"), ("stop", "<f8")]))

    @contextmanager
    def appending_from(self, buffer: memoryview) -> Iterator[int]:
        """Yield the next chunk's file offset, and let a `Packer` write directly from `buffer`."""
        offset = self._file.id.get_filesize()
        with self._raw.writing_from(buffer, offset):
            yield offset

    def moved_to(self) -> Path | None:
        return self._raw.moved_to()

    @property
    def token(self) -> object:
        """The token of the last commit that had one."""
        return self._file.attrs.get(spec.COMMIT)

    def check_disk(self) -> None:
        """Raise any I/O error now, before more data piles up in memory for the next commit."""
        if self._raw.error:
            raise self._raw.error

    def commit(self, token: int | None = None) -> None:
        """Make everything so far durable, together with `token` if there is one."""
        if token is not None:
            if not h5py.h5a.exists(self._root, spec.COMMIT.encode()):
                write_attrs(self._root, {spec.COMMIT: 0})
            if not h5py.h5a.exists(self._root, spec.FILE_FORMAT.encode()):
                write_attrs(self._root, {spec.FILE_FORMAT: spec.FORMAT})
            set_attr(self._root, spec.COMMIT, token)
        if token is not None or self._reach:
            self._store_reach()
        self._file.flush()
        self._raw.commit()

    def _store_reach(self) -> None:
        """Store how far back entries have been changed, so that a copy can skip older ones."""
        opening, reach = self._reach or (int.from_bytes(os.urandom(7)) + 1, 0)
        for found in map(_NUMBERED.fullmatch, self._revisited):
            reach = max(reach, self.last_number(found[1]) - int(found[2]) if found else 1 << 62)
        self._revisited.clear()
        if self._reach != [opening, reach]:
            self._reach = [opening, reach]
            self._file.attrs.modify(spec.REACH, self._reach)

    def close(self) -> None:
        try:
            if h5py.h5a.exists(self._root, spec.REACH.encode()):
                self._file.attrs.modify(spec.REACH, [0, 0])
            self._file.close()
        except BaseException:
            self.abort(keep_journal=True)
            raise
        self._raw.close(keep_journal=self._is_interrupted)

    def abort(self, keep_journal: bool = False) -> None:
        if self._file is not None:
            with suppress(*HDF5_ERRORS):
                self._file.close()
        self._raw.abort(keep_journal)

    def __enter__(self) -> Self:
        # The journal is the sign that a recording was interrupted, and its rings may still finish
        # it. A command that only adds to such a file therefore leaves the journal there.
        if self._raw.had_journal:
            with suppress(*HDF5_ERRORS):
                self._is_interrupted = bool(self.open_entries())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self.abort(self._is_interrupted)
