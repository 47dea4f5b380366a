"""Join a file's entries into one interleaved binary, which is what spike sorters read."""

import json
from collections.abc import Callable
from pathlib import Path
from pprint import pformat
from typing import Any

import numpy as np

from arfd.arf.model.geometry import side_by_side
from arfd.arf.read.events import entry_id
from arfd.arf.read.probe import Parts, parts_tag, read_columns, shared_geometry
from arfd.arf.read.reader import ArfReader
from arfd.offline.extract.request import file_stem
from arfd.support.files import replacing
from arfd.support.notices import Notices

_BLOCK_BYTES = 1 << 25


def write_binary(
    arf: ArfReader, folder: Path, parts: Parts, on_block: Callable[[int], object]
) -> Path:
    sidecar = _sidecar(arf.path, parts)
    path = folder / f"{file_stem(arf.path.stem, parts_tag(parts))}.dat"
    dtype = np.dtype(sidecar["dtype"]).newbyteorder("<")
    frames = max(_BLOCK_BYTES // dtype.itemsize // sidecar["n_channels"], 1)
    with replacing(path) as file:
        for entry, channels in parts:
            length = channels[0].dataset.length
            for at in range(0, length, frames):
                block = read_columns(arf, entry.name, channels, at, min(at + frames, length))
                file.write(block.astype(dtype, copy=False).tobytes())
                on_block(block.size)
    with replacing(path.with_suffix(".json")) as file:
        file.write(json.dumps(sidecar, indent=2).encode())
    return path


def write_probe(binary: Path, parts: Parts, notices: Notices) -> None:
    """Write the channels' geometry beside the binary as a PRB file, with a group for each shank.

    probeinterface's own writer prints numpy's types into the file, which Kilosort cannot run.
    """
    path, width = binary.with_suffix(".prb"), len(parts[0][1])
    if not (wired := shared_geometry(parts, notices)):
        return
    shanks: dict[tuple[str, str], dict[int, list[float]]] = {}
    for column, each in zip(wired, side_by_side(list(wired.values())), strict=True):
        shanks.setdefault((each.probe, each.shank), {})[column] = list(each.position[:2])
    groups = {n: {"channels": list(own), "geometry": own} for n, own in enumerate(shanks.values())}
    text = f"total_nb_channels = {width}\nchannel_groups = {pformat(groups, compact=True)}\n"
    with replacing(path) as file:
        file.write(text.encode())
    notices.add(f"The probe is in {path}. It places {len(wired)} of the binary's {width} channels.")
    if len(wired) < width:
        notices.add("The other channels have no position, so a sorter will ignore them.")


def _sidecar(source: Path, parts: Parts) -> dict[str, Any]:
    channels, entries, first = parts[0][1], [], 0
    for entry, (channel, *_) in parts:
        length, time = channel.dataset.length, entry.time_at(channel.timebase.seconds(0))
        names = {"name": entry.name, "uuid": entry_id(entry), "time": time and time.isoformat()}
        entries.append(names | {"first_frame": first, "frames": length})
        first += length
    return {
        "file": str(source.absolute()),
        "dtype": channels[0].dataset.dtype.name,
        "sampling_rate": channels[0].rate,
        "n_channels": len(channels),
        "frames": first,
        "channels": [channel.name for channel in channels],
        "scales": [channel.calibration[0] for channel in channels],
        "units": [channel.calibration[1] for channel in channels],
        "entries": entries,
    }
