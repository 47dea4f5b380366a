"""Score a model on clips that it has not seen."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from arfd.offline.train.clips import Clip, ClipLabel


def edit_distance(truth: Sequence[str], found: Sequence[str]) -> int:
    """Return the fewest insertions, deletions and changes that turn `truth` into `found`.

    An unnamed label, "", matches any name.
    """
    steps, names = np.arange(len(found) + 1), np.array(found, str)
    row = steps
    for name in truth:
        changed = row[:-1] + ((names != name) & bool(name))
        best = np.concatenate([[row[0] + 1], np.minimum(row[1:] + 1, changed)])
        row = np.minimum.accumulate(best - steps) + steps
    return int(row[-1])


@dataclass
class Score:
    labels: int = 0
    errors: int = 0
    missed: int = 0
    extra: int = 0
    confused: Counter[tuple[str, str]] = field(default_factory=Counter)  # labelled, then found

    def add(self, clip: Clip, found: list[ClipLabel]) -> None:
        found = [each for each in found if clip.known[(each.start + each.stop) // 2]]
        self.labels += len(clip.labels)
        self.errors += edit_distance([e.name for e in clip.labels], [e.name for e in found])
        starts, stops = np.array([each[:2] for each in found], int).reshape(-1, 2).T
        is_free = np.ones(len(found), bool)
        for start, stop, name in clip.labels:
            shared = (np.minimum(stops, stop) - np.maximum(starts, start)) * is_free
            if shared.max(initial=0) == 0:
                self.missed += 1
                continue
            is_free[best := int(shared.argmax())] = False
            if name not in ("", found[best].name):
                self.confused[name, found[best].name] += 1
        self.extra += int(is_free.sum())
