"""Check a file against the ARF 2.1 specification, and verify its checksums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from arfd.arf.errors import CLOSE_IT, Damaged
from arfd.arf.model import arfx_oephys, spec
from arfd.arf.model.entry import Entry
from arfd.arf.parallel import each_part
from arfd.arf.read.identify import is_entry
from arfd.arf.read.members import describe
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.rules import entry_problems
from arfd.support.progress import Progress, unshown
from arfd.support.text import count

_BLOCK_BYTES = 1 << 24
_BATCH_ENTRIES = 200


@dataclass
class _Findings:
    """The results of checking one entry."""

    name: str
    problems: list[str] = field(default_factory=list)
    uuid: str | None = None
    addresses: dict[str, int] = field(default_factory=dict)  # of objects with several links
    converted: list[float | None] = field(default_factory=list)  # its time, if from arfx-oephys


def check_file(
    path: Path, progress: Progress = unshown, processes: int = 1
) -> tuple[list[str], str]:
    """Return the file's problems, and a summary.

    A problem is a departure from the specification, or a dataset that cannot be read whole.
    """
    with ArfReader(path) as arf:
        found, converted, closed = list(_root_problems(arf)), [], len(arf.entry_names)
        owners: dict[int, str] = {}
        uuids: dict[str, str] = {}
        for entry in _examine_all(arf, progress, processes):
            found += [*entry.problems, *_repeats(entry, owners, uuids)]
            converted += entry.converted
        if not arf.unfinished:
            return found, count(closed, "entry", "entries") + _about_converter(converted)
        number = len(arf.open_entries)
        left = count(number, "unfinished entry was", "unfinished entries were")
        but = f"{left} NOT checked" if number else "the file is unfinished"
        return found, f"{count(closed, 'closed entry', 'closed entries')}, but {but}. {CLOSE_IT}"


def _about_converter(times: list[float | None]) -> str:
    """Return what to add to the summary, given the timestamps of the entries from arfx-oephys."""
    if not times:
        return ""
    text = (
        f", but arfx-oephys wrote {len(times):,}, whose offsets and units do not follow the "
        "specification. arfd corrects them as it reads, and other programs may not."
    )
    if len(set(times)) < len(times):
        text += " Some share a timestamp, so their times of day may be the session's start."
    return text


def _root_problems(arf: ArfReader) -> Iterator[str]:
    version = arf.attrs.get("arf_version")
    if version is not None and str(version).partition(".")[0] != "2":
        yield f"/: arf_version is {version}, not 2.x"
    yield from arf.visit(partial(_link_problems, ""), within_commit=True)
    for name in arf.root_datasets:
        yield from _unreadable(arf, "", name, lambda _: None)


def _examine_all(arf: ArfReader, progress: Progress, processes: int) -> Iterator[_Findings]:
    names, stage = arf.entry_names, f"Checking {arf.path.name}"
    size = max(min(len(names) // (4 * processes), _BATCH_ENTRIES), 1)
    batches = [names[first : first + size] for first in range(0, len(names), size)]

    def examine(batch: list[str], _: Path, tell: Progress) -> list[_Findings]:
        def show(done: int, share: float) -> None:
            tell(stage, done + share, len(batch))

        return [_examine(arf, name, partial(show, done)) for done, name in enumerate(batch)]

    for found in each_part(examine, batches, arf.path, progress, processes):
        yield from found


def _examine(arf: ArfReader, name: str, show: Callable[[float], None]) -> _Findings:
    """Check an entry by reading all of it through HDF5 itself, as another program would."""
    try:
        entry = arf.visit(lambda root: describe(name, root[name].id))
        found = _Findings(name, arf.visit(partial(entry_problems, entry)), entry.uuid)
        found.problems += arf.visit(partial(_link_problems, name))
        found.addresses = arf.visit(partial(_addresses, entry))
    except Damaged as error:
        return _Findings(name, [f"{name}: {error}"])
    if arfx_oephys.is_converted(entry.attrs):
        found.converted.append(entry.timestamp)

    def show_dataset(done: int, share: float) -> None:
        show((done + share) / len(entry.datasets))

    for done, dataset in enumerate(entry.datasets):
        found.problems += _unreadable(arf, name, dataset, partial(show_dataset, done))
    return found


def _repeats(entry: _Findings, owners: dict[int, str], uuids: dict[str, str]) -> Iterator[str]:
    """Yield a problem for each object or UUID that the entry shares with an earlier entry.

    The entry's own objects and UUID are added to `owners` and `uuids`.
    """
    for path, address in entry.addresses.items():
        owner = owners.setdefault(address, path)
        if owner.split("/")[0] != entry.name:
            yield f"{path}: is also linked as {owner}"
    if entry.uuid and entry.name not in entry.addresses:
        first = uuids.setdefault(entry.uuid.lower(), entry.name)
        if first != entry.name:
            yield f"{entry.name}: has the same uuid as {first}"


def _addresses(entry: Entry, root: Any) -> dict[str, int]:
    """Return the addresses of the entry and its datasets, for those with more than one link."""
    paths = [entry.name, *(f"{entry.name}/{name}" for name in entry.datasets)]
    infos = {path: h5py.h5o.get_info(root[path].id) for path in paths}
    return {path: info.addr for path, info in infos.items() if info.rc > 1}


def _link_problems(entry: str, root: Any) -> list[str]:
    """Return problems with the links that the reader skips in `entry`, or at the root for ""."""
    links: list[tuple[bytes, int]] = []
    group = root[f"/{entry}"].id
    group.links.iterate(
        lambda name, link: links.append((name, link.type)), info=True, order=h5py.h5.ITER_NATIVE
    )
    found = []
    for name, kind in links:
        text = name.decode(errors="backslashreplace")
        path = f"{entry}/{text}".lstrip("/")
        if text.encode() != name:
            found.append(f"{path}: its name is not UTF-8, so arfd does not read it")
        elif kind == h5py.h5l.TYPE_SOFT:
            target = group.links.get_val(name).decode(errors="replace")
            if _is_second_link(root, entry, target):
                found.append(f"{path}: is also linked as {target.lstrip('/')}")
    return found


def _is_second_link(root: Any, entry: str, target: str) -> bool:
    """Return whether a soft link is a second link to an entry, or to another entry's dataset."""
    steps = [step for step in target.split("/") if step not in ("", ".")]
    if entry and not target.startswith("/"):
        return False
    if len(steps) != (2 if entry else 1) or steps[0] == entry:
        return False
    node = root
    for step in steps:
        if not isinstance(node, h5py.Group) or (node is not root and not is_entry(node.id)):
            return False
        if not isinstance(node.get(step, getlink=True), h5py.HardLink):
            return False
        node = node[step]
    if entry:
        return isinstance(node, h5py.Dataset)
    return isinstance(node, h5py.Group) and is_entry(node.id)


def _unreadable(
    arf: ArfReader, entry: str, name: str, show: Callable[[float], None]
) -> Iterator[str]:
    """Yield a problem if a dataset cannot be read in full.

    Reading makes HDF5 verify each chunk's checksum. `show` is called with the fraction done.
    """
    path = f"{entry}/{name}".lstrip("/")
    start = 0
    try:
        length, chunk, step = arf.visit(lambda root: _extent(root[path]))
        for start in range(0, length, step):
            show(start / length)
            rows = arf.read(entry, name, start, start + step)
            for at in range(0, len(rows), chunk) if chunk and spec.FILE_FORMAT in arf.attrs else ():
                # A chunk that the index has lost reads as zeros, with no error.
                if not rows[at : at + chunk].view("u1").any():
                    arf.visit(partial(_require_chunk, path, start + at))
    except Damaged:
        yield f"{path}: damaged at or after row {start}: a checksum fails, or it cannot be read"


def _extent(node: Any) -> tuple[int, int, int]:
    """Return a dataset's length, its chunk length (0 without checksums) and the rows per read."""
    if not isinstance(node, h5py.Dataset) or not node.shape or not node.size:
        return 0, 0, 1
    chunk = node.chunks[0] if node.fletcher32 and node.ndim == 1 else 0
    rows = _BLOCK_BYTES * len(node) // node.nbytes
    return len(node), chunk, max(rows - rows % (chunk or 1), chunk, 1)


def _require_chunk(path: str, row: int, root: Any) -> None:
    root[path].id.read_direct_chunk((row,))
