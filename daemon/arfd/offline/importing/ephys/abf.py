"""Read Axon's ABF files, versions 1 and 2."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.axonrawio import parse_axon_soup
from numpy.typing import NDArray

from arfd.arf.model.spec import Datatype
from arfd.offline.importing.ephys.counter import clip
from arfd.offline.importing.ephys.rows import Rows
from arfd.offline.importing.ephys.session import GaplessStretch, Messages, Session, Signal, Stream

_BLOCK = 512
_SECTION = np.dtype([("block", "<u4"), ("row_bytes", "<u4"), ("rows", "<i8")])
_SWEEP = np.dtype([("start", "<u4"), ("length", "<u4")])
_TAG = np.dtype([("time", "<i4"), ("comment", "S56"), ("type", "<i2"), ("voice", "<i2")])
_GAP_FREE = 3
_MOST_SWEEPS = 100_000
_CLAMPS = {"mV": Datatype.INTRAC_CC, "pA": Datatype.INTRAC_VC, "nA": Datatype.INTRAC_VC}
_GAINS = ("fInstrumentScaleFactor", "fSignalGain", "fADCProgrammableGain")


def read(paths: Sequence[Path]) -> list[Session]:
    path = paths[0]
    _check_start(path)
    info = parse_axon_soup(path)
    if info["fFileVersionNumber"] < 2:
        info |= _as_version_2(path, info)
    protocol, sections, inputs = info["protocol"], info["sections"], info["listADCInfo"]
    session, width = Session("ABF", [path]), len(inputs)
    rate = 1e6 / protocol["fADCSequenceInterval"]
    # Sweeps and tags are timed in units of their own, or else in samples of all channels.
    frames_per_tick = protocol["fSynchTimeUnit"] * rate / 1e6 or 1 / width

    def section(name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
        rows = Rows(path, dtype, sections[name]["uBlockIndex"] * _BLOCK)
        return rows.read(0, min(rows.length, sections[name]["llNumEntries"])).copy()

    dtype, data = np.dtype("<f4" if info["nDataFormat"] else "<i2"), sections["DataSection"]
    offset = data["uBlockIndex"] * _BLOCK + info.get("nNumPointsIgnored", 0) * dtype.itemsize
    rows, frames = Rows(path, (dtype, (width,)), offset), data["llNumEntries"] // width
    if frames <= 0 < rows.length:
        frames = rows.length
        session.notices.add(
            "its header counts no samples, so all the data after the header is stored."
        )
    elif rows.length < frames:
        rows.check_end(session.notices, frames)
    sweeps = section("SynchArraySection", _SWEEP)
    stretches = _listed_sweeps(sweeps, width, frames, frames_per_tick, protocol["fSynchTimeUnit"])
    if not stretches:
        stretches = _regular_sweeps(protocol, width, min(frames, rows.length), rate)
        if len(stretches) > 1 and sections["SynchArraySection"]["llNumEntries"]:
            session.notices.add("its list of sweeps is lost, so they are timed by the protocol.")
    stretches = clip(stretches, min(frames, rows.length))

    # The first channel in mV, pA or nA gives the clamp mode. The other kind is then a monitor.
    units = [_text(adc["ADCChUnits"]).replace("µ", "u") for adc in inputs]
    clamp = next((_CLAMPS[unit] for unit in units if unit in _CLAMPS), None)
    for column, (adc, unit) in enumerate(zip(inputs, units, strict=True)):
        scale, shift = (1.0, 0.0) if dtype.kind == "f" else _calibration(protocol, adc)
        datatype = clamp if clamp and _CLAMPS.get(unit) == clamp else Datatype.UNDEFINED
        signal = Signal(_text(adc["ADCChNames"]) or f"IN {column}", scale, unit, datatype)
        if shift:
            session.notices.add(
                f"{signal.label} has an offset of {shift * scale:g} {unit}, "
                "so it is stored as float64, with that added."
            )
        decode = partial(_column, column, shift)
        session.streams.append(Stream(rate, stretches, rows.read, [signal], decode=decode))

    tags = section("TagSection", _TAG)
    if len(tags) < sections["TagSection"]["llNumEntries"]:
        session.notices.add("some of its tags are lost.")
    texts = [_text(comment) or "tag" for comment in tags["comment"]]
    session.messages = Messages(session.streams[0], tags["time"] * frames_per_tick, texts)
    if info["rec_datetime"] and stretches:
        session.stated = ("the ABF header", info["rec_datetime"])
        session.lead_s = stretches[0].number / rate
    return [session]


def _check_start(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(_BLOCK)
    if head[:4] not in (b"ABF ", b"ABF2"):
        raise ValueError("it does not start as ABF files do")
    if head[:4] == b"ABF2":  # neo would read countless rows of no size, until memory ran out
        sections = np.frombuffer(head.ljust(_BLOCK), _SECTION, count=18, offset=76)
        if ((sections["row_bytes"] == 0) & (sections["rows"] > 1000)).any():
            raise ValueError("its list of sections makes no sense")


def _as_version_2(path: Path, info: dict[str, Any]) -> dict[str, Any]:
    width = info["nADCNumChannels"]
    numbers = info["nADCSamplingSeq"][:width].tolist()
    if len(set(numbers)) < width or min(numbers) < 0:
        numbers = list(range(width))
    has_telegraph = info["fFileVersionNumber"] > 1.59  # older headers end before it
    keys = (*_GAINS, "fInstrumentOffset", "fSignalOffset", "fTelegraphAdditGain")
    inputs = [
        {key: float(info[key][n]) for key in keys}
        | {"ADCChNames": info["sADCChannelName"][n], "ADCChUnits": info["sADCUnits"][n]}
        | {"nTelegraphEnable": has_telegraph and info["nTelegraphEnable"][n] == 1}
        for n in numbers
    ]
    places = {
        "DataSection": ("lDataSectionPtr", "lActualAcqLength"),
        "TagSection": ("lTagSectionPtr", "lNumTagEntries"),
        "SynchArraySection": ("lSynchArrayPtr", "lSynchArraySize"),
    }
    timing = {
        "fADCSequenceInterval": info["fADCSampleInterval"] * width,
        "fEpisodeStartToStart": Rows(path, "<f4", 178).read(0, 1).item(),
    }
    sections = {
        name: {"uBlockIndex": info[at], "llNumEntries": info[length]}
        for name, (at, length) in places.items()
    }
    return {"protocol": info | timing, "sections": sections, "listADCInfo": inputs}


def _listed_sweeps(
    sweeps: NDArray[Any], width: int, frames: int, frames_per_tick: float, tick_us: float
) -> list[GaplessStretch]:
    """Return the sweeps in the file's own list, or none if they do not add up to `frames`."""
    for unit in (width, width * tick_us):  # the lengths of detected events can be in ticks
        lengths = (sweeps["length"] // (unit or width)).astype(np.int64)
        if len(sweeps) and lengths.sum() == frames:
            firsts, numbers = np.cumsum(lengths) - lengths, sweeps["start"] * frames_per_tick
            return list(map(GaplessStretch, firsts.tolist(), lengths.tolist(), numbers.tolist()))
    return []


def _regular_sweeps(
    protocol: dict[str, Any], width: int, frames: int, rate: float
) -> list[GaplessStretch]:
    length = protocol["lNumSamplesPerEpisode"] // width
    if protocol["nOperationMode"] == _GAP_FREE or length <= 0:
        return [GaplessStretch(0, frames, 0)]
    if protocol["nOperationMode"] == 1:
        raise ValueError("the list of its sweeps, whose lengths vary, is lost")
    if frames > _MOST_SWEEPS * length:
        raise ValueError(f"by its header, it has over {_MOST_SWEEPS:,} sweeps")
    period = max(protocol["fEpisodeStartToStart"] * rate, length)
    return [GaplessStretch(at, length, n * period) for n, at in enumerate(range(0, frames, length))]


def _calibration(protocol: dict[str, Any], adc: dict[str, Any]) -> tuple[float, float]:
    """Return a channel's scale in units per step, and the offset in steps to add to each sample."""
    gain = math.prod(adc[key] for key in _GAINS)
    gain *= adc["fTelegraphAdditGain"] if adc["nTelegraphEnable"] else 1
    scale = protocol["fADCRange"] / protocol["lADCResolution"] / gain
    return scale, (adc["fInstrumentOffset"] - adc["fSignalOffset"]) / scale


def _column(column: int, shift: float, frames: NDArray[Any]) -> NDArray[Any]:
    samples = frames[:, column : column + 1]
    return samples + shift if shift else samples


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("cp1252", errors="replace").strip()
