"""Name a bird's groups as a person who makes no mistakes would, and score the result."""

import csv
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from tests.support.accuracy.scoring import rows_of
from tests.support.accuracy.syllables import Song, prepare

NOISE = ""


def _true_name(song: Song, start: float, stop: float) -> str:
    overlaps = np.minimum(song.spans[:, 1], stop) - np.maximum(song.spans[:, 0], start)
    return song.names[overlaps.argmax()] if overlaps.max() > 0 else NOISE


def name_by_groups(arfd, songs: list[Song], arf: Path) -> dict[str, float]:
    """Label the songs by their groups, as the manual describes, and return the groups' purity.

    Two entries have corrected boundaries.
    """
    table, corrected = arf.with_suffix(".csv"), [s.path.with_suffix(".csv") for s in songs[:2]]
    arfd(*prepare(songs, arf)[0])
    arfd("label", arf, *corrected)
    arfd("detect", arf, "--kind", "song", "--fit")
    arfd("group", arf, "--events", "song")
    arfd("export", arf, "--events", "groups", "-o", table)
    rows, members = rows_of(table), defaultdict(Counter)
    by_entry = {song.path.stem: song for song in songs}
    for row in rows:
        name = _true_name(by_entry[row["entry"]], float(row["start"]), float(row["stop"]))
        members[row["class"]][name] += 1
    majority = {group: names.most_common(1)[0] for group, names in members.items()}
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0].keys())
        writer.writeheader()
        writer.writerows(row | {"class": majority[row["class"]][0]} for row in rows)
    arfd("label", arf, table, "--replace")
    pure = sum(number for _, number in majority.values())
    return {"sounds": len(rows), "in their own group %": 100 * pure / len(rows)}
