"""Convert digital lines to intervals with `start`, `stop` and `cut`, as `edges` detectors do."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.offline.importing.ephys.session import DigitalLine, Pulses, Stream

PULSE = np.dtype([("start", "<i8"), ("stop", "<i8"), ("cut", "u1")])


def pulse_rows(starts: Any, stops: Any, cut: Any) -> NDArray[Any]:
    rows = np.zeros(len(starts), PULSE)
    rows["start"], rows["stop"], rows["cut"] = starts, stops, cut
    return rows


class LineFollower:
    """Finds the pulses of one digital line in consecutive blocks of samples."""

    def __init__(self, line: DigitalLine, frames: int) -> None:
        self._line, self._frames = line, frames
        self._open = np.zeros(0, np.int64)  # the start of a pulse that has not ended

    def feed(self, block: NDArray[Any], first: int) -> NDArray[Any]:
        line, column = self._line, block[:, self._line.column]
        is_high = column.astype(np.uint16) & line.mask > 0 if line.mask else column > line.threshold
        edges = first + np.flatnonzero(np.diff(is_high, prepend=len(self._open) > 0))
        edges = np.concatenate([self._open, edges])
        if len(edges) % 2 and first + len(block) == self._frames:
            edges = np.append(edges, self._frames)
        edges, self._open = np.split(edges, [len(edges) // 2 * 2])
        starts, stops = edges[::2], edges[1::2]
        return pulse_rows(starts, stops, (starts == 0) | (stops == self._frames))


def could_be_counted(numbers: NDArray[Any]) -> bool:
    """Return whether these can be sample numbers. No device reaches 2**53 in a thousand years."""
    return bool((np.abs(numbers.astype(float)) < 2.0**53).all())


def pair_edges(
    label: str, stream: Stream, numbers: NDArray[Any], lines: NDArray[Any], rises: NDArray[Any]
) -> list[Pulses]:
    """Return each line's pulses, from one list of the rising and falling edges on several lines."""
    found = []
    for line in np.unique(lines):
        own = np.flatnonzero(lines == line)
        own = own[np.argsort(numbers[own], kind="stable")]
        edges: list[float] = [] if rises[own[0]] else [-np.inf]
        for number, is_rise in zip(numbers[own].tolist(), rises[own].tolist(), strict=True):
            if is_rise == (len(edges) % 2 == 0):  # else it only repeats the line's state
                edges.append(number)
        times = np.array(edges + [np.inf] * (len(edges) % 2), float)
        found.append(Pulses(f"{label}{line}", stream, times[::2], times[1::2]))
    return found
