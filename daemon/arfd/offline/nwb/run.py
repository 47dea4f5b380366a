"""Run an export to NWB, which writes the file either completely or not at all."""

import io
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py

from arfd.arf.isolate import isolated
from arfd.errors import ArfdError, UsageError, missing_extra
from arfd.offline.nwb.details import Details
from arfd.offline.nwb.fill import fill
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.probe_clock import on_probe_clocks
from arfd.offline.nwb.session import read_session
from arfd.support.files import replacing
from arfd.support.notices import Notices
from arfd.support.progress import Progress


@dataclass(frozen=True)
class NwbReport:
    entries: int
    series: int
    units: int
    tables: list[str]
    notices: list[str]


def export_nwb(
    paths: Sequence[Path], out: Path, given: Mapping[str, str], progress: Progress
) -> NwbReport:
    if not all(map(find_spec, ("pynwb", "ndx_sound", "nwbinspector"))):
        raise ArfdError(missing_extra("NWB", "pynwb, ndx-sound and nwbinspector", "nwb"))
    if out.is_dir() or (out.exists() and any(map(out.samefile, paths))):
        raise UsageError(f"{out} is a folder or an input. Choose another name.")
    # This process owns the unfinished file, and so removes it even if the other one crashes.
    with replacing(out) as file:
        fd = file.fileno()
        return isolated(lambda _, show: _export(paths, fd, given, show), paths[0], progress)


def _export(
    paths: Sequence[Path], fd: int, given: Mapping[str, str], progress: Progress
) -> NwbReport:
    notices = Notices()
    session = on_probe_clocks(read_session(paths, notices, progress))
    plan = NwbPlan(session, Details(session, given, notices), notices, progress)
    progress("Laying out the file", 0, 1)
    from arfd.offline.nwb.outline import write_outline  # pynwb takes seconds to load

    def on_block(done: int, total: int) -> None:
        disk.check()
        progress("Writing", done, total)

    disk = _QuietFile(os.dup(fd), "r+")
    try:
        # HDF5 would keep a cache for each of thousands of datasets.
        write_outline(plan, h5py.File(disk, "w", rdcc_nbytes=0))
        disk.check()
        with h5py.File(disk, "r+", rdcc_nbytes=0) as root:
            fill(plan, root, on_block)
    finally:
        disk.check()
    series = len(plan.series) + len(plan.spikes.series)
    tables = list(dict.fromkeys(table.name for table in plan.own_tables + plan.event_tables))
    units = len(plan.spikes.units)
    return NwbReport(len(session.entries), series, units, tables, list(notices))


class _QuietFile(io.FileIO):
    """A file that hides write errors from HDF5, which would crash. `check` raises them later."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while rest and not self._error:
            rest = rest[self._attempt(super().write, rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def _attempt(self, call: Callable[[Any], int], argument: object) -> int:
        try:
            return call(argument)
        except OSError as error:
            self._error = self._error or error
            return 0

    def check(self) -> None:
        if self._error:
            raise self._error
