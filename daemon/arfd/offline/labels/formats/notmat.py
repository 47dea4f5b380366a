"""Read evsonganaly's `.not.mat`: onsets and offsets in ms, and one character for each label."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.errors import Crashed
from arfd.arf.isolate import isolated, limit_memory
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError, UsageError, escaped
from arfd.offline.labels.model import Label, LabelFile, checked_name

_VARIABLES = ("onsets", "offsets", "labels")
_MOST_BYTES = 256 << 20


def read_notmat(path: Path, column: str | None) -> LabelFile:
    from scipy.io import loadmat

    if column not in (None, "labels"):
        raise UsageError(f"{path} has no columns. Leave out --column.")
    try:  # scipy's reader trusts the types and sizes that a damaged file states
        starts, stops, names = isolated(partial(_load, loadmat), path)
    except Crashed:
        raise ArfdError(f"{path} is damaged. Save it again in evsonganaly.") from None
    if not len(starts) == len(stops) == len(names):
        raise ArfdError(
            f"{path} has {len(starts)} onsets, {len(stops)} offsets and {len(names)} labels. Fix "
            "it in evsonganaly."
        )
    if not np.all(np.isfinite(starts) & np.isfinite(stops) & (starts <= stops)):
        raise ArfdError(f"{path} has a time that is not a number, or an offset before its onset.")
    rows = enumerate(zip(starts.tolist(), stops.tolist(), names, strict=True), 1)
    return LabelFile(path, [Label(n, a, b, checked_name(n, name)) for n, (a, b, name) in rows])


def _load(loadmat: Callable[..., Any], path: Path) -> tuple[Doubles, Doubles, list[str]]:
    limit_memory(_MOST_BYTES)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            found = loadmat(file, variable_names=_VARIABLES)
        starts, stops = (np.ravel(found[key]).astype(float) / 1000 for key in _VARIABLES[:2])
        marks = np.ravel(found["labels"])
        if marks.dtype.kind == "O":  # a cell array, whose names may be longer
            names = ["".join(np.ravel(mark)) for mark in marks]
        else:
            names = list("".join(marks if marks.dtype.kind == "U" else map(chr, map(int, marks))))
    except KeyError as error:
        raise ArfdError(f"{path} has no variable {error}. Give evsonganaly's .not.mat.") from None
    except MemoryError:
        raise ArfdError(f"{path} is damaged, or far too large for labels.") from None
    except Exception as error:  # scipy's reader raises a dozen kinds on a damaged file
        if isinstance(error, NotImplementedError) and not path.name.lower().endswith(".not.mat"):
            raise ArfdError(  # such as DeepSqueak's, which is -v7.3
                f"{path} is a MATLAB file, of which arfd reads only evsonganaly's .not.mat. "
                "Export a table from the program that wrote it."
            ) from None
        reason = (
            getattr(error, "strerror", None) or f"{escaped(str(error))}. Save it in MATLAB with -v7"
        )
        raise ArfdError(f"Cannot read {path}: {reason}.") from None
    return starts, stops, names
