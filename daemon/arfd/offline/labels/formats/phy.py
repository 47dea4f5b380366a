"""Reading a Kilosort or phy folder. Nothing in it is run or unpickled."""

import ast
import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.errors import UsageError, escaped
from arfd.support.npy import NPY_ERRORS
from arfd.support.text import read_text

Whole = NDArray[np.int64]

CHANNEL_IDS = "channel_map_si.npy"

_MOST_CHANNELS = 100_000
_MOST_SPIKES = 100_000_000
_MOST_TEXT_BYTES = 16 << 20
_TIMES = "spike_times.npy"


@dataclass(frozen=True)
class Sorting:
    folder: Path
    params: dict[str, Any]
    frames: Whole  # rising
    units: Whole
    groups: dict[int, str]  # as curated: good, mua or noise
    columns: dict[int, int]  # of the sorted binary, where each unit is largest; as far as known
    channel_ids: list[str]  # SpikeInterface's, for those columns; none from other programs
    unit_ids: dict[int, str]  # SpikeInterface's, by the cluster that it wrote


def sorter_folder(path: Path) -> Path | None:
    """The folder that a path means, if it is a sorter's."""
    if not path.is_dir():
        return path.parent if path.name in (_TIMES, "spike_clusters.npy", "params.py") else None
    below = [path] if (path / _TIMES).exists() else [f.parent for f in path.glob(f"*/{_TIMES}")]
    if len(below) != 1:
        found = "several sortings" if below else f"no {_TIMES}"
        raise UsageError(f"{path} holds {found}. Give one Kilosort or phy folder, or label files.")
    return below[0]


def read_sorting(folder: Path) -> Sorting:
    frames = _whole(folder / _TIMES)
    curated, found = folder / "spike_clusters.npy", folder / "spike_templates.npy"
    units = _whole(found if found.exists() and not curated.exists() else curated)
    if len(units) != len(frames):
        raise UsageError(f"{folder} has {len(frames):,} spike times, but {len(units):,} clusters.")
    info = _table(folder / "cluster_info.tsv")
    rows = (info | _table(folder / "cluster_group.tsv")).items()
    groups = {unit: (row.get("group") or row.get("kslabel", "")).lower() for unit, row in rows}
    with np.errstate(all="ignore"):
        columns = _best_columns(folder, units)
    columns |= {unit: int(row["ch"]) for unit, row in info.items() if _is_number(row.get("ch", ""))}
    order = np.argsort(frames, kind="stable")
    params, ids = _params(folder / "params.py"), (_channel_ids(folder), _unit_ids(folder))
    return Sorting(folder, params, frames[order], units[order], groups, columns, *ids)


def _channel_ids(folder: Path) -> list[str]:
    with suppress(UsageError, UnicodeError):  # absent, or pickled
        found = _array(folder / CHANNEL_IDS, "iuUS")
        if found.ndim == 1 and len(found) <= _MOST_CHANNELS:
            return [str(each) for each in found.astype(str).tolist()]
    return []


def _unit_ids(folder: Path) -> dict[int, str]:
    rows = _table(folder / "cluster_si_unit_ids.tsv").items()
    ids = ((cluster, row.get("si_unit_id", "")) for cluster, row in rows)
    return {cluster: name for cluster, name in ids if re.fullmatch(r"[ -~]{1,100}", name)}


def _array(path: Path, kinds: str = "iuf") -> NDArray[Any]:
    try:
        with np.errstate(all="ignore"):  # a shape that overflows is refused anyway
            found: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, *NPY_ERRORS) as error:
        reason = getattr(error, "strerror", "") or escaped(str(error))
        raise UsageError(f"Cannot read {path}: {reason}.") from None
    if found.dtype.kind not in kinds:
        raise UsageError(f"{path} does not hold numbers.")
    return found


def _whole(path: Path) -> Whole:
    found = _array(path)
    if found.size > _MOST_SPIKES or found.size != max(found.shape, default=1) * bool(found.size):
        raise UsageError(f"{path} must be one list, of at most {_MOST_SPIKES:,} numbers.")
    if (
        found.dtype.kind == "f"
        and not ((found == np.round(found)) & (np.abs(found) < np.float64(2**62))).all()
    ):
        raise UsageError(f"{path} must hold whole numbers, such as samples and not seconds.")
    return np.array(found, np.int64).ravel()


def _params(path: Path) -> dict[str, Any]:
    params = {}
    for line in read_text(path, _MOST_TEXT_BYTES).splitlines() if path.exists() else ():
        key, _, value = (part.strip() for part in line.partition("="))
        # MATLAB writes a Windows path with its backslashes unescaped.
        with suppress(ValueError, SyntaxError, RecursionError, TypeError, MemoryError):
            params[key] = ast.literal_eval(re.sub(r"\\+", "/", value))
    return params


def _table(path: Path) -> dict[int, dict[str, str]]:
    """By cluster."""
    lines = read_text(path, _MOST_TEXT_BYTES).strip().splitlines() if path.exists() else []
    delimiter = max("\t,;", key="".join(lines[:1]).count)
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error:
        raise UsageError(f"{path} has a cell that is too long, or an unclosed quote.") from None
    named = (dict(zip(map(str.lower, rows[0]), row, strict=False)) for row in rows[1:])
    found = ((row.get("cluster_id") or row.get("id", ""), row) for row in named)
    return {int(unit): row for unit, row in found if _is_number(unit)}


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 19


def _best_columns(folder: Path, units: Whole) -> dict[int, int]:
    """From the template that most of a unit's spikes have, since curation merges and splits."""
    if not (folder / "templates.npy").exists():
        return {}
    templates, own = _array(folder / "templates.npy"), folder / "spike_templates.npy"
    used = _whole(own) if own.exists() else units
    if templates.ndim != 3 or len(used) != len(units) or not templates.size:
        return {}
    sizes = np.array([np.ptp(np.nan_to_num(each), axis=0) for each in templates])
    best = sizes.argmax(axis=1)
    with suppress(IndexError):
        if (sparse := folder / "template_ind.npy").exists():
            best = _array(sparse)[np.arange(len(best)), best].astype(int)
        if (order := folder / "channel_map.npy").exists():
            best = _whole(order)[best]
        pairs, counts = np.unique(units * len(best) + used, return_counts=True)
        if used.max(initial=0) < len(best):
            by_count = pairs[np.argsort(counts, kind="stable")].tolist()
            return {pair // len(best): int(best[pair % len(best)]) for pair in by_count}
    return {}
