"""Add a probe's geometry to stored channels."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from arfd.arf.model import spec
from arfd.arf.model.entry import StoredChannel, channel_names, require_channels
from arfd.arf.model.geometry import Contact
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.errors import UsageError
from arfd.probes import read_probe_file
from arfd.support.text import count, natural_order

Chosen = dict[str, list[StoredChannel]]  # by entry


@dataclass(frozen=True)
class ProbeEdit:
    probe: Path
    channel: str
    entries: Sequence[str]  # none: all


def plan_geometry(
    paths: Sequence[Path], edit: ProbeEdit
) -> tuple[list[Path], list[Contact | None]]:
    """Check the request against every file. Return the files to change, and the contacts."""
    chosen: dict[Path, Chosen] = {}
    known: set[str] = set()
    for path in paths:
        with ArfReader(path) as arf:
            chosen[path] = _choose(arf, edit)
            if not chosen[path]:
                known.update(channel_names(map(arf.entry, arf.entry_names)))
    if not (widths := {len(own) for each in chosen.values() for own in each.values()}):
        require_channels([edit.channel], sorted(known))
        raise UsageError(f'Those entries have no channel "{edit.channel}".')
    if len(widths) > 1:
        raise UsageError(
            f'"{edit.channel}" has {min(widths)} channels in some entries, and {max(widths)} in '
            "others. Give each set its own probe, with --entry."
        )
    contacts = read_probe_file(edit.probe, edit.channel, widths.pop())
    return [path for path, each in chosen.items() if each], contacts


def _choose(arf: ArfReader, edit: ProbeEdit) -> Chosen:
    chosen = {}
    for name in filter(arf.has_entry, edit.entries) if edit.entries else arf.entry_names:
        # By number, since another program's file need not keep the order of its datasets.
        channels = arf.entry(name).channels_named([edit.channel])
        if channels:
            chosen[name] = sorted(channels, key=lambda channel: natural_order(channel.name))
    return chosen


def store_geometry(
    arf: ArfReader, store: ArfFile, edit: ProbeEdit, contacts: list[Contact | None]
) -> str:
    """Store the contacts, log any that they replace, and return a line that says what was done."""
    replaced: dict[str, list[str]] = {}  # the entries that had each earlier geometry
    chosen = _choose(arf, edit)
    for entry, channels in chosen.items():
        before = [channel.contact for channel in channels]
        if before == contacts:
            continue
        _store(store, entry, channels, contacts)
        if any(before):
            old = (f'"{c.name}": {c.contact.encoded()}' for c in channels if c.contact)
            replaced.setdefault(f"{{{', '.join(old)}}}", []).append(entry)
    wired = count(sum(map(bool, contacts)), "channel")
    done = f'{wired} of "{edit.channel}" in {count(len(chosen), "entry", "entries")}'
    store.log(time.time_ns(), f"{spec.EDIT_LINE}placed {done} by {edit.probe.absolute()}.")
    for old_text, entries in replaced.items():
        was = f"the geometry of {', '.join(entries)} was {old_text}"
        store.log(time.time_ns(), spec.EDIT_LINE + was)
    kept = " The geometry that this replaced is in the file's log." if replaced else ""
    unwired = count(contacts.count(None), "channel")
    lacking = f" The probe file gives no position for {unwired}." if None in contacts else ""
    return f"placed {done}.{lacking}{kept}"


def _store(
    store: ArfFile, entry: str, channels: list[StoredChannel], contacts: list[Contact | None]
) -> None:
    """Write each dataset's attribute, which has a line for each of its columns."""
    lines: dict[str, list[str]] = {}
    for channel, contact in zip(channels, contacts, strict=True):
        own = lines.setdefault(channel.dataset.name, channel.dataset.contact_lines)
        own += [""] * (channel.column + 1 - len(own))
        own[channel.column] = contact.encoded() if contact else ""
    group = store.entry(entry)
    for dataset, own in lines.items():
        group.column(dataset).set_text(spec.CONTACT, "\n".join(own))
    store.check_disk()
