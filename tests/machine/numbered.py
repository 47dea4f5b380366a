"""Make the signal that the guest's cards play, and check recordings of it.

Each frame encodes its own number.
"""

from itertools import pairwise
from typing import NamedTuple

import h5py
import numpy as np

RATE = 48000
SECONDS = 900
_WRAP, _STEP = 1 << 30, 663608943  # an odd step makes noise of a count, and can be undone


def signal():
    """Return two 15-bit channels that encode the frame numbers from 1. Silence decodes as 0."""
    coded = np.arange(1, RATE * SECONDS + 1, dtype=np.uint32) * _STEP % _WRAP
    return np.column_stack([coded >> 15, coded & 0x7FFF]).astype("<i2").tobytes()


class CheckedEntry(NamedTuple):
    frame: int
    frames: int
    time: float
    last: int  # the number that its last frame holds, or 0 if it is all silence

    @property
    def stop(self):
        return self.frame + self.frames


class CheckedRun(NamedTuple):
    entries: list
    gaps: list


def _last_number(entry):
    """Check that an entry's frames are consecutive, and return the number of the last.

    Silence is allowed only before the player's first frame.
    """
    high, low = entry["mic_001"][:].astype(np.int64), entry["mic_002"][:].astype(np.int64)
    assert min(high.min(), low.min()) >= 0, f"{entry.name} holds what was never played"
    numbers = (high << 15 | low) * pow(_STEP, -1, _WRAP) % _WRAP
    expected = np.maximum(numbers[-1] - np.arange(len(numbers))[::-1], 0)
    wrong = np.flatnonzero(numbers != expected)
    assert not len(wrong), (
        f"{entry.file.filename}{entry.name}: {len(wrong)} frames do not lead up to its last, "
        f"until {wrong[-1]}: {numbers[max(wrong[-1] - 2, 0) : wrong[-1] + 3]}"
    )
    return int(numbers[-1])


def read_run(paths, uuid):
    """Return one run's entries and gaps, after checking that every frame is exact or counted."""
    entries, gaps = [], []
    for path in paths:
        with h5py.File(path) as file:
            for group in file.values():
                if isinstance(group, h5py.Group) and group.attrs["arfd_run"] == uuid:
                    assert "arfd_open" not in group.attrs, f"{path}{group.name} was not finished"
                    if frames := len(group["mic_001"]):
                        frame, time = int(group.attrs["arfd_frame"]), group.attrs["timestamp"]
                        entries.append(
                            CheckedEntry(frame, frames, time @ [1, 1e-6], _last_number(group))
                        )
            gaps += [gap for gap in file.get("arfd_gaps", []) if gap["run"].decode() == uuid]
    entries.sort()
    assert entries, f"run {uuid} stored nothing"
    spans = [(entry.frame, entry.stop) for entry in entries]
    spans += [(int(gap["frame"]), int(gap["frame"] + gap["lost_frames"])) for gap in gaps]
    for (_, stop), (start, _) in pairwise([(0, 0), *sorted(spans)]):
        assert stop == start, f"run {uuid}: frames {stop} to {start} are missing or stored twice"
    for one, other in pairwise(entries):
        if one.stop == other.frame and one.last:
            assert other.last - one.last == other.frames, f"an uncounted loss at {one.stop}"
    return CheckedRun(entries, gaps)
