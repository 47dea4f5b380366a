"""Read one SpikeGLX trigger, which has a `.bin` and a `.meta` file for each stream."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from neo.rawio.spikeglxrawio import extract_stream_info

from arfd.arf.model.spec import Datatype
from arfd.offline.importing.ephys.catgt import Processing
from arfd.offline.importing.ephys.find import SPIKEGLX_NAME, spikeglx_folder
from arfd.offline.importing.ephys.neuropixels import with_spikeglx_geometry, without_sample_shifts
from arfd.offline.importing.ephys.rows import Rows
from arfd.offline.importing.ephys.session import (
    DigitalLine,
    GaplessStretch,
    Session,
    Signal,
    Stream,
)
from arfd.support.notices import Notices
from arfd.support.text import decode_text

_SYNC = "sync"
_SYNC_BIT = 6
_WORD_BITS = 16
_AP_RATE = 30000
_AGREE_S = 60
# The IBL's tools drop the ~ that marks a table.
_TABLES = ("imroTbl", "muxTbl", "snsChanMap", "snsGeomMap", "snsShankMap")


class _StatedTime(NamedTuple):
    began_s: float  # by the stream's count
    created: datetime
    device: str
    passes: Processing


def read(paths: Sequence[Path]) -> list[Session]:
    session, notes, times = Session("SpikeGLX", [], sync_line=_SYNC), "", []
    commands: list[str] = []
    for path in sorted(paths):
        if not (meta_path := path.with_suffix(".meta")).exists():
            raise ValueError(
                f"{meta_path.name} is missing, and {path.name} cannot be read without it"
            )
        meta = _parse(meta_path)
        passes = Processing(meta)
        session.files += [path, meta_path]
        stream = _stream(path, meta, session.notices)
        if passes.has_aligned_channels:
            stream = replace(stream, signals=without_sample_shifts(stream.signals))
        if stream.device.endswith(".lf") and _is_from_ap(meta):
            stream = _timed_by_ap(stream, meta, session.streams)
        session.streams.append(stream)
        session.notices.add(*passes.notices())
        notes = notes or meta.get("userNotes", "")
        commands += passes.commands
        with suppress(KeyError, ValueError):
            created = datetime.fromisoformat(meta[passes.time_key]).replace(tzinfo=None)
            times.append(_StatedTime(stream.began_s, created, stream.device, passes))
    session.notes = "\n".join(filter(None, [notes, *dict.fromkeys(commands)]))
    if times:
        _date(session, times)
    folder, trigger = spikeglx_folder(paths[0]), re.split(r"\.(?:imec|nidq|obx)", paths[0].name)[0]
    for path in [*folder.glob("*.meta"), *folder.glob("*_imec*/*.meta")]:
        if path.name.startswith(f"{trigger}.") and not path.with_suffix(".bin").exists():
            session.notices.add(f"{path.name} has no .bin beside it, so its stream is left out.")
    run = re.sub(r"_g\d+_t.*", "", paths[0].name)
    session.acquisition = (folder.parent, run)
    return [session]


def _parse(path: Path) -> dict[str, Any]:
    """Parse a `.meta` file as neo does, but in any encoding.

    A table's value is the list of its rows, without the heading.
    """
    meta: dict[str, Any] = {}
    for line in decode_text(path.read_bytes()).splitlines():
        key, _, value = line.partition("=")
        is_table = key[:1] == "~" or key in _TABLES
        meta[key.lstrip("~")] = value.strip()[1:-1].split(")(")[1:] if is_table else value
    if subset := meta.get("snsSaveChanSubset_orig"):
        # The IBL's tools split a probe by shanks, and leave each part the whole probe's map.
        rows, spans = meta["snsChanMap"], (span.split(":") for span in subset.split(","))
        meta["snsChanMap"] = [row for s in spans for row in rows[int(s[0]) : int(s[-1]) + 1]]
    return meta


def _date(session: Session, times: list[_StatedTime]) -> None:
    """Take the session's time from its first stream, unless another states a far earlier time."""
    used, earliest, latest = (
        min(times, key=lambda each: (each.began_s, each.created)),
        min(times, key=lambda each: each.created),
        max(times, key=lambda each: each.created),
    )
    if (latest.created - earliest.created).total_seconds() > _AGREE_S:
        used = earliest
        session.doubts.add(
            f"{used.device} says {used.created}, which was used, but {latest.device} says "
            f"{latest.created}."
        )
    if used.passes.has_lost_time:
        session.doubts.add(
            f"CatGT overwrote the time of the recording, so {used.created} is when "
            "it was processed. --time gives the true one."
        )
    if ".exported." in session.files[0].name:
        session.doubts.add(
            "SpikeGLX's viewer gave it the time of the file that it was exported from. If it "
            "starts later than that file, --time gives its own."
        )
    session.stated, session.lead_s = (used.passes.time_key, used.created), used.passes.skipped_s


def _is_from_ap(meta: dict[str, Any]) -> bool:
    """Return whether CatGT or the IBL's tools made this LF file by filtering the AP file."""
    has_ap = not meta.get("snsApLfSy", "0,").startswith("0,")
    return has_ap or meta["snsChanMap"][0].startswith("AP")


def _timed_by_ap(stream: Stream, meta: dict[str, Any], others: list[Stream]) -> Stream:
    """Return an LF stream that was made from an AP stream, with that stream's start and clock.

    The IBL's tools leave `firstSample` in AP samples, and round the sampling rate.
    """
    (stretch,) = stream.stretches
    if ap := next((s for s in others if s.device == stream.device.replace(".lf", ".ap")), None):
        every = round(ap.rate / stream.rate)
        rate, number = ap.rate / every, ap.stretches[0].number / every
    elif meta["snsChanMap"][0].startswith("AP"):
        rate, number = stream.rate, stretch.number * stream.rate / _AP_RATE
    else:
        return stream
    return replace(stream, rate=rate, stretches=[replace(stretch, number=number)])


def _stream(path: Path, meta: dict[str, Any], notices: Notices) -> Stream:
    named = SPIKEGLX_NAME.fullmatch(path.name)
    assert named
    device = named["stream"].lower().removesuffix(".obx")
    labels = [row.partition(";")[0] for row in meta["snsChanMap"]]
    if len(labels) != int(meta["nSavedChans"]):
        raise ValueError(f"the number of channels in {path.stem}.meta differs from its nSavedChans")
    rows = Rows(path, ("<i2", (len(labels),)))
    rows.check_end(notices, int(meta.get("fileSizeBytes", 0)) // rows.dtype.itemsize)
    if "firstSample" not in meta:
        notices.add(f"{path.stem}.meta has no firstSample, so its streams may not line up.")
    if device.startswith("imec"):
        probe, _, band = device.partition(".")
        signals = _probe(path, meta, labels, band)
        signals = with_spikeglx_geometry(path.with_suffix(".meta"), meta, probe, signals, notices)
    else:
        signals = _inputs(path, meta, labels)
    rate = next(
        float(meta[key]) for kind in ("im", "ni", "ob") if (key := f"{kind}SampRate") in meta
    )
    stretch = GaplessStretch(0, rows.length, int(meta.get("firstSample", 0)))
    return Stream(rate, [stretch], rows.read, signals, _lines(meta, signals), device=device)


def _probe(path: Path, meta: dict[str, Any], labels: list[str], band: str) -> list[Signal]:
    numbers = [int(label[2:]) for label in labels if not label.startswith("SY")]
    amplifier = "ap" if _is_from_ap(meta) else band
    try:
        # neo looks up gains by a channel's place in the file, and assumes the last channel is sync.
        table = meta["imroTbl"]
        saved = {"imroTbl": [table[n] for n in numbers], "nSavedChans": len(numbers) + 1}
        name = {"fileName": f"run_g0_t0.imec0.{amplifier}.bin"}
        scales = extract_stream_info(path, meta | saved | name)["channel_gains"].tolist()
    except (ValueError, LookupError):
        if f"imChan0{amplifier}Gain" not in meta:
            raise
        # The probes that neo does not know have one gain for all their channels.
        volts = float(meta["imAiRangeMax"]) / int(meta["imMaxInt"])
        scales = [1e6 * volts / float(meta[f"imChan0{amplifier}Gain"])] * len(numbers)
    has_bands = meta.get("acqApLfSy", "0,0,0").split(",")[1] != "0"
    wide = Datatype.EXTRAC_HP if has_bands else Datatype.EXTRAC_RAW
    datatype = Datatype.EXTRAC_LF if band == "lf" else wide
    return [
        Signal(label)
        if label.startswith("SY")
        else Signal(band.upper() + label[2:], scales[n], "uV", datatype)
        for n, label in enumerate(labels)
    ]


def _inputs(path: Path, meta: dict[str, Any], labels: list[str]) -> list[Signal]:
    name = "run_g0_t0.obx0.obx.bin" if meta.get("typeThis") == "obx" else "run_g0_t0.nidq.bin"
    scales = extract_stream_info(path, meta | {"fileName": name})["channel_gains"].tolist()
    if "niMaxInt" in meta:  # which neo takes to be 32768
        scales = [scale * 32768 / int(meta["niMaxInt"]) for scale in scales]
    datatypes = {"MN": Datatype.EXTRAC_RAW, "MA": Datatype.UNDEFINED, "XA": Datatype.UNDEFINED}
    return [
        Signal(label, scale, "V", datatypes[label[:2]]) if label[:2] in datatypes else Signal(label)
        for label, scale in zip(labels, scales, strict=True)
    ]


def _lines(meta: dict[str, Any], signals: list[Signal]) -> list[DigitalLine]:
    lines: list[DigitalLine] = []
    sync, is_analog = int(meta.get("syncNiChan", -1)), meta.get("syncNiChanType") == "1"
    if meta.get("syncSourceIdx") == "0":
        sync = -1
    for column, signal in enumerate(signals):
        kind, number = signal.label[:2], int(signal.label[2:])
        # A phase 3A probe has digital inputs where later ones have status bits.
        if kind == "XD" or (kind == "SY" and "imProbeOpt" in meta):
            for bit in range(_WORD_BITS):
                line = number * _WORD_BITS + bit
                label = _SYNC if line == sync and not is_analog else f"line{line}"
                lines.append(DigitalLine(label, column, 1 << bit))
        elif kind == "SY" and not any(line.label == _SYNC for line in lines):
            lines.append(DigitalLine(_SYNC, column, 1 << _SYNC_BIT))
        elif is_analog and signal.units and _acquired_index(meta, signal.label) == sync:
            threshold = float(meta["syncNiThresh"]) / signal.scale
            lines.append(DigitalLine(_SYNC, column, threshold=threshold))
    return lines


def _acquired_index(meta: dict[str, Any], label: str) -> int:
    """Return a channel's index among those acquired, from its channel map row such as XA1;3:3."""
    row = next(row for row in meta["snsChanMap"] if row.startswith(f"{label};"))
    return int(re.split("[;:]", row)[1])
