"""Finish a file whose recording was interrupted, when its rings no longer exist."""

import time
from pathlib import Path

from arfd.arf.durable.disk import DISK, Disk
from arfd.arf.durable.journal import journal_path
from arfd.arf.errors import Damaged
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.reader import HDF5_ERRORS
from arfd.arf.write.store import ArfFile


def recover_file(path: Path, disk: Disk = DISK, goes_on_elsewhere: bool = False) -> None:
    """Apply the journal, and close the entries that were open.

    Set `goes_on_elsewhere` if the recording continued in another file. Nothing was then lost at
    this file's end, so no gap is stored.
    """
    if not journal_path(path).exists():
        return
    if not path.exists():  # the crash came before the file's first commit
        ArfFile(path, create=True, disk=disk).abort()
        return
    _close_entries(ArfFile(path, disk=disk), goes_on_elsewhere, search_all=False)


def close_stray_entries(path: Path) -> None:
    """Close the open entries of a file that has lost its journal."""
    _close_entries(ArfFile(path), goes_on_elsewhere=False, search_all=True)


def _close_entries(arf: ArfFile, goes_on_elsewhere: bool, search_all: bool) -> None:
    try:
        for entry in arf.open_entries(search_all):
            close_interrupted(arf, entry, goes_on_elsewhere)
    except BaseException as error:
        arf.abort(keep_journal=True)
        arf.check_disk()
        if isinstance(error, HDF5_ERRORS):
            raise Damaged(f"{arf.path} is damaged: {error}.") from None
        raise
    arf.close()


def close_interrupted(arf: ArfFile, entry: Entry, goes_on_elsewhere: bool = False) -> None:
    """Close an interrupted entry, and store a gap unless it continued in another file.

    The number of frames that followed the last commit is unknown.
    """
    arf.entry(entry.name).finish()
    if not arf.has_samples(entry.name):
        arf.discard_empty(entry.name, round((entry.timestamp or 0) * 1e9))
    if goes_on_elsewhere:
        text = (
            f"Closed {entry.name}. Its disk had failed, and its recording went on in another file."
        )
        return arf.log(time.time_ns(), text)
    channels = {d.attrs[spec.DEVICE]: d for d in entry.datasets.values() if d.is_sampled}
    end_ns = round(entry.clock.unix_time(entry.duration) * 1e9) if entry.timestamp else 0
    for device, channel in channels.items():
        end = channel.attrs[spec.FRAME] + channel.length
        run = entry.attrs[spec.RUN]
        arf.add_gap(run, device, range(end, end), False, spec.INTERRUPTED, end_ns)
    arf.log(time.time_ns(), f"Recovered {entry.name}, whose recording was interrupted.")
