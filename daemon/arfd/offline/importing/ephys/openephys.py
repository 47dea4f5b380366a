"""Read one `recordingN` folder in Open Ephys's binary format."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.model.open_ephys import step_units
from arfd.arf.model.spec import Datatype
from arfd.errors import escaped
from arfd.offline.importing.ephys.counter import clip, find_stretches
from arfd.offline.importing.ephys.neuropixels import with_open_ephys_geometry
from arfd.offline.importing.ephys.openephys_clock import synchronized
from arfd.offline.importing.ephys.pulses import could_be_counted, pair_edges
from arfd.offline.importing.ephys.rows import Rows
from arfd.offline.importing.ephys.session import Messages, Session, Signal, Stream
from arfd.support.notices import Notices
from arfd.support.text import decode_text, month_number

_SOFTWARE_TIME = re.compile(r"Software Time \(milli[^)]*\): (\d{13})|(\d{13}), Software Time \(")
_DATE = re.compile(r"(\d\d?)[- ]([A-Z][a-z]{2})[- ](\d{4}) (\d\d):?(\d\d):?(\d\d)(?!\d)")


def read(paths: Sequence[Path]) -> list[Session]:
    folder, structure = paths[0].parent, json.loads(decode_text(paths[0].read_bytes()))
    session = Session("Open Ephys", [paths[0]], acquisition=folder.resolve().parent)
    described = structure["continuous"]
    found = [(info, _stream(session, info, len(described) > 1)) for info in described]
    streams = [(info, stream) for info, stream in found if stream]
    if len(streams) > 1:
        placed = [(folder / "continuous" / info["folder_name"], each) for info, each in streams]
        aligned = synchronized(placed, session.notices)
        streams = [(info, each) for (info, _), each in zip(streams, aligned, strict=True)]
    session.streams = [stream for _, stream in streams]
    for info in structure.get("events", []) if streams else []:
        try:
            _add_events(session, info, _counting(info, streams))
        except (OSError, ValueError, EOFError):
            session.notices.add(f"its events in {info['folder_name']} are missing or damaged.")
    if structure.get("spikes"):
        session.notices.add("arfd does not import its spikes.")
    _date(session, folder.resolve())
    return [session]


def signal(label: str, scale: float, stated: str, stream: str, notices: Notices) -> Signal:
    """Return a channel with its true units, which need not be the `stated` ones."""
    if label.endswith("SYNC"):
        return Signal(label)
    if (units := step_units(label, scale, stated)) == "uV":
        band = {"AP": Datatype.EXTRAC_HP, "LFP": Datatype.EXTRAC_LF}.get(stream.rpartition("-")[2])
        return Signal(label, scale, units, band or Datatype.EXTRAC_RAW)
    if not units:
        notices.add(
            f"an input states an electrode's step size, {scale:.3g}, so it is left uncalibrated."
        )
        return Signal(label)
    if stated not in ("", units):
        notices.add(f"a step of {scale:.3g} is in {units}, though Open Ephys says {stated}.")
    return Signal(label, scale, units)


def software_time(text: str) -> datetime | None:
    if found := _SOFTWARE_TIME.search(text):
        return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=int(found[1] or found[2]))
    return None


def written_date(text: str) -> datetime | None:
    """Return the date in a text such as "3 Apr 2025 13:38:45", in any locale, or None."""
    with suppress(ValueError):
        if found := _DATE.search(text):
            day, year, hour, minute, second = map(int, found.group(1, 3, 4, 5, 6))
            return datetime(year, month_number(found[2]), day, hour, minute, second)
    return None


def _numbers(folder: Path) -> Rows:
    """Open the sample numbers in a folder. Before version 0.6, they were in timestamps.npy."""
    path = folder / "sample_numbers.npy"
    rows = Rows.of_npy(path if path.exists() else folder / "timestamps.npy")
    if rows.dtype.kind != "i":
        raise ValueError(f"{rows.path} holds no sample numbers")
    return rows


def _stream(session: Session, info: dict[str, Any], is_one_of_several: bool) -> Stream | None:
    folder = session.files[0].parent / "continuous" / info["folder_name"]
    name, notices = escaped(info.get("stream_name") or folder.name), Notices()
    if not (folder / "continuous.dat").exists():
        session.notices.add(f"{folder.name}/continuous.dat is missing.")
        return None
    rows = Rows(folder / "continuous.dat", ("<i2", (len(info["channels"]),)))
    session.files.append(rows.path)
    try:
        numbers = _numbers(folder)
        read, counted = numbers.read, numbers.length
    except (OSError, ValueError, EOFError):
        read, counted = rows.read, 0
    if not counted:
        notices.add("it has no sample numbers, so gaps and the times of events are unknown.")
    rows.check_end(notices, counted)
    stretches = clip(find_stretches(read, min(counted, rows.length), notices), rows.length)
    signals = [
        signal(
            each["channel_name"], each["bit_volts"], escaped(each.get("units", "")), name, notices
        )
        for each in info["channels"]
    ]
    for notice in notices:
        session.notices.add(f"{name}: {notice}" if is_one_of_several else notice)
    settings = _settings(session.files[0].parent.resolve())
    signals = with_open_ephys_geometry(settings, folder.name, signals, session.notices)
    device = name if is_one_of_several else ""
    stream = Stream(float(info["sample_rate"]), stretches, rows.read, signals, device=device)
    info["is_counted"] = counted > 0
    return stream if stretches else None


def _counting(
    events: dict[str, Any], streams: list[tuple[dict[str, Any], Stream]]
) -> Stream | None:
    """Return the stream whose sample numbers these events use, or None if there is none."""

    def likeness(info: dict[str, Any]) -> tuple[bool, bool, bool]:
        return (
            Path(info["folder_name"]).parts[0] == Path(events["folder_name"]).parts[0],
            info.get("stream_name", 0) == events.get("stream_name"),
            info["sample_rate"] == events.get("sample_rate"),
        )

    info, stream = max(streams, key=lambda pair: likeness(pair[0]))
    is_own = any(likeness(info)[:2]) or ("stream_name" not in events and likeness(info)[2])
    return stream if info["is_counted"] and (is_own or events.get("type") == "string") else None


def _add_events(session: Session, info: dict[str, Any], stream: Stream | None) -> None:
    folder = session.files[0].parent / "events" / info["folder_name"]
    if not len(numbers := _numbers(folder).whole()):
        return
    if not could_be_counted(numbers):
        raise ValueError("impossible sample numbers")
    files = (folder / f"{name}.npy" for name in ("states", "channel_states", "text"))
    path = next((path for path in files if path.exists()), None)
    if not stream or not path:
        session.notices.add(f"its events in {info['folder_name']} cannot be imported.")
        return
    values = Rows.of_npy(path).whole()
    session.files.append(path)
    if len(values) != len(numbers):
        session.notices.add(f"its events in {info['folder_name']} are cut short.")
        numbers, values = numbers[: len(values)], values[: len(numbers)]
    if path.stem != "text":
        # Lines from a plugin other than the stream's source are named after that plugin.
        source = info.get("source_processor", "")
        is_own = (folder.parent.parent.parent / "continuous" / folder.parent.name).exists()
        label = "TTL" if is_own else f"{source} TTL"
        session.pulses += pair_edges(label, stream, numbers, np.abs(values), values > 0)
        return
    texts = [text.decode(errors="replace") for text in values.tolist()]
    if earlier := session.messages:
        numbers, texts = np.concatenate([earlier.numbers, numbers]), [*earlier.texts, *texts]
    session.messages = Messages(stream, numbers, texts)


def _settings(recording: Path) -> Path:
    number = recording.parent.name.removeprefix("experiment")
    return recording.parent.parent / ("settings.xml" if number == "1" else f"settings_{number}.xml")


def _date(session: Session, folder: Path) -> None:
    with suppress(OSError):
        if time := software_time(decode_text((folder / "sync_messages.txt").read_bytes())):
            session.stated = ("sync_messages.txt", time)
            return
    with suppress(OSError):
        text = decode_text(_settings(folder).read_bytes())
        if time := written_date(text.partition("<DATE>")[2][:40]):
            session.stated = ("settings.xml", time)
    if folder.name != "recording1":
        session.notices.add(
            "it states no time of its own. Its start time is right only if recording1 is imported "
            "with it."
        )
