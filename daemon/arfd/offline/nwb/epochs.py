"""Convert the session's entries to NWB epochs, which must not overlap."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from arfd.arf.model.clock_tally import ClockTally
from arfd.arf.read.events import entry_id
from arfd.offline.nwb.session import NwbSession, SessionEntry, file_name, free_name
from arfd.offline.nwb.tables import SHORTEST_S, TimeTable, table_of
from arfd.support.notices import Notices
from arfd.support.text import count

_CLOCKS_S = 0.2  # how far a second device can make consecutive entries overlap


def entry_tables(
    session: NwbSession,
    last_events_s: Mapping[SessionEntry, float],
    given: Mapping[str, str],
    notices: Notices,
) -> list[TimeTable]:
    """Return the table `epochs`, and if entries overlap, a table `entries` with full times."""
    clocks, rows = ClockTally(), []
    for each, following in zip_longest(session.entries, session.entries[1:]):
        stop_s = each.stop_s if each.entry.duration else last_events_s.get(each, 0)
        # A second device's samples can begin before their entry does, and belong in some epoch.
        if following and following.first_sample_s < stop_s + SHORTEST_S:
            stop_s = max(stop_s, following.start_s)
        row: dict[str, Any] = {
            "start": each.start_s,
            "stop": max(stop_s, each.start_s + SHORTEST_S),
        }
        row |= {"entry": each.name, "file": file_name(each.path), "uuid": entry_id(each.entry)}
        for key, value in {**each.entry.text_metadata, **given}.items():
            row[free_name(key, row)] = value
        if aligned_by := clocks.add(each.entry, *each.entry.datasets.values()):
            row[free_name("aligned_by", row)] = aligned_by
        rows.append(row)
    notices.add(*clocks.notices())
    epochs, overlaps = _apart(rows)
    tables = table_of(
        "epochs", "The ARF entries, each a contiguous recording, with metadata.", epochs
    )
    if overlaps:
        notices.add(
            f"{count(overlaps, 'entry overlaps', 'entries overlap')} another, which epochs cannot. "
            'The table "entries" has them all whole.'
        )
        tables += table_of("entries", "The ARF entries, of which some overlap.", rows)
    return tables


def _apart(rows: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], int]:
    """Return the rows without overlaps, and the number that really overlapped an earlier row.

    Each row is ended where the next begins. A row that is entirely within another is left out.
    """
    kept: list[dict[str, Any]] = []
    overlaps = 0
    for row in sorted(rows, key=lambda row: (row["start"], -row["stop"])):
        if kept and (shared_s := kept[-1]["stop"] - row["start"]) > 0:
            is_within = shared_s > _CLOCKS_S and row["stop"] <= kept[-1]["stop"]
            if is_within or row["start"] - kept[-1]["start"] < SHORTEST_S:
                overlaps += 1
                continue
            overlaps += shared_s > _CLOCKS_S
            kept[-1]["stop"] = row["start"]
        kept.append(dict(row))
    return kept, overlaps
