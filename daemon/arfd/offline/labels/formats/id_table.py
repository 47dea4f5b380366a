"""Read tables with row IDs: a learner's predictions, or edited tables from `arfd export`."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from arfd.arf.model.entry import ENTRY_LABEL
from arfd.arf.model.spec import LABELS
from arfd.arf.read.events import split_id
from arfd.errors import ArfdError, shown
from arfd.offline.labels.formats.column import (
    MISSING,
    NAMES,
    PREDICTED,
    cell,
    column_notice,
    label_columns,
    named_column,
    plain,
)
from arfd.offline.labels.formats.grid import Grid, Row, data_rows
from arfd.offline.labels.formats.header import Ids, TimeColumn
from arfd.offline.labels.formats.times import TimeReader
from arfd.offline.labels.model import BadLine, LabelFile, Prediction, checked_name
from arfd.tables.check import open_table
from arfd.tables.hierarchy import ROOT, decode, leaves
from arfd.tables.lines import GiveUp, Problems, read_lines
from arfd.tables.write_csv import unguard

# From an entry's ID to its metadata; None if the entry is in another file.
MetadataOf = Callable[[str], Mapping[str, object] | None]

_KNOWN = (*PREDICTED, *NAMES)


def checked_id(line: int, text: str) -> str:
    if not split_id(text):
        raise BadLine(line, f"{shown(text)} is not an ID from `arfd export`.")
    return text


def _choose(
    line: int, headings: Sequence[str], rows: Sequence[Row], ids: int, metadata_of: MetadataOf
) -> list[int]:
    """Return the columns that could contain the labels in a table of IDs, the likeliest first.

    If the table has a class column, a column named like a key of the entries' metadata is taken to
    be that metadata, and not the labels.
    """
    keys = {entry: metadata_of(entry) for entry in {cell(cells, ids)[:36] for _, cells in rows}}
    here = [cells for _, cells in rows if keys[cell(cells, ids)[:36]] is not None]
    used = {ids}
    if "class" in map(str.lower, headings):
        metadata = {plain(key) for found in keys.values() for key in found or ()}
        used |= {
            index
            for index, heading in enumerate(headings)
            if heading.lower() not in ("name", "class")
            if plain(heading) in metadata or plain(heading) not in _KNOWN
        }
    table = here or [cells for _, cells in rows]
    found = label_columns(line, headings, table, used, _KNOWN)
    if not found and len(headings) != 2:
        raise BadLine(line, "the label's column is unknown. Name it with --column.")
    return found or [1 - ids]


def read_ids(
    path: Path, grid: Grid, meaning: Ids, column: str | None, metadata_of: MetadataOf
) -> LabelFile:
    rows, headings = list(data_rows(grid)), grid.headings
    if column is not None:
        found = [named_column(grid.line, headings, column)]
    elif headings:
        found = _choose(grid.line, headings, rows, meaning.row_id, metadata_of)
    else:
        found = [1 - meaning.row_id]
    at = {heading.lower(): index for index, heading in enumerate(headings)}
    taken = cell(headings, found[0]).lower()
    is_wekas = "inst#" in at  # which writes the third class as "3:c"
    is_export = taken in ("name", "class") and {"entry", "class"} <= at.keys()
    repeats = at if taken in ("name", "class") and column is None else {}
    timed = [] if is_wekas else [key for key in ("start", "stop") if key in at]
    texts = [cell(cells, at[key]) for _, cells in rows for key in timed]
    reader = TimeReader(texts, grid.separator)

    def text(index: int | None) -> str:
        return checked_name(line, unguard(cell(cells, index)))

    def time(key: str) -> float | None:
        # An entry has no times, and a point no stop: such a column is then metadata.
        if key not in timed or row_id.count(":") < (2 if key == "start" else 3):
            return None
        written = cell(cells, at[key])
        return None if written in MISSING else reader.read(line, written, TimeColumn(at[key]))

    predictions = []
    for line, cells in rows:
        row_id = checked_id(line, cell(cells, meaning.row_id))
        predictions.append(
            Prediction(
                line,
                row_id,
                re.sub(r"^\d+:", "", text(found[0])) if is_wekas else text(found[0]),
                class_cell=text(repeats.get("class")) if taken == "name" else "",
                label_cell="" if ":" in row_id else text(repeats.get(ENTRY_LABEL)),
                start=time("start"),
                stop=time("stop"),
            )
        )
    notices = (column_notice(headings, found),) if headings and column is None else ()
    return LabelFile(path, [], predictions if is_export else _coded(predictions), notices)


def _coded(rows: list[Prediction]) -> list[Prediction]:
    # If any label is not legal in HARFF, none of the labels is HARFF-encoded.
    coded = all(re.fullmatch(r"[A-Za-z0-9.@]*", row.name) for row in rows)
    return [replace(row, coded=True) for row in rows] if coded else rows


def read_learners(path: Path, column: str | None, metadata_of: MetadataOf) -> LabelFile:
    """Read the predictions in an ARFF or HARFF file whose first column is the ID."""
    problems = Problems()
    with suppress(GiveUp):
        reader = open_table(path, problems)
        columns, last = reader.columns, len(reader.columns) - 1
        if columns[0].kind not in ("string", "nominal") or not last:
            raise ArfdError(f"{path} has no ID in its first column. Export with --context.")
        names = [attribute.name for attribute in columns]
        is_harff = columns[last].kind == "hierarchical"
        if column is not None:
            wanted = [named_column(1, names, column)]
        else:
            known = [index for index, name in enumerate(names) if index and plain(name) in _KNOWN]
            wanted = [last] if is_harff else known or [last]
        # A sparse row leaves out a nominal's first value.
        omitted = {index: next(iter(columns[index].values), "0") for index in (0, *wanted)}
        rows = [
            (row.line, [row.values.get(index, value) or "" for index, value in omitted.items()])
            for row in reader.rows()
        ]
        if not problems.found:
            headings = [names[index] for index in omitted]
            found = _choose(1, headings, rows, 0, metadata_of) if len(wanted) > 1 else [1]
            is_class = headings[found[0]].lower() == "class"
            fields = _class_fields(path) if is_class and column is None else None
            whole = is_harff and is_class
            predictions = [
                Prediction(
                    line,
                    checked_id(line, cells[0]),
                    ""
                    if whole and cells[found[0]] == ROOT
                    else checked_name(line, cells[found[0]]),
                    whole=whole,
                    level=fields.index("name") if fields and "name" in fields else -1,
                )
                for line, cells in rows
            ]
            if not predictions:
                raise ArfdError(f"{path} has no rows.")
            is_plain = fields == ["name"] and not is_harff
            notices: tuple[str, ...] = () if column else (column_notice(headings, found),)
            if fields and "name" not in fields:
                notices += _other_class(path, fields, predictions, metadata_of)
            return LabelFile(path, [], predictions if is_plain else _coded(predictions), notices)
    raise ArfdError(f"{path}, {problems.found[0]}. Nothing was changed.")


def _class_fields(path: Path) -> list[str] | None:
    """Return the fields that make up the class, or None if the export's comments are gone."""
    for _, line in islice(read_lines(path, Problems()), 3):
        if match := re.match(r'% Settings: .*?"classes": ("[^"]*")', line):
            with suppress(ValueError):
                fields: list[str] = json.loads(match[1]).split(",")
                return fields
    return None


def _other_class(
    path: Path, fields: list[str], rows: list[Prediction], metadata_of: MetadataOf
) -> tuple[str, ...]:
    """Check a class that does not include the `name` field, and return any notice about it.

    Raise ArfdError if the class would replace the names of labels, or only repeats the metadata.
    """
    datasets = {(split_id(row.row_id) or ("", None))[1] for row in rows}
    if fields[-1] == ENTRY_LABEL and datasets == {None}:
        return ()

    def is_metadata(row: Prediction) -> bool:
        if (metadata := metadata_of(row.row_id[:36])) is None or not row.name:
            return True
        last = (decode(leaves(row.name.split("@"))[0]) or (row.name,))[-1]
        return str(metadata.get(fields[-1])) in (row.name, last)

    said = f"The class in {path} is made of {shown(','.join(fields))}"
    if any(name and name.endswith(LABELS) for name in datasets) or all(map(is_metadata, rows)):
        raise ArfdError(f"{said}, and is not a label. To store it as one, add --column class.")
    return (f"{said}, and not of names.",)
