"""Turn the names given to grouped sounds into labels. Uses no file.

A label that was made by an earlier naming of the groups follows the new names. Any other label with
a name is the user's own, and is kept. A label also becomes the user's own if the user has renamed
or deleted it since.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import msgspec

from arfd.offline.view.requests import Label, SoundName

_LEAST_SHARED = 0.5  # of the time that a sound and its label cover together


class Naming(msgspec.Struct, frozen=True):
    """The names that were last stored for the sounds of one dataset, by their rows in it."""

    names: list[SoundName]
    kept: list[int]  # those whose labels are the user's own
    grouping: str = ""  # `arfd group` passes a naming on to the next grouping of the same sounds
    groups: dict[str, SoundName] = {}  # of that grouping


class Standing(NamedTuple):
    """How a grouped sound relates to the existing labels."""

    label: int | None  # the index of this sound's label
    own_name: str | None  # None if the group's name applies; "" if the user left it without one


def standings(
    sounds: Sequence[Label], labels: Sequence[Label], last: Naming | None
) -> Iterator[Standing]:
    """Yield each sound's standing. The labels are in the order of time."""
    starts, reached = [each[0] for each in labels], list(accumulate((e[1] for e in labels), max))
    kept, taken = set(last.kept if last else ()), set[int]()
    for row, sound in enumerate(sounds):
        near = range(bisect_right(reached, sound[0]), bisect_left(starts, sound[1]))
        shares = {at: share for at in near if (share := _shared(sound, labels[at])) > 0}
        best = max(shares, key=shares.__getitem__, default=None)
        own = (
            best
            if best is not None and shares[best] >= _LEAST_SHARED and best not in taken
            else None
        )
        if own is not None:
            taken.add(own)
        if last is None:
            is_free = not shares or (own is not None and not labels[own][2])
        elif last.names[row] is None:
            is_free = not shares
        else:
            is_free = own is not None and labels[own][2] == last.names[row]
        is_kept = row in kept or not is_free
        yield Standing(own, ("" if best is None else labels[best][2]) if is_kept else None)


def _shared(one: Label, other: Label) -> float:
    both = min(one[1], other[1]) - max(one[0], other[0])
    return both / (max(one[1], other[1]) - min(one[0], other[0])) if both > 0 else 0.0


def with_names(
    sounds: Sequence[Label], labels: Sequence[Label], last: Naming | None, names: list[SoundName]
) -> tuple[list[Label], Naming]:
    """Return the labels that result from giving the sounds these names, and the naming to store."""
    result: list[Label | None] = list(labels)
    kept = []
    for row, (at, own_name) in enumerate(standings(sounds, labels, last)):
        name = names[row]
        if own_name is not None:
            kept.append(row)
        elif at is not None:  # it keeps its edges, which the user may have moved
            result[at] = None if name is None else (*labels[at][:2], name)
        elif name is not None:
            result.append((*sounds[row][:2], name))
    return sorted(filter(None, result), key=lambda each: each[:2]), Naming(names, kept)
