"""Read Intan's RHD and RHS: one file, or a folder with a file for each signal type or channel."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.intanrawio import read_rhd, read_rhs
from numpy.typing import NDArray

from arfd.arf.model.spec import Datatype
from arfd.offline.importing.ephys.counter import clip, find_stretches
from arfd.offline.importing.ephys.rows import Rows, grouped, side_by_side, unpacked
from arfd.offline.importing.ephys.session import (
    DigitalLine,
    GaplessStretch,
    Messages,
    Read,
    Session,
    Signal,
    Stream,
)
from arfd.support.text import decode_text

Header = dict[str, Any]  # of one channel

_READERS = {b"\x02\x27\x91\xc6": read_rhd, b"\xac\x27\x91\xd6": read_rhs}
_DATED = re.compile(r"(.*)_(\d{6}_\d{6})(?!\d)")
_NOTE = re.compile(r"^(\d{1,18}), \d\d:\d\d:\d\d, (.*)", re.MULTILINE)
_STIM_FLAGS = {"compliance": 0x8000, "recovery": 0x4000, "settle": 0x2000}


@dataclass(frozen=True)
class _SignalType:
    file: str  # the stem of the file for all its channels
    prefix: str  # of the files for each channel


_AMPLIFIER, _AUXILIARY = _SignalType("amplifier", "amp"), _SignalType("auxiliary", "aux")
_DC, _STIM = _SignalType("dcamplifier", "dc"), _SignalType("stim", "stim")
_DIGITAL = (_SignalType("digitalin", "board"), _SignalType("digitalout", "board"))
_TEMPERATURE = _SignalType("temperature", "temperature")
_COMMON = {0: _AMPLIFIER, 3: _SignalType("analogin", "board")}
_RHD = {1: _AUXILIARY, 2: _SignalType("supply", "vdd"), 4: _DIGITAL[0], 5: _DIGITAL[1]}
_RHS = {4: _SignalType("analogout", "board"), 5: _DIGITAL[0], 6: _DIGITAL[1], 10: _DC, 11: _STIM}


def read(paths: Sequence[Path]) -> list[Session]:
    path = paths[0]
    with path.open("rb") as file:
        if not (parse := _READERS.get(file.read(4))):
            raise ValueError("it does not start as Intan's files do")
    info, headers, _, header_bytes, block_frames, _ = parse(path, "header-attached")
    types = _COMMON | {20: _TEMPERATURE} | (_RHD if parse is read_rhd else _RHS)
    groups = grouped(headers, lambda header: types[int(header["signal_type"])])
    session, rate = Session("Intan", [path]), float(info["sampling_rate"])
    session.notes = "\n".join(filter(None, (info[f"note{n}"] for n in (1, 2, 3))))
    is_folder = path.stem.lower() == "info" and path.stat().st_size == header_bytes
    if is_folder:
        _add_folder(session, groups, rate)
    else:
        _add_blocks(session, groups, rate, header_bytes, block_frames)
    place = path.absolute().parent if is_folder else path.absolute()
    if dated := _DATED.match(place.name):
        with suppress(ValueError):
            session.named = datetime.strptime(dated[2], "%y%m%d_%H%M%S")
        session.acquisition = (place.parent, dated[1], rate)
    # Outside the recording's own folder, notes.txt may belong to another recording.
    parent = _DATED.match(place.parent.name)
    if is_folder or (dated and parent and dated[1] == parent[1]):
        _add_notes(session, path.with_name("notes.txt"), rate, is_whole=is_folder)
    return [session]


def _add_notes(session: Session, path: Path, rate: float, is_whole: bool) -> None:
    """Add the notes that were typed during the recording to the session, as messages.

    Their sample numbers count from the first sample of the recording's first file.
    """
    stream = next((s for s in session.streams if s.rate == rate and s.stretches), None)
    if stream and path.is_file():
        first, last = stream.stretches[0], stream.stretches[-1]
        found = _NOTE.findall(decode_text(path.read_bytes()))
        notes = [(int(number) + min(first.number, 0), text) for number, text in found]
        if not is_whole:
            notes = [note for note in notes if first.number <= note[0] < last.number + last.frames]
        numbers = np.array([number for number, _ in notes])
        session.messages = Messages(stream, numbers, [text for _, text in notes])


def _add_blocks(
    session: Session, groups: dict[_SignalType, list[Header]], rate: float, offset: int, size: int
) -> None:
    fields: list[Any] = [("time", "<i4", (1, size))]
    for kind, headers in groups.items():
        frames = round(size * headers[0]["sampling_rate"] / rate)
        fields.append((kind.file, "<u2", (1 if kind in _DIGITAL else len(headers), frames)))
    blocks = Rows(session.files[0], fields, offset)
    blocks.check_end(session.notices)

    def reader(name: str, width: int, frames: int) -> Read:
        def read_blocks(start: int, stop: int) -> NDArray[Any]:
            return blocks.read(start, stop)[name].transpose(1, 0, 2).reshape(width, -1).T

        return unpacked(read_blocks, frames)

    stretches = find_stretches(reader("time", 1, size), blocks.length * size, session.notices)
    for (kind, headers), (name, _, (width, frames)) in zip(groups.items(), fields[1:], strict=True):
        every = size // frames
        own = clip(stretches, blocks.length * frames, every)
        stream = _stream(kind, headers, rate / every, own, reader(name, width, frames))
        session.streams.append(stream)


def _add_folder(session: Session, groups: dict[_SignalType, list[Header]], rate: float) -> None:
    folder, notices = session.files[0].parent, session.notices
    unread = {path.name.lower(): path for path in folder.glob("[!.]*.[dD][aA][tT]")}

    def take(stem: str, dtype: Any) -> Rows | None:
        if path := unread.pop(f"{stem}.dat".lower(), None):
            session.files.append(path)
        return Rows(path, dtype) if path else None

    if not (times := take("time", "<i4")):
        notices.add("it has no time.dat, so gaps cannot be seen.")
    counted = times.length if times else 0
    stretches = find_stretches(times.read if times else np.arange, counted, notices)

    def add(kind: _SignalType, headers: list[Header], files: list[Rows], read: Read) -> None:
        # Slow signals are usually repeated up to the amplifiers' rate.
        slower, frames = round(rate / headers[0]["sampling_rate"]), files[0].length
        every = slower if frames * math.sqrt(slower) < counted else 1
        for rows in files:
            rows.check_end(notices, counted // every)
        own = clip(stretches, frames, every)
        session.streams.append(_stream(kind, headers, rate / every, own, read, in_folder=True))

    if _holds_auxiliary(unread, groups, counted):
        amplifiers, others = groups.pop(_AMPLIFIER), groups.pop(_AUXILIARY)
        split = len(amplifiers)
        both = take("amplifier", ("<u2", (split + len(others),)))
        assert both
        add(_AMPLIFIER, amplifiers, [both], lambda *span: both.read(*span)[:, :split])
        add(_AUXILIARY, others, [both], lambda *span: both.read(*span)[:, split:] ^ 0x8000)
    missing = []
    for kind, headers in groups.items():
        if rows := take(kind.file, ("<u2", (1 if kind in _DIGITAL else len(headers),))):
            add(kind, headers, [rows], rows.read)
            continue
        found = []
        for header in headers:
            name = re.sub("_(DC|STIM)$", "", header["native_channel_name"])
            if rows := take(f"{kind.prefix}-{name}", "<u2"):
                found.append((header | {"has_own_file": True}, rows))
            elif kind not in (_STIM, _TEMPERATURE):  # these are not always saved
                missing.append(header["native_channel_name"])
        for alike in grouped(found, lambda pair: pair[1].length).values():
            files = [rows for _, rows in alike]
            add(kind, [h for h, _ in alike], files, side_by_side([rows.read for rows in files]))
    if missing:
        notices.add(f"there is no file for {_some(missing)}.")
    if unread:
        notices.add(f"arfd does not import {_some(sorted(p.name for p in unread.values()))}.")


def _holds_auxiliary(
    files: dict[str, Path], groups: dict[_SignalType, list[Header]], frames: int
) -> bool:
    """Return whether amplifier.dat also contains the auxiliary channels.

    RHX can store them there, as signed numbers. Only the file's size shows it.
    """
    if "auxiliary.dat" in files or "amplifier.dat" not in files or _AUXILIARY not in groups:
        return False
    if not frames:
        raise ValueError("without time.dat and auxiliary.dat, amplifier.dat's channels are unknown")
    columns = files["amplifier.dat"].stat().st_size / 2 / frames
    return columns > len(groups[_AMPLIFIER]) + len(groups[_AUXILIARY]) / 2


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _stream(
    kind: _SignalType,
    headers: list[Header],
    rate: float,
    stretches: list[GaplessStretch],
    read: Read,
    in_folder: bool = False,
) -> Stream:
    if kind in _DIGITAL:
        if not all(0 <= h["native_order"] < 16 for h in headers if not h.get("has_own_file")):
            raise ValueError("its header puts a digital line outside the 16 that there are")
        lines = [
            DigitalLine(_label(h), column, 0xFFFF, is_listed=True)
            if h.get("has_own_file")
            else DigitalLine(_label(h), 0, 1 << int(h["native_order"]), is_listed=True)
            for column, h in enumerate(headers)
        ]
        return Stream(rate, stretches, read, lines=lines)
    scale, units = float(headers[0]["gain"]), headers[0]["units"]
    zero = round(-headers[0]["offset"] / scale) if scale else 0
    decode: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray
    lines = []
    if kind == _STIM:
        decode, scale, units = _current, float(f"{scale * 1e6:.6g}"), "uA"
        lines = [
            DigitalLine(f"{_label(header)} {flag}", column, mask)
            for column, header in enumerate(headers)
            for flag, mask in _STIM_FLAGS.items()
        ]
    elif kind == _TEMPERATURE:  # this and DC below follow Intan's own readers, and not neo
        decode, scale = _less(0), 0.01
    elif kind == _AMPLIFIER and in_folder:
        decode = _less(0)
    elif zero:
        decode, scale = _less(zero), -abs(scale) if kind == _DC else scale
    datatype = Datatype.EXTRAC_RAW if kind == _AMPLIFIER else Datatype.UNDEFINED
    signals = [
        Signal(
            _label(h), scale, units, datatype, re.sub("_(DC|STIM)$", "", h["native_channel_name"])
        )
        for h in headers
    ]
    return Stream(rate, stretches, read, signals, lines, decode)


def _label(header: Header) -> str:
    label = header.get("custom_channel_name") or header["native_channel_name"]
    if header["signal_type"] in (10, 11):  # A-000_DC belongs to the set dc_A
        label, _, kind = label.rpartition("_")
        return f"{kind.lower()} {label}"
    return str(label)


def _less(zero: int) -> Callable[[NDArray[Any]], NDArray[Any]]:
    def decode(words: NDArray[Any]) -> NDArray[Any]:
        steps: NDArray[Any] = (words - np.uint16(zero) if zero else words).view("<i2")
        return steps

    return decode


def _current(words: NDArray[Any]) -> NDArray[Any]:
    steps = (words & 0xFF).astype("<i2")
    return np.asarray(np.where(words & 0x100, -steps, steps))
