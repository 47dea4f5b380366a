"""The contents of a spike sorter's folder, and functions that read its arrays.

Nothing in the folder is run or unpickled.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.errors import UsageError, escaped
from arfd.support.npy import NPY_ERRORS

Whole = NDArray[np.int64]

MOST_SPIKES = 100_000_000
RUN_OUTPUT = "sorter_output"  # within the folder that SpikeInterface's `run_sorter` leaves


@dataclass(frozen=True)
class Sorting:
    folder: Path
    params: dict[str, Any]  # as in phy's params.py
    frames: Whole
    units: Whole  # each spike's cluster
    groups: dict[int, str] = field(default_factory=dict)  # as curated: good, mua or noise
    # The column of the sorted binary in which each unit is largest, if the folder says.
    columns: dict[int, int] = field(default_factory=dict)
    channel_ids: list[str] = field(default_factory=list)  # SpikeInterface's, for those columns
    unit_ids: dict[int, str] = field(default_factory=dict)  # SpikeInterface's, by cluster
    segments: Whole | None = None  # each spike's, if the frames start anew in each segment
    channel_map: list[int] = field(default_factory=list)  # the columns that it sorted, if it says
    is_phy: bool = False

    @property
    def near(self) -> list[Path]:
        """The folders that may contain a record of what was sorted, the nearest first."""
        above = self.folder.absolute().parents
        runs = (each.parent for each in above[:2] if each.name == RUN_OUTPUT)
        return [self.folder, *above[:1], *runs]

    @property
    def binaries(self) -> list[Path]:
        stated = self.params.get("dat_path") or []
        names = stated if isinstance(stated, list | tuple) else [stated]
        return [self.folder / name for name in names if isinstance(name, str) and "\0" not in name]

    @property
    def is_of_copy(self) -> bool:
        """Whether the binary is Kilosort's filtered copy, which is padded and in probe order."""
        return [each.name for each in self.binaries] == ["temp_wh.dat"]


def read_array(path: Path, kinds: str = "iuf") -> NDArray[Any]:
    try:
        with np.errstate(all="ignore"):  # a shape that overflows is refused anyway
            found: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, *NPY_ERRORS) as error:
        reason = getattr(error, "strerror", "") or escaped(str(error))
        raise UsageError(f"Cannot read {path}: {reason}.") from None
    if found.dtype.kind not in kinds:
        raise UsageError(f"{path} does not hold numbers.")
    return found


def whole_numbers(path: Path, found: NDArray[Any] | None = None) -> Whole:
    """Return a file's array as a flat list of integers, or raise UsageError if it is not one.

    If `found` is given, it is an array that was already read from the file, and is used instead.
    """
    found = read_array(path) if found is None else found
    if found.size > MOST_SPIKES or found.size != max(found.shape, default=1) * bool(found.size):
        raise UsageError(f"{path} must be one list, of at most {MOST_SPIKES:,} numbers.")
    if (
        found.dtype.kind == "f"
        and not ((found == np.round(found)) & (np.abs(found) < np.float64(2**62))).all()
    ):
        raise UsageError(f"{path} must hold whole numbers, such as samples and not seconds.")
    return np.array(found, np.int64).ravel()
