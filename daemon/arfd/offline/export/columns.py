"""Define the columns of the exported table, and fill them from batches of rows."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from arfd.errors import ArfdError, UsageError
from arfd.offline.export.per import Per
from arfd.offline.export.plan import RowBatch
from arfd.offline.export.request import ExportRequest
from arfd.tables import hierarchy
from arfd.tables.check import open_table
from arfd.tables.lines import GiveUp, Problems
from arfd.tables.read_harff import CLASS, MIN_PAIRS
from arfd.tables.table import Block, Column
from arfd.tables.write_arff import DATE_PATTERN

Fill = Callable[[RowBatch], Sequence[Any]]

QUALITY = "quality"
MAX_CHOICES = 1000  # context with more different values than this is not nominal
MAX_CLASSES = 100_000
_PLACES = ("file", "entry", "events", "channel", "unit")


@dataclass
class SeenValues:
    """The values seen in the rows, which the table's header must declare."""

    classes: set[tuple[str | None, ...]] = field(default_factory=set)
    place: dict[str, set[str]] = field(default_factory=dict)
    metadata: dict[str, set[str]] = field(default_factory=dict)
    texts: dict[str, set[str]] = field(default_factory=dict)
    numbers: set[str] = field(default_factory=set)
    has_stops: bool = False

    def add(self, batch: RowBatch) -> None:
        self.classes.update(batch.classes, *batch.more_classes.values())
        if len(self.classes) > MAX_CLASSES:
            raise UsageError(f"There are over {MAX_CLASSES:,} classes. Choose other --classes.")
        self.has_stops |= batch.stops is not None
        for known, values in ((self.place, batch.place), (self.metadata, batch.metadata)):
            for key, value in values.items():
                if value and len(known.setdefault(key, set())) <= MAX_CHOICES:
                    known[key].add(value)
        self.numbers.update(batch.numbers)
        for key, column in batch.texts.items():
            if len(self.texts.setdefault(key, set())) <= MAX_CHOICES:
                self.texts[key].update(filter(None, column))


@dataclass(frozen=True)
class Baseline:
    path: Path
    relation: str
    columns: Sequence[Column]


def read_baseline(path: Path) -> Baseline:
    problems = Problems()
    try:
        reader = open_table(path, problems)
    except GiveUp:
        raise UsageError(f"{path} is not a usable baseline: {problems.found[0]}.") from None
    return Baseline(path, reader.relation or "", reader.columns)


class TableColumns:
    def __init__(
        self,
        request: ExportRequest,
        features: Sequence[str],
        classes: Sequence[str],
        seen: SeenValues,
    ) -> None:
        self._harff = request.form == "harff"
        self._fills: dict[str, Fill] = {}
        self._features: dict[str, str] = {}  # by column
        self._taken = {"id", "class"}
        self.columns: list[Column] = []
        names = [self._claim(name) for name in features]
        if self._harff or request.has_context or request.like:
            self._fills["id"] = lambda batch: batch.ids
            self.columns.append(Column("id", "string"))
        if request.has_context or request.like:
            self._add_context(request, classes, seen)
        elif request.per is Per.STIMULUS:  # a response means little without its channel and unit
            self._add_places([key for key in ("channel", "unit") if key not in classes], seen)
            if QUALITY in seen.texts and QUALITY not in classes:
                self._add_texts(QUALITY, seen.texts[QUALITY], partial(_own_texts, QUALITY))
        self.columns += map(Column, names)
        self._features = dict(zip(names, features, strict=True))
        if not request.like:
            self._add_class(classes, seen)

    def _claim(self, name: str) -> str:
        """Reserve and return a column name that is legal and, ignoring letter case, unique."""
        name = re.sub(r"[^A-Za-z0-9_.-]" if self._harff else r"[\x00-\x1f'\"\\]", "_", name)
        if not name[:1].isalpha() or (self._harff and name.lower().startswith(("class", "xx"))):
            name = f"meta_{name}"
        while name.lower() in self._taken:
            name = f"meta_{name}"
        self._taken.add(name.lower())
        return name

    def _add(self, column: Column, fill: Fill) -> None:
        column = dataclasses.replace(column, name=self._claim(column.name))
        self.columns.append(column)
        self._fills[column.name] = fill

    def _add_context(
        self, request: ExportRequest, classes: Sequence[str], seen: SeenValues
    ) -> None:
        is_csv = request.form == "csv"
        # To a learner, a column that the class is made of would give the answer away.
        hidden = () if is_csv else (*classes, *(["label"] if request.per is Per.ENTRY else ()))
        self._add_places([key for key in _PLACES if key not in hidden], seen)
        time = Column("time", digits=16) if self._harff else Column("time", "date", (DATE_PATTERN,))
        self._add(time, lambda batch: batch.times.tolist())
        if request.per is not Per.ENTRY:
            self._add(Column("start", digits=12), lambda batch: batch.starts.tolist())
        if seen.has_stops:
            self._add(Column("stop", digits=12), lambda batch: np.asarray(batch.stops).tolist())
        is_feedback = "pitch_low" in self._taken  # its columns have the names of its fields
        if is_csv and (is_feedback or tuple(classes) != ("name",)):
            self._add(Column("name", "string"), lambda batch: batch.names)
        self._taken.add("name")
        if is_feedback:
            self._add_own(seen, hidden, is_csv)
        for key in sorted({*seen.metadata, *(["animal"] if is_csv else ())} - {*hidden}):
            values = seen.metadata.get(key, set())
            self._add_text(key, values, lambda batch, key=key: batch.metadata.get(key))
        if not is_feedback:  # after the metadata, whose columns keep their names
            self._add_own(seen, hidden, is_csv)

    def _add_own(self, seen: SeenValues, hidden: Sequence[str], is_csv: bool) -> None:
        """Add the context columns whose values differ from row to row."""
        for key, values in seen.texts.items():
            if key not in hidden and (values or is_csv):
                self._add_texts(key, values, partial(_own_texts, key))
        for key in sorted(seen.numbers - {*hidden}):
            self._add(Column(key, digits=15), partial(_own_numbers, key))

    def _add_places(self, keys: Sequence[str], seen: SeenValues) -> None:
        for key in keys:
            if key in seen.place:
                self._add_text(key, seen.place[key], lambda batch, key=key: batch.place[key])

    def _add_text(self, name: str, values: set[str], get: Callable[..., str | None]) -> None:
        self._add_texts(name, values, lambda batch: [get(batch)] * len(batch.ids))

    def _add_texts(self, name: str, values: set[str], get: Fill) -> None:
        spell = hierarchy.encode_value if self._harff else str

        def fill(batch: RowBatch) -> list[str | None]:
            texts = get(batch)
            spelled = {text: spell(text) for text in set(texts) if text}
            return list(map(spelled.get, texts))

        if len(values) <= MAX_CHOICES:
            self._add(Column(name, "nominal", tuple(sorted(map(spell, values)))), fill)
        elif not self._harff:
            self._add(Column(name, "string"), fill)

    def _add_class(self, classes: Sequence[str], seen: SeenValues) -> None:
        paths = {path: [v for v in path if v is not None] for path in seen.classes if all(path)}
        fields = ",".join(classes)
        if not paths:
            raise ArfdError(f"No row has all of {fields}. Choose other --classes.")
        if self._harff:
            taken = {CLASS, *(column.name for column in self.columns)}
            labels = {key: hierarchy.encode(path, taken) for key, path in paths.items()}
            column = Column(CLASS, "hierarchical", hierarchy.pairs(labels.values()))
            if len(column.values) < MIN_PAIRS:
                raise ArfdError(
                    f"HARFF needs {MIN_PAIRS} parent/child pairs, but {fields} gives only "
                    f"{', '.join(column.values)}. Name the events with `arfd label`, add files or "
                    "--classes fields, or write .arff."
                )
            self.columns.append(column)
            self._fills[CLASS] = lambda batch: [
                hierarchy.join(labels[path] for path in (first, *batch.more_classes.get(key, ())))
                for key, first in zip(batch.ids, batch.classes, strict=True)
            ]
            return
        labels = {k: p[0] if len(p) == 1 else hierarchy.encode(p) for k, p in paths.items()}
        column = Column("class", "nominal", tuple(sorted(labels.values())))
        self.columns.append(column)
        self._fills[column.name] = lambda batch: [labels.get(path) for path in batch.classes]

    def imitate(self, baseline: Baseline, optional: tuple[str, ...]) -> list[str]:
        """Switch to the baseline's columns, leave the class unknown, and return the empty columns.

        A baseline column that this export lacks is left empty if it is metadata, or if it is
        numeric and its name ends in one of `optional`. Any other mismatch raises UsageError.
        """
        ours = {column.name: column for column in self.columns}
        *columns, last = baseline.columns
        if self._harff:
            self._fills[columns[0].name] = self._fills["id"]
            ours[columns[0].name] = ours["id"]
        empty = []
        for column in columns:
            own = ours.get(column.name)
            texts = {column.kind, own.kind if own else "string"} <= {"nominal", "string"}
            spare = column.kind == "numeric" and column.name.endswith(optional)
            if own is None and (texts or spare):
                empty.append(column.name)
                self._fills[column.name] = _constant(None if texts else np.nan)
            elif own is None or not (
                texts or (own.kind, own.values) == (column.kind, column.values)
            ):
                raise _unlike(baseline, column)
            elif column.kind == "nominal":
                self._fills[column.name] = _within(self._fills[column.name], column.values)
        if not any(column.name in self._features for column in columns):
            raise _unlike(baseline, (columns or [last])[-1])
        self.columns = [
            dataclasses.replace(column, digits=ours.get(column.name, column).digits)
            for column in baseline.columns
        ]
        self._features.pop(last.name, None)
        unknown = None if last.kind in ("nominal", "string") else np.nan
        self._fills[last.name] = _constant(hierarchy.ROOT if self._harff else unknown)
        return empty

    def block(self, batch: RowBatch) -> Block:
        values = dict(zip(batch.features, batch.values.T.tolist(), strict=True))
        missing = [np.nan] * len(batch.ids)
        block = {column: values.get(name, missing) for column, name in self._features.items()}
        return block | {column: fill(batch) for column, fill in self._fills.items()}


def _unlike(baseline: Baseline, column: Column) -> UsageError:
    return UsageError(
        f'{baseline.path} has the attribute "{column.name}", which this export does not have. Use '
        "the same --events, --per and bins as for the baseline."
    )


def _own_texts(key: str, batch: RowBatch) -> list[str]:
    return batch.texts.get(key) or [""] * len(batch.ids)


def _own_numbers(key: str, batch: RowBatch) -> list[float]:
    return batch.numbers.get(key) or [np.nan] * len(batch.ids)


def _constant(value: object) -> Fill:
    return lambda batch: [value] * len(batch.ids)


def _within(fill: Fill, choices: Iterable[str]) -> Fill:
    allowed = frozenset(choices)
    return lambda batch: [value if value in allowed else None for value in fill(batch)]
