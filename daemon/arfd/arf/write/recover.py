"""Finishing a file whose recording was cut off, when its rings are gone."""

import time
from pathlib import Path

from arfd.arf.durable.disk import DISK, Disk
from arfd.arf.durable.journal import journal_path
from arfd.arf.errors import Damaged
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.reader import HDF5_ERRORS
from arfd.arf.write.store import ArfFile


def recover_file(path: Path, disk: Disk = DISK) -> None:
    """Apply the journal and close the entries that were open."""
    if not journal_path(path).exists():
        return
    if not path.exists():  # the crash came before the file's first commit
        ArfFile(path, create=True, disk=disk).abort()
        return
    arf = ArfFile(path, disk=disk)
    try:
        for entry in arf.open_entries():
            close_interrupted(arf, entry)
    except BaseException as error:
        arf.abort(keep_journal=True)
        arf.check_disk()
        if isinstance(error, HDF5_ERRORS):
            raise Damaged(f"{path} is damaged: {error}.") from None
        raise
    arf.close()


def close_interrupted(arf: ArfFile, entry: Entry) -> None:
    """Nobody knows how many frames followed the last commit, so the gap is inexact."""
    arf.entry(entry.name).finish()
    if arf.is_empty(entry.name):
        arf.discard(entry.name)
    channels = {d.attrs[spec.DEVICE]: d for d in entry.datasets.values() if d.is_sampled}
    end_ns = round(entry.clock.unix_time(entry.duration) * 1e9) if entry.timestamp else 0
    for device, channel in channels.items():
        end = channel.attrs[spec.FRAME] + channel.length
        run = entry.attrs[spec.RUN]
        arf.add_gap(run, device, range(end, end), False, spec.INTERRUPTED, end_ns)
    arf.log(time.time_ns(), f"Recovered {entry.name}, whose recording was interrupted.")
