"""Summarise a file's contents, as text and as JSON."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

from arfd.arf.errors import CLOSE_IT
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.read.reader import ArfReader
from arfd.errors import escaped
from arfd.support.progress import Progress, unshown
from arfd.support.text import count

UNFINISHED = f"Only its closed entries were read. {CLOSE_IT}"
# The beginnings of the log lines that affect the samples, their times or their metadata.
_SHOWN_LINES = ('Device "', "The clock is ", f"{spec.EDIT_LINE}changed ")


def summarise(path: Path, progress: Progress = unshown) -> dict[str, Any]:
    with ArfReader(path) as arf:
        entries = []
        for done, name in enumerate(arf.entry_names):
            progress(f"Reading {path.name}", done, len(arf.entry_names))
            entries.append(_entry(arf.entry(name, brief=True)))
        return {
            "file": str(path),
            "arf_version": arf.attrs.get("arf_version"),
            "unfinished": arf.unfinished,
            "entries": entries,
            "gaps": arf.table(spec.GAPS),
            "log": arf.table(spec.LOG),
        }


def _entry(entry: Entry) -> dict[str, Any]:
    datasets = entry.datasets.values()
    probes = {
        c.dataset.name: {"probe": contact.probe} for c in entry.channels if (contact := c.contact)
    }
    return {
        "name": entry.name,
        "timestamp": entry.timestamp,
        "uuid": entry.uuid,
        "duration": entry.duration,
        "metadata": {key: _finite(value) for key, value in entry.metadata.items()},
        "channels": [
            _dataset(d) | {"frames": d.length} | probes.get(d.name, {})
            for d in datasets
            if not d.is_events
        ],
        "events": [_dataset(d) | {"count": d.length} for d in datasets if d.is_events],
        "sync": [
            {"device": device, "pairs": len(pairs.samples), "residual": pairs.residual_s}
            for device, pairs in entry.sync.items()
        ],
    }


def _finite(value: Any) -> Any:
    """Return the value with NaN and infinities replaced by None, since JSON lacks them."""
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _dataset(dataset: Dataset) -> dict[str, Any]:
    return {
        "name": dataset.name,
        "datatype": spec.datatype_name(dataset.datatype),
        "rate": dataset.rate,
        "units": dataset.units,
        "offset": dataset.offset,
        "format": "compound" if dataset.dtype.names else dataset.dtype.name,
    }


def _local(seconds: float | None) -> str:
    if seconds is None or seconds < 0:
        return "no valid timestamp"
    return datetime.fromtimestamp(seconds, UTC).astimezone().isoformat(" ", "milliseconds")


def lines(summary: dict[str, Any]) -> Iterator[str]:
    return map(escaped, _lines(summary))


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    entries, gaps = summary["entries"], summary["gaps"]
    seconds = sum(entry["duration"] for entry in entries)
    version = summary["arf_version"] or "of no stated version"
    yield (
        f"{summary['file']}: ARF {version}, "
        f"{count(len(entries), 'entry', 'entries')}, {seconds:,.1f} s, {count(len(gaps), 'gap')}"
    )
    if summary["unfinished"]:
        yield UNFINISHED
    for entry in entries:
        metadata = "".join(f"  {key}={value}" for key, value in entry["metadata"].items())
        yield f"{entry['name']}  {_local(entry['timestamp'])}  {entry['duration']:.3f} s{metadata}"
        for text, same in groupby(entry["channels"], _channel_text):
            yield f"    {_names(list(same))}: {text}"
        for kind, group in groupby(entry["events"], lambda events: events["datatype"]):
            sets = list(group)
            for part in [sets] if len(sets) > 8 else [[events] for events in sets]:
                total = count(sum(events["count"] for events in part), "event")
                yield f"    {_names(part)}: {total} ({kind})"
        yield from map(_sync_text, entry["sync"])
    for row in summary["log"]:
        if row["message"].endswith(spec.NO_ENTRY) or row["message"].startswith(_SHOWN_LINES):
            yield f"log  {_local(row['sec'] + row['usec'] / 1e6)}  {row['message']}"
    for gap in gaps:
        size = f"{'' if gap['exact'] else 'about '}{count(gap['lost_frames'], 'frame')}"
        yield (
            f"gap  {_local(gap['sec'] + gap['usec'] / 1e6)}  {gap['device']} lost "
            f"{size if gap['lost_frames'] else 'an unknown number of frames'} "
            f"from frame {gap['frame']}: {gap['cause']}"
        )


def _sync_text(sync: dict[str, Any]) -> str:
    if not sync["pairs"]:
        return (
            f"    device {sync['device']}: no sync pulses were paired, "
            "so it is aligned by the clocks alone"
        )
    residual = "" if sync["residual"] is None else f", residual {sync['residual'] * 1000:.3f} ms"
    return f"    device {sync['device']}: aligned by {count(sync['pairs'], 'sync pulse')}{residual}"


def _channel_text(channel: dict[str, Any]) -> str:
    rate = f" at {channel['rate']:g} Hz" if channel["rate"] else ""
    placed = f", placed on {channel['probe']}" if "probe" in channel else ""
    return (
        f"{channel['frames']:,} {channel['format']} samples{rate} ({channel['datatype']}){placed}"
    )


def _names(datasets: list[dict[str, Any]]) -> str:
    names = [dataset["name"] for dataset in datasets]
    return ", ".join(names) if len(names) <= 8 else f"{names[0]} ... {names[-1]} ({len(names)})"
