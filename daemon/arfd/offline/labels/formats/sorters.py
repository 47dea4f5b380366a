"""Find a sorter's result in a folder, and read the two formats that SpikeInterface writes."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from arfd.errors import UsageError, escaped
from arfd.offline.labels.formats.phy import PHY_FILES, read_phy
from arfd.offline.labels.formats.sorting import (
    MOST_SPIKES,
    RUN_OUTPUT,
    Sorting,
    read_array,
    whole_numbers,
)
from arfd.support.npy import NPY_ERRORS
from arfd.support.text import read_text

_TIMES, _FIRINGS, _SAVED = PHY_FILES[0], "firings.npz", "numpysorting_info.json"
_CONVERTED = "sorting"
# Where SpikeInterface reads each sorter's result, within its output. Several also save the steps
# before it, such as "sorting_pre_peeler". A run that failed leaves only those steps.
_FINAL_RESULTS = (
    ".",
    _CONVERTED,
    "output",
    "rt_sorting",
    "final_darsort_sorting",
    "inference/sorting",
)
_MOST_TEXT_BYTES = 16 << 20
_DAMAGE = (
    *NPY_ERRORS,
    LookupError,
    OSError,
    RuntimeError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
)


def sorter_folder(path: Path) -> Path | None:
    """Return the folder with a sorter's result, or None if the path is a label file."""
    if not path.is_dir():
        return path.parent if path.name in (*PHY_FILES, _FIRINGS, _SAVED) else None
    if _has_result(path):
        return path
    # Prefer a result curated in phy to the run whose folder it was exported into.
    curated = [each.parent for each in path.glob(f"*/{_TIMES}")]
    depths = ([path], path.glob("*/"), path.glob("*/*/"))
    results = (list(filter(None, map(_result, folders))) for folders in depths)
    if not (found := curated or next(filter(None, results), [])):
        raise UsageError(f"{path} holds no {_TIMES}. Give a sorter's folder, or label files.")
    if len(found) > 1:
        raise UsageError(
            f"{path} holds several sortings. Give one, or all of a probe's shanks: {path}/*/"
        )
    return found[0]


def _has_result(folder: Path) -> bool:
    # os.path, unlike pathlib, skips a folder that it has no permission to read.
    return any(map(os.path.exists, (folder / _TIMES, folder / _FIRINGS, folder / _SAVED)))


def _result(folder: Path) -> Path | None:
    """Return the folder if it has a result, or the final result if `run_sorter` made the folder."""
    if _has_result(folder):
        return folder
    output = folder if folder.name == RUN_OUTPUT else folder / RUN_OUTPUT
    if not os.path.isdir(output):  # noqa: PTH112
        return None
    if final := next(filter(_has_result, (output / name for name in _FINAL_RESULTS)), None):
        return final
    raise UsageError(
        f"{folder} holds no final result that arfd reads. If the sorter finished, convert its "
        f'result with SpikeInterface: read_sorter_folder("{output.parent}")'
        f'.save(folder="{output / _CONVERTED}"). Then label again.'
    )


def read_sorting(folder: Path) -> Sorting:
    readers = {_FIRINGS: _read_firings, _SAVED: _read_saved}
    name = next((name for name in readers if (folder / name).exists()), None)
    if name is None or (folder / _TIMES).exists():
        return read_phy(folder)
    try:
        return readers[name](folder)
    except _DAMAGE as error:
        raise UsageError(f"{folder / name} is damaged: {escaped(str(error))[:200]}.") from None


def _read_firings(folder: Path) -> Sorting:
    """Read MountainSort's result, which has the spikes' samples and unit IDs for each segment."""
    path = folder / _FIRINGS
    with zipfile.ZipFile(path) as packed:
        if sum(each.file_size for each in packed.infolist()) > 32 * MOST_SPIKES:
            raise ValueError(f"it holds more than {MOST_SPIKES:,} spikes")
    with np.load(path) as arrays:
        segments = range(int(arrays["num_segment"][0]))
        frames = [whole_numbers(path, arrays[f"spike_indexes_seg{n}"]) for n in segments]
        labels = [arrays[f"spike_labels_seg{n}"] for n in segments]
        rate = float(arrays["sampling_frequency"][0])
    if list(map(len, frames)) != list(map(len, labels)):
        raise ValueError("its spike times and units differ in number")
    ids, units = np.unique(np.concatenate([*filter(len, labels)] or labels), return_inverse=True)
    where = np.repeat(segments, list(map(len, frames))) if len(segments) > 1 else None
    times, names = np.concatenate(frames), _names(ids.tolist())
    return Sorting(folder, {"sample_rate": rate}, times, units, unit_ids=names, segments=where)


def _read_saved(folder: Path) -> Sorting:
    """Read a folder written by `sorting.save`, which SpikeInterface's own sorters use."""
    info, path = json.loads(read_text(folder / _SAVED, _MOST_TEXT_BYTES)), folder / "spikes.npy"
    spikes, names = read_array(path, "V"), _names(info["unit_ids"])
    frames, units, segments = (
        whole_numbers(path, spikes[f"{field}_index"]) for field in ("sample", "unit", "segment")
    )
    if len(units) and not 0 <= units.min() <= units.max() < len(names):
        raise ValueError("a spike belongs to a unit that it does not list")
    groups: dict[int, str] = {}
    for name in ("KSLabel", "quality"):
        with suppress(UsageError, UnicodeError):  # absent, or pickled
            texts = read_array(folder / "properties" / f"{name}.npy", "US").astype(str).tolist()
            groups |= {unit: str(text).lower() for unit, text in enumerate(texts) if text}
    params, where = {"sample_rate": info["sampling_frequency"]}, None
    if info["num_segments"] > 1:
        where = segments
    return Sorting(folder, params, frames, units, groups, unit_ids=names, segments=where)


def _names(ids: Sequence[Any]) -> dict[int, str]:
    names = [escaped(str(each)[:100]) for each in ids]
    if len(set(names)) < len(names):
        raise ValueError("two units have one ID")
    return dict(enumerate(names))
