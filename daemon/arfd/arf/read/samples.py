"""Read a stored channel's samples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.entry import StoredChannel
from arfd.arf.read.reader import ArfReader

Doubles = NDArray[np.float64]

_BLOCK_SAMPLES = 1 << 18


class ChannelReader:
    """Reads one channel of one entry, optionally between two times from the entry's start."""

    def __init__(
        self,
        arf: ArfReader,
        entry: str,
        channel: StoredChannel,
        start_s: float = -math.inf,
        stop_s: float = math.inf,
    ) -> None:
        self._arf, self._entry, self._channel = arf, entry, channel
        self.timebase = whole = channel.timebase
        edges = self.index(np.array([start_s, stop_s])).clip(0, channel.dataset.length)
        self._first, self.length = int(edges[0]), max(int(edges[1] - edges[0]), 0)
        self.timebase = replace(whole, offset=whole.offset + self._first)
        self.block = max(_BLOCK_SAMPLES // math.prod(channel.dataset.shape[1:]), 1)

    def stored(self, start: int, stop: int) -> NDArray[Any]:
        """Return the samples from `start` to `stop` in their stored type."""
        dataset, first = self._channel.dataset, self._first
        if len(dataset.shape) == 1:
            return self._arf.read(self._entry, dataset.name, first + start, first + stop)
        if stop - start > self.block:  # the other columns are read too
            firsts = range(start, stop, self.block)
            return np.concatenate([self.stored(at, min(at + self.block, stop)) for at in firsts])
        rows = self._arf.read(self._entry, dataset.name, first + start, first + stop)
        flat = rows.reshape(len(rows), math.prod(dataset.shape[1:]))
        return flat[:, self._channel.column].copy()

    def read(self, start: int, stop: int) -> Doubles:
        return self.stored(start, stop).astype(float)

    def index(self, seconds: Doubles) -> NDArray[np.int64]:
        """Return the sample index for each time from the entry's start.

        An index may be outside the channel.
        """
        exact: Doubles = self.timebase.position(seconds)
        return np.round(np.clip(exact, -(2.0**62), 2.0**62)).astype(np.int64)
