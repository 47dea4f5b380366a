"""List the kinds of detector, check a user's settings, and build a detector from them."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import get_type_hints

import numpy as np
from numpy.typing import DTypeLike

from arfd.detectors.base import Detector, DetectorInput
from arfd.detectors.edges import EdgeSettings
from arfd.detectors.settings import ReadFile, Settings
from arfd.detectors.song import SongSettings
from arfd.detectors.sound import SoundSettings
from arfd.detectors.spikes import SpikeSettings
from arfd.detectors.syllables import SyllableSettings
from arfd.detectors.ultrasound import UltrasoundSettings
from arfd.detectors.values import Check
from arfd.errors import UsageError, suggest

_ALL: tuple[type[Settings], ...] = (
    SoundSettings,
    SongSettings,
    UltrasoundSettings,
    SyllableSettings,
    SpikeSettings,
    EdgeSettings,
)
KINDS = {each.kind: each for each in _ALL}
_MOST_FILE_BYTES = 16 << 20


@cache
def _checks(kind: str) -> dict[str, Check]:
    hints = get_type_hints(KINDS[kind], include_extras=True).items()
    return {key: hint.__metadata__[0] for key, hint in hints if hasattr(hint, "__metadata__")}


def read_file(name: str, folder: Path = Path()) -> bytes:
    """Return the content of a file that a setting names."""
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (pathlib's raises for an unknown user)
    try:
        if not path.is_file():
            raise UsageError(f"is missing: there is no file {path.absolute()}.")
        if path.stat().st_size > _MOST_FILE_BYTES:
            raise UsageError(f"is larger than {_MOST_FILE_BYTES:,} bytes. Is it the right file?")
        return path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot be read: {error.strerror}.") from None


def parse_settings(
    kind: str, values: Mapping[str, object], rate: float, read: ReadFile = read_file
) -> Settings:
    """Check a user's values, and return them as the settings of a detector.

    A value of None leaves its key unset. An error's message starts with the key at fault.
    """
    if kind not in KINDS:
        raise UsageError(f'kind is "{kind}", which is not a known detector. {suggest(kind, KINDS)}')
    if rate < KINDS[kind].lowest_rate:
        raise UsageError(
            f'kind "{kind}" needs a sampling rate of at least {KINDS[kind].lowest_rate:g} Hz, '
            f"but the channel has {rate:g} Hz."
        )
    checks, checked = _checks(kind), {}
    for key, value in values.items():
        if key not in checks:
            raise UsageError(
                f"{key} is not a setting of the {kind} detector. {suggest(key, checks)}"
            )
        if value is not None:
            checked[key] = checks[key](key, value, rate)
    settings = KINDS[kind](**checked)
    settings.check()
    settings.check_rate(rate)
    return settings.with_files(read, rate)


def build_detector(
    settings: Settings,
    rate: float,
    dtype: DTypeLike,
    columns: Sequence[int],
    scales: Sequence[float],
    full_scale: float,
) -> Detector:
    """Build a detector for the given columns of a device's blocks.

    `scales` gives the size of one stored step for each column, in the units of `level`.
    """
    arrays = np.array(columns, np.int64), np.array(scales, np.float64)
    return settings.build(DetectorInput(float(rate), np.dtype(dtype), *arrays, float(full_scale)))
