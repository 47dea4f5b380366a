"""Run an edit: check it against every file, then change each file through its journal."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model import spec
from arfd.arf.model.geometry import Contact
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import adding
from arfd.arf.write.store import ArfFile
from arfd.errors import UsageError, escaped
from arfd.offline.edit.geometry import ProbeEdit, plan_geometry, store_geometry
from arfd.offline.edit.metadata import find_changes, store_changes


@dataclass(frozen=True)
class EditRequest:
    entries: Sequence[str]  # none: all
    metadata: Mapping[str, str]
    probe: ProbeEdit | None


@dataclass
class EditPlan:
    corrected: set[Path] = field(default_factory=set)  # the files whose metadata changes
    placed: list[Path] = field(default_factory=list)  # those that get the probe
    contacts: list[Contact | None] = field(default_factory=list)


def plan(paths: Sequence[Path], request: EditRequest) -> EditPlan:
    """Check the request against every file, without changing any, and return what to change."""
    found, unknown = EditPlan(), set(request.entries)
    for path in paths:
        with ArfReader(path) as arf:
            arf.require_finished()
            unknown.difference_update(arf.entry_names)
            if request.metadata and find_changes(arf, request.metadata, request.entries):
                found.corrected.add(path)
    for name in sorted(unknown):
        raise UsageError(f'There is no entry "{name}". `arfd info` lists them.')
    if request.probe:
        found.placed, found.contacts = plan_geometry(paths, request.probe)
    return found


def edit_file(request: EditRequest, planned: EditPlan, path: Path) -> list[str]:
    """Change one file, completely or not at all. Return lines that say what was done."""
    if path not in planned.corrected and path not in planned.placed:
        reasons = ["no chosen entry has different metadata"] * bool(request.metadata)
        reasons += [f'no chosen entry has "{request.probe.channel}"'] if request.probe else []
        return [f"{path}: left as it is, since {' and '.join(reasons)}."]
    lines = []
    with ArfFile(path) as store, ArfReader(path) as arf, adding(store, "the correction"):
        if path in planned.corrected:
            changes = find_changes(arf, request.metadata, request.entries)
            store_changes(store, changes)
            for line in changes.log:
                store.log(time.time_ns(), spec.EDIT_LINE + line)
            lines += [*changes.log, *changes.notices]
        if request.probe and path in planned.placed:
            lines.append(store_geometry(arf, store, request.probe, planned.contacts))
    return [escaped(f"{path}: {line}") for line in lines]
