"""Read a Kilosort or phy folder."""

import ast
import csv
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from arfd.errors import UsageError, escaped
from arfd.offline.labels.formats.sorting import Sorting, Whole, read_array, whole_numbers
from arfd.support.text import read_text

CHANNEL_IDS = "channel_map_si.npy"
PHY_FILES = ("spike_times.npy", "spike_clusters.npy", "params.py")

_MOST_CHANNELS = 100_000
_MOST_TEXT_BYTES = 16 << 20


def read_phy(folder: Path) -> Sorting:
    frames = whole_numbers(folder / "spike_times.npy")
    curated, found = folder / "spike_clusters.npy", folder / "spike_templates.npy"
    units = whole_numbers(found if found.exists() and not curated.exists() else curated)
    if len(units) != len(frames):
        raise UsageError(f"{folder} has {len(frames):,} spike times, but {len(units):,} clusters.")
    info = _table(folder / "cluster_info.tsv")
    path = folder / "channel_map.npy"
    mapped = whole_numbers(path)[:_MOST_CHANNELS] if path.exists() else None
    with np.errstate(all="ignore"):
        columns = _best_columns(folder, units, mapped)
    columns |= {unit: int(row["ch"]) for unit, row in info.items() if _is_number(row.get("ch", ""))}
    params, ids = _params(folder / "params.py"), (_channel_ids(folder), _unit_ids(folder))
    groups, seen = _groups(folder, info), [] if mapped is None else mapped.tolist()
    return Sorting(
        folder, params, frames, units, groups, columns, *ids, channel_map=seen, is_phy=True
    )


def _groups(folder: Path, info: dict[int, dict[str, str]]) -> dict[int, str]:
    """Return each cluster's curation, or Kilosort's own judgement where nobody gave one."""
    tables = [_table(folder / f"cluster_{name}.tsv") for name in ("KSLabel", "quality", "group")]
    tables.insert(2, {unit: row for unit, row in info.items() if unit not in tables[2]})
    return {
        unit: escaped(row[column].lower()[:100])
        for column in ("kslabel", "quality", "group")
        for table in tables
        for unit, row in table.items()
        if row.get(column, "").lower() not in ("", "unsorted", "nan")
    }


def _channel_ids(folder: Path) -> list[str]:
    with suppress(UsageError, UnicodeError):  # absent, or pickled
        found = read_array(folder / CHANNEL_IDS, "iuUS")
        if found.ndim == 1 and len(found) <= _MOST_CHANNELS:
            return [str(each) for each in found.astype(str).tolist()]
    return []


def _unit_ids(folder: Path) -> dict[int, str]:
    rows = _table(folder / "cluster_si_unit_ids.tsv").items()
    ids = ((cluster, row.get("si_unit_id", "")) for cluster, row in rows)
    return {cluster: name for cluster, name in ids if re.fullmatch(r"[ -~]{1,100}", name)}


def _params(path: Path) -> dict[str, Any]:
    params = {}
    for line in read_text(path, _MOST_TEXT_BYTES).splitlines() if path.exists() else ():
        key, _, value = (part.strip() for part in line.partition("="))
        # MATLAB writes a Windows path with its backslashes unescaped.
        with (
            suppress(ValueError, SyntaxError, RecursionError, TypeError, MemoryError),
            warnings.catch_warnings(action="ignore"),
        ):
            params[key] = ast.literal_eval(re.sub(r"\\+", "/", value))
    return params


def _table(path: Path) -> dict[int, dict[str, str]]:
    """Return the rows of one of phy's tables by cluster, or none if the file is missing."""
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


def _best_columns(folder: Path, units: Whole, mapped: Whole | None) -> dict[int, int]:
    """Return the column of the sorted binary in which each unit is largest.

    Curation merges and splits clusters, so this uses the template that most of a unit's spikes
    have.
    """
    if not (folder / "templates.npy").exists():
        return {}
    templates, own = read_array(folder / "templates.npy"), folder / "spike_templates.npy"
    used = whole_numbers(own) if own.exists() else units
    if templates.ndim != 3 or len(used) != len(units) or not templates.size:
        return {}
    sparse, inverse = folder / "template_ind.npy", folder / "whitening_mat_inv.npy"
    with suppress(IndexError, ValueError, TypeError):  # the files do not fit each other
        every = np.tile(np.arange(templates.shape[2]), (len(templates), 1))
        places = read_array(sparse).astype(int) if sparse.exists() else every
        unwhiten = read_array(inverse) if inverse.exists() else None
        best = np.zeros(len(templates), int)
        for index, (template, place) in enumerate(zip(templates, places, strict=True)):
            shape, columns = np.nan_to_num(template)[:, place >= 0], place[place >= 0]
            if unwhiten is not None:  # whitening shrinks a noisy channel
                shape = shape @ unwhiten[np.ix_(columns, columns)]
            best[index] = columns[np.ptp(shape, axis=0).argmax()] if len(columns) else 0
        if mapped is not None:
            best = mapped[best]
        pairs, counts = np.unique(units * len(best) + used, return_counts=True)
        if used.max(initial=0) < len(best):
            by_count = pairs[np.argsort(counts, kind="stable")].tolist()
            return {pair // len(best): int(best[pair % len(best)]) for pair in by_count}
    return {}
