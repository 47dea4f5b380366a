"""Split a recording into gapless stretches, using the sample numbers that its device stored."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from arfd.offline.importing.ephys.session import GaplessStretch, Read
from arfd.support.notices import Notices
from arfd.support.text import count

K = TypeVar("K")

_BLOCK = 1 << 15
_MOST_JUMPS = 100_000
_MOST_LONE = 16  # most jumps in a row. Each of them would begin an entry
_ENDLESS = 1 << 62


def find_stretches(
    read: Read, length: int, notices: Notices, step: int = 1
) -> list[GaplessStretch]:
    """Return the gapless stretches that the stored sample numbers show.

    `read` gives `length` sample numbers, one for every `step` frames. The last stretch has no end
    until `clip` gives it one.
    """
    if not length:
        return [GaplessStretch(0, _ENDLESS, 0)]
    jumps = _jumps(read, length, step)
    # A jump that a later jump undoes is damage to the numbers, and not a gap.
    last = {lead: place for place, (_, lead) in enumerate(jumps)}
    kept, place = [], 0
    while place < len(jumps):
        kept.append(jumps[place])
        place = last[jumps[place][1]] + 1
    if len(kept) < len(jumps):
        at = next(jumps[n + 1][0] for n, (_, lead) in enumerate(jumps) if last[lead] > n)
        notices.add(
            f"its sample numbers are damaged near sample {at:,}, and the samples there may be too. "
            "No samples are missing there."
        )
    for place in range(1, len(kept)):
        (index, lead), before = kept[place], kept[place - 1][1]
        is_lone = place + 1 < len(kept) and kept[place + 1][0] == index + step
        ahead = kept[place + _MOST_LONE : place + _MOST_LONE + 1]
        is_noise = bool(ahead) and ahead[0][0] == index + _MOST_LONE * step
        goes_back = lead < before or (is_lone and kept[place + 1][1] < lead)
        if goes_back or is_noise or place == _MOST_JUMPS - 1:
            notices.add(
                f"its sample numbers make no sense from sample {index:,} on. The rest may be "
                "damaged. It has an entry of its own, timed as if nothing were missing."
            )
            kept[place:] = [(index, before)]
            break
    if missing := kept[-1][1] - kept[0][1]:
        gaps = len({lead for _, lead in kept}) - 1
        notices.add(
            f"it paused or lost {count(missing, 'sample')}, in {count(gaps, 'place')}. "
            "A new entry starts after each."
        )
    ends = [*(index for index, _ in kept[1:]), _ENDLESS]
    return [
        GaplessStretch(at, end - at, at + lead) for (at, lead), end in zip(kept, ends, strict=True)
    ]


def clip(stretches: Sequence[GaplessStretch], frames: int, every: int = 1) -> list[GaplessStretch]:
    """Return the stretches limited to a stream of `frames` frames.

    A slower stream has one frame for each `every` frames that were counted, and its stretches are
    scaled to match.
    """
    clipped = []
    for stretch in stretches:
        first = -(-stretch.index // every)
        stop = min(-(-(stretch.index + stretch.frames) // every), frames)
        if stop > first:
            number = first + (stretch.number - stretch.index) / every
            clipped.append(GaplessStretch(first, stop - first, number))
    return clipped


def cut_alike(stretches: Mapping[K, list[GaplessStretch]]) -> dict[K, list[GaplessStretch]]:
    """Split each stream's stretches wherever another stream starts or pauses.

    The streams must share one sample counter. The channels of an entry then start together, which a
    spike sorter needs.
    """
    edges = {each.number for own in stretches.values() for each in own}
    edges |= {each.number + each.frames for own in stretches.values() for each in own[:-1]}
    cuts = sorted(edges)

    def pieces(whole: GaplessStretch) -> Iterator[GaplessStretch]:
        end = whole.number + whole.frames
        inner = cuts[bisect_right(cuts, whole.number) : bisect_left(cuts, end)]
        for start, stop in pairwise([whole.number, *inner, end]):
            yield GaplessStretch(whole.index + int(start - whole.number), int(stop - start), start)

    return {key: [p for each in own for p in pieces(each)] for key, own in stretches.items()}


def _jumps(read: Read, length: int, step: int) -> list[tuple[int, int]]:
    """Return (frame, lead) for the first frame and for each jump in the sample numbers.

    The lead is the sample number minus the frame's index in the file.
    """
    jumps = [(0, int(read(0, 1).item()))]
    for first in range(0, length - 1, _BLOCK):
        # In the numbers' own type, so that a 32-bit count may wrap.
        steps = np.diff(read(first, min(first + _BLOCK + 1, length)).ravel())
        for at in np.flatnonzero(steps != step).tolist():
            jumps.append(((first + at + 1) * step, jumps[-1][1] + int(steps[at]) - step))
        if len(jumps) > _MOST_JUMPS:
            break
    return jumps
