"""Run a detector on an array of samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.base import Detector
from arfd.detectors.events import Found
from arfd.detectors.kinds import build_detector, parse_settings

Array = NDArray[Any]


def make(kind: str, samples: Array, rate: float, **values: object) -> Detector:
    """Return a detector that watches every column of `samples`."""
    count = 1 if samples.ndim == 1 else samples.shape[1]
    full_scale = 1.0 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max + 1.0
    settings = parse_settings(kind, values, rate)
    return build_detector(settings, rate, samples.dtype, range(count), [1.0] * count, full_scale)


def run(kind: str, samples: Array, rate: float, **values: object) -> Found:
    detector = make(kind, samples, rate, **values)
    found = detector.feed(samples.reshape(len(samples), -1), 0)
    return np.concatenate([found, detector.finish()])
