"""Join a new detector's events to those that its predecessor had already reported."""

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.events import Found


class Splice:
    """Removes the events that a new detector finds again when it repeats the last few seconds.

    Each channel has a *seam*: the frame before which everything was already reported. An interval
    that was open at the seam keeps its onset if the new detector agrees that it continues.
    Otherwise the interval is cut at the seam.
    """

    def __init__(self, seams: NDArray[np.int64], onsets: list[int]) -> None:
        self._seams = seams
        self._inherited = {channel: start for channel, start in enumerate(onsets) if start >= 0}
        self.is_done = False

    def join(self, found: Found, onsets: list[int], settled: int) -> tuple[Found, list[int]]:
        seams = self._seams[found["channel"]]
        was_open = np.isin(found["channel"], list(self._inherited))
        found = found[(found["stop"] > seams) | (was_open & (found["stop"] == seams))]
        ended = []
        for channel, onset in list(self._inherited.items()):
            seam = max(int(self._seams[channel]), onset + 1)
            own = np.flatnonzero(found["channel"] == channel)
            if len(own) and found["start"][own[0]] < seam and found["stop"][own[0]] > onset:
                found["start"][own[0]] = self._seams[channel] = onset
            elif len(own) or (settled > seam and not 0 <= onsets[channel] < seam):
                ended.append((channel, onset, seam, 1))
                self._seams[channel] = seam
            else:
                continue
            del self._inherited[channel]
        seams = self._seams[found["channel"]]
        found["cut"] |= found["start"] < seams
        found["start"] = np.maximum(found["start"], seams)
        found = found[found["start"] < found["stop"]]
        if ended:
            cut = np.zeros(len(ended), found.dtype)  # with no name: that comes at an event's end
            cut[["channel", "start", "stop", "cut"]] = ended
            found = np.concatenate([cut, found])

        joined = []
        straddling = False
        for channel, start in enumerate(onsets):
            seam = int(self._seams[channel])
            straddling |= 0 <= start < seam
            if 0 <= start < seam:  # it is new only if it outlasts the seam
                start = seam if settled > seam else -1
            joined.append(self._inherited.get(channel, start))
        self.is_done = not self._inherited and not straddling and settled > self._seams.max()
        return found, joined
