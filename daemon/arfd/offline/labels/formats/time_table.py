"""Read tables of times from Audacity, Raven, BirdNET and warbleR, and users' own tables."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from arfd.errors import shown
from arfd.offline.labels.formats.column import (
    UNITS,
    cell,
    column_notice,
    label_columns,
    named_column,
    plain,
)
from arfd.offline.labels.formats.grid import Grid, Row, data_rows
from arfd.offline.labels.formats.header import TimeColumn, Times, about_times
from arfd.offline.labels.formats.non_labels import (
    is_das,
    verdict_columns,
    without_rejected,
    without_total,
    without_unused,
)
from arfd.offline.labels.formats.times import TimeReader
from arfd.offline.labels.model import BadLine, Label, LabelFile, checked_name
from arfd.support.notices import Notices
from arfd.tables.write_csv import unguard

_AUDIO = re.compile(r".\.(wav|flac|aiff?|mp3|ogg|cbin|w64)$", re.IGNORECASE)


def read_times(path: Path, grid: Grid, meaning: Times, column: str | None) -> LabelFile:
    notices = Notices()
    rows = without_total(list(data_rows(grid)), meaning, notices)
    headings = [plain(heading) for heading in grid.headings]
    verdicts = verdict_columns(grid.headings)
    for index in verdicts:
        if headings[index] != plain(column or ""):
            rows = without_rejected(rows, grid.headings[index], index, notices)
    if is_das(grid.headings):
        rows = without_unused(rows, grid.headings, meaning, notices)
        meaning = replace(meaning, counts_from_zero=True)
    table = [cells for _, cells in rows]
    meaning = replace(meaning, recordings=meaning.recordings or _audio_columns(grid, table))
    if column is not None:
        found = [named_column(grid.line, grid.headings, column)] if column else []
    elif grid.headings:
        used = {*meaning.recordings, *meaning.entries, *meaning.channels, *verdicts}
        found = label_columns(grid.line, grid.headings, table, used | about_times(grid.headings))
    else:
        found = [2]
    labels = list(_labels(grid, meaning, rows, found[0] if found else None))
    is_birdnet = {"common name", "confidence"} <= set(headings)
    says_spikes = any(heading in UNITS or heading.startswith("spike") for heading in headings)
    of_spikes = says_spikes and all(label.start == label.stop for label in labels)
    if headings and rows and column is None:
        notices.add(column_notice(grid.headings, found))
    if of_spikes and rows:
        notices.add(*_channel_notices(grid.headings, meaning, found[:1]))
    if meaning.counts_from_zero and any(label.channel not in (None, "1") for label in labels):
        notices.add("Counted the channels from 0, as DAS does.")
    return LabelFile(
        path,
        # BirdNET writes this one row for a file in which it found nothing.
        [label for label in labels if not (is_birdnet and label.name == "nocall")],
        notices=tuple(notices),
        may_run_on=meaning.selection is not None and meaning.file_offset is None,
        of_spikes=of_spikes,
        counts_from_zero=meaning.counts_from_zero,
        in_windows=is_birdnet or ".birdnet." in path.name.lower(),
    )


def _channel_notices(headings: Sequence[str], meaning: Times, named: Sequence[int]) -> list[str]:
    if meaning.channels:
        return [f"The channels are from the column {shown(headings[meaning.channels[0]])}."]
    used = {*meaning.recordings, *meaning.entries, *about_times(headings), *named}
    unread = [shown(each) for index, each in enumerate(headings) if each and index not in used]
    hint = 'If a column holds the channels, head it "channel".'
    return [f"Did not read {', '.join(unread[:5])}. {hint}"] if unread else []


def _audio_columns(grid: Grid, table: Sequence[list[str]]) -> tuple[int, ...]:
    """Return the columns that name each row's audio file, judged mainly by their cells."""
    return tuple(
        index
        for index in range(len(grid.headings) if table else 0)
        if all(_AUDIO.search(cell(cells, index)) for cells in table)
        if not re.search("label|stim|playback|name$", plain(grid.headings[index]))
        or re.search("file|wav|audio|rec", plain(grid.headings[index]))
    )


def _labels(grid: Grid, meaning: Times, rows: list[Row], named: int | None) -> Iterator[Label]:
    if len({column.per_second is None for column in meaning.times}) > 1:
        raise BadLine(rows[0][0] if rows else 1, "the times mix samples and seconds. Use one unit.")
    cells_with_times = [cell(cells, column.index) for _, cells in rows for column in meaning.times]
    reader = TimeReader(cells_with_times, grid.separator)
    dated = grid.headings.index("time") if "time" in grid.headings else None
    selections: set[tuple[object, ...]] = set()

    def time(column: TimeColumn) -> float:
        return reader.read(line, cell(cells, column.index), column)

    def first(columns: Sequence[int]) -> str | None:
        return next(filter(None, (cell(cells, index) for index in columns)), None)

    for line, cells in rows:
        start = stop = time(meaning.start)
        if meaning.stop:
            stop = time(meaning.stop)
        elif meaning.duration:
            stop = start + time(meaning.duration)
        if stop < start:
            raise BadLine(line, f"the label ends ({stop:g}) before it starts ({start:g}).")
        if meaning.file_offset:  # Raven's times continue through a sequence of files
            start, stop = time(meaning.file_offset), time(meaning.file_offset) + stop - start
        name, channel = checked_name(line, cell(cells, named)), _channel(line, cells, meaning)
        recording, entry = first(meaning.recordings), first(meaning.entries)
        if meaning.selection is not None:
            # Raven lists a selection once for each view.
            key = (cell(cells, meaning.selection), recording, channel, start, stop, name)
            if key in selections:
                continue
            selections.add(key)
        is_export = (recording or "").lower().endswith(".arf")
        yield Label(
            line,
            start,
            stop,
            unguard(name) if is_export else name,
            meaning.start.per_second is None,
            recording,
            channel,
            entry,
            _unix_time(cell(cells, dated)) if entry else None,
        )


def _channel(line: int, cells: list[str], meaning: Times) -> str | None:
    said = {re.sub(r"^(-?\d+)[.,]0*$", r"\1", cell(cells, i)) for i in meaning.channels}
    said -= {"", "NA"}
    if len(said) > 1:
        both = " and ".join(map(shown, sorted(said)))
        raise BadLine(line, f"the channel is both {both}. Delete one of those columns.")
    channel = said.pop() if said else None
    if channel and meaning.counts_from_zero and re.fullmatch(r"-1|[0-9]{1,6}", channel):
        return None if channel == "-1" else str(int(channel) + 1)  # -1 is all of them together
    return channel


def _unix_time(text: str) -> float | None:
    with suppress(ValueError):
        if (time := datetime.fromisoformat(text)).tzinfo:
            return time.timestamp()
    return None
