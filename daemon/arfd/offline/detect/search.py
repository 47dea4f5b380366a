"""Run a detector over one job's samples."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from arfd.arf.model import spec
from arfd.arf.read.reader import ArfReader
from arfd.detectors.base import Detector
from arfd.detectors.events import Block, Found
from arfd.detectors.kinds import build_detector
from arfd.offline.detect.empty import EmptyChannels
from arfd.offline.detect.plan import DetectJob
from arfd.support.formats import FULL_SCALE

_BLOCK_SAMPLES = 1 << 21


def search(arf: ArfReader, job: DetectJob, empty: EmptyChannels) -> Iterator[tuple[Found, int]]:
    """Yield the events of each block of samples, and the number of those samples."""
    detector, frame = new_detector(job, _full_scale(arf, job)), 0
    for block in _blocks(arf, job):
        found, frame = detector.feed(block, frame), frame + len(block)
        empty.add(job, block, found, detector.levels().tolist())
        yield found, block.size
    found = detector.finish()
    empty.add(job, np.empty((0, len(job.channels))), found, detector.levels().tolist())
    yield found, 0


def new_detector(job: DetectJob, full_scale: float = 1.0) -> Detector:
    """Return a detector for the job. The first of its kind and type loads the compiled code."""
    dtype = working_type(job.channels[0].dataset.dtype)
    scales = [channel.calibration[0] for channel in job.channels]
    return build_detector(job.settings, job.rate, dtype, range(len(scales)), scales, full_scale)


def working_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the narrowest of four dtypes that fits the values, so few kernels are compiled."""
    types = map(np.dtype, ("i2", "i4", "f4"))
    return next((dtype for dtype in types if np.can_cast(stored, dtype)), np.dtype("f8"))


def _blocks(arf: ArfReader, job: DetectJob) -> Iterator[Block]:
    datasets = {channel.dataset.name: channel.dataset for channel in job.channels}
    frames = max(1, _BLOCK_SAMPLES // sum(math.prod(d.shape[1:]) for d in datasets.values()))
    for at in range(0, job.channels[0].dataset.length, frames):
        parts = {name: arf.read(job.entry, name, at, at + frames) for name in datasets}
        flat = {name: part.reshape(len(part), -1) for name, part in parts.items()}
        columns = [flat[c.dataset.name][:, c.column : c.column + 1] for c in job.channels]
        block = np.hstack(columns) if len(columns) > 1 else columns[0]
        yield np.ascontiguousarray(block, working_type(block.dtype))


def _full_scale(arf: ArfReader, job: DetectJob) -> float:
    first = job.channels[0].dataset
    dtype = first.dtype
    if spec.FULL_SCALE in first.attrs:
        return first.full_scale
    if dtype.kind == "f":
        return FULL_SCALE["float32"]
    # 24-bit samples are stored as int32. Only the edge detector's default level needs to know.
    if (
        dtype.itemsize == 4
        and job.settings.finds == "pulses"
        and "level" not in job.settings.given()
    ):
        top = FULL_SCALE["int24"]
        if all(-top <= block.min() and block.max() < top for block in _blocks(arf, job)):
            return top
    return float(np.iinfo(dtype).max + 1)
