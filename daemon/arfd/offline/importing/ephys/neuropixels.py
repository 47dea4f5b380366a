"""Read the geometry of Neuropixels probes from SpikeGLX's and Open Ephys's files."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from arfd.arf.model.geometry import Contact
from arfd.errors import escaped
from arfd.offline.importing.ephys.session import Signal
from arfd.probes import NEEDS_PROBEINTERFACE, contacts_of
from arfd.support.notices import Notices
from arfd.support.text import decode_text


@contextmanager
def _optional(stream: str, notices: Notices) -> Iterator[None]:
    """Turn a failure into a notice, since the samples are worth importing without a geometry."""
    try:
        yield
    except ImportError:
        notices.add(f"the geometry is left out. {NEEDS_PROBEINTERFACE}")
    except Exception as error:  # probeinterface checks little, so damage can raise anything
        notices.add(
            f"the geometry of {stream} cannot be read ({escaped(str(error))[:200].rstrip('.')}). "
            "`arfd edit --probe` adds one."
        )


def with_spikeglx_geometry(
    meta_path: Path, meta: dict[str, Any], probe: str, signals: list[Signal], notices: Notices
) -> list[Signal]:
    """Return the signals, with a contact for each electrode."""
    numbers = [int(signal.label[2:]) for signal in signals if signal.units]
    with _optional(probe, notices):
        try:
            wired = contacts_of(_read_spikeglx(meta_path), probe)
            return _placed(signals, [wired[number] for number in numbers])
        except Exception:
            if "snsGeomMap" not in meta:
                raise
        placed = _placed(signals, _stated_geometry(meta_path, probe))
        notices.add(f"probeinterface does not know {probe}, so it has no sample shifts.")
        return placed
    return signals


def without_sample_shifts(signals: Sequence[Signal]) -> list[Signal]:
    """Return the signals with shifts of zero, so that correcting them again changes nothing."""
    return [
        replace(each, contact=msgspec.structs.replace(each.contact, sample_shift=0.0))
        if each.contact
        else each
        for each in signals
    ]


def _read_spikeglx(meta_path: Path) -> Any:
    """Return the probe with all its channels, saved or not, from a `.meta` in any encoding."""
    from probeinterface import read_spikeglx

    text = decode_text(meta_path.read_bytes()) + "\nsnsSaveChanSubset=0:9999\n"
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "plain.meta")).write_bytes(text.encode("ascii", "replace"))
        return read_spikeglx(plain)


def _stated_geometry(meta_path: Path, probe: str) -> list[Contact]:
    """Return the saved channels' contacts from `snsGeomMap`, which SpikeGLX writes since 2023."""
    from probeinterface.neuropixels_tools import parse_spikeglx_snsGeomMap

    stated = decode_text(meta_path.read_bytes()).partition("snsGeomMap=")[2].partition("\n")[0]
    _, _, pitch, shanks, xs, ys, _ = parse_spikeglx_snsGeomMap({"snsGeomMap": stated.strip()})
    rows = zip(shanks.tolist(), xs.tolist(), ys.tolist(), strict=True)
    return [Contact(probe, (x + shank * pitch, y), str(shank)) for shank, x, y in rows]


def with_open_ephys_geometry(
    settings: Path, stream: str, signals: list[Signal], notices: Notices
) -> list[Signal]:
    """Return a stream's signals, with contacts added if the stream is from a Neuropixels probe."""
    if not any(signal.datatype for signal in signals) or not settings.is_file():
        return signals
    if b"NP_PROBE" not in (data := settings.read_bytes()) and b"NEUROPIXELS" not in data.upper():
        return signals
    with _optional(stream, notices):
        from probeinterface import has_neuropixels_probes, read_openephys_neuropixels

        if stream.startswith("Neuropix") or has_neuropixels_probes(settings, stream_name=stream):
            probe = read_openephys_neuropixels(settings, stream_name=stream)
            wired = contacts_of(probe, probe.name or stream)
            return _placed(signals, [wired[channel] for channel in sorted(wired)])
    return signals


def _placed(signals: list[Signal], contacts: Sequence[Contact]) -> list[Signal]:
    electrodes = [index for index, signal in enumerate(signals) if signal.datatype]
    if len(electrodes) != len(contacts):
        raise ValueError(f"it has {len(contacts)} contacts for {len(electrodes)} channels")
    by_index = dict(zip(electrodes, contacts, strict=True))
    return [replace(signal, contact=by_index.get(n)) for n, signal in enumerate(signals)]
