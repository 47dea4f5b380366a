"""Verify a copy by reading all of it and all of its source from their disks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from arfd.arf.durable.disk import DISK, drop_cached
from arfd.arf.errors import Damaged
from arfd.arf.model import spec
from arfd.arf.read.attrs import plain
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.fingerprint import Outline, outline, root_attrs, root_links
from arfd.errors import ArfdError
from arfd.support.progress import Progress, unshown

_MOST_NAMED = 5
_COPY_AGAIN = "Keep the source. Move the copy away, and run the command again."
_KEEP_BOTH = "Keep both files: either one may contain what the other has lost."


@dataclass(frozen=True)
class Verified:
    """The status of two files, taken just before they were read and found to match."""

    source: os.stat_result
    copy: os.stat_result
    is_final: bool  # whether the source was closed, and the copy had all of it


def verify_copy(source: Path, target: Path, progress: Progress = unshown) -> Verified:
    """Raise unless both files can be read in full, and the copy matches its source.

    The copy must have everything that the source had when the copy was made. A source that is being
    recorded may have gained entries, events and log lines since.
    """
    states = _from_disk(source, is_copy=False), _from_disk(target, is_copy=True)
    with ArfReader(source, lazily=True) as arf, ArfReader(target, lazily=True) as copy:
        is_current = copy.attrs.get(spec.COPIED) == [states[0].st_mtime_ns, states[0].st_size]
        is_current &= not (arf.unfinished or copy.unfinished)
        names, copied = (each.visit(root_links, within_commit=True) for each in (arf, copy))
        unreadable: list[str] = []  # of the copy
        doubtful: list[str] = []  # faults that may be the source's
        has_open_entry = False
        if is_current:
            doubtful += [
                f'{target} lacks "{plain(name)}".' for name in names.keys() - copied.keys()
            ]
            if arf.visit(root_attrs).items() - copy.visit(root_attrs).items():
                doubtful.append(f"The root attributes of {target} differ from those of {source}.")
        in_order = dict.fromkeys([*copy.root_names(), *map(plain, copied)])  # in disk order
        for done, name in enumerate(in_order):
            progress(f"Verifying {source.name}", done, len(copied))
            old = _outline(copy, name, unreadable, is_copy=True)
            new = _outline(arf, name, doubtful, is_copy=False)
            if old and new:
                has_open_entry |= spec.OPEN in new[name].attrs
                for path in _differences(old, new, is_current):
                    doubtful.append(f'"{path}" in {target} differs from that in {source}.')
    if faults := doubtful + unreadable:
        more = [f"... and {len(faults) - _MOST_NAMED:,} more."] * (len(faults) > _MOST_NAMED)
        verdict = f"{target} is NOT verified. {_KEEP_BOTH if doubtful else _COPY_AGAIN}"
        raise ArfdError("\n".join([*faults[:_MOST_NAMED], *more, verdict]))
    return Verified(*states, is_final=is_current and not has_open_entry)


def _from_disk(path: Path, is_copy: bool) -> os.stat_result:
    """Drop the file from the system's cache, and return its status."""
    with path.open("rb") as file:
        if is_copy:  # a source may be live, and syncing it would delay its writer
            DISK.sync(file.fileno())
        drop_cached(file.fileno())
        return os.fstat(file.fileno())


def _outline(arf: ArfReader, name: str, faults: list[str], is_copy: bool) -> Outline | None:
    """Read everything under `name` and return its outline, or note the damage and return None.

    A copy is read through HDF5 itself, as another program would read it.
    """
    try:
        return arf.visit(lambda root: outline(root, name, True, None if is_copy else arf.headers))
    except Damaged:
        faults.append(f'{arf.path} is damaged: "{name}" cannot be read whole.')
        return None


def _differences(old: Outline, new: Outline, is_current: bool) -> Iterator[str]:
    """Yield the paths that differ. If the source has changed since, compare only the samples."""
    for path, item in (new | old).items():
        if is_current:
            if old.get(path) != new.get(path):
                yield path
        elif (
            item.is_samples
            and path in old
            and (path not in new or new[path].content != item.content)
        ):
            yield path
