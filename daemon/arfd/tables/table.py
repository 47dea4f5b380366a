"""The form in which a table is passed to the ARFF, HARFF and CSV writers."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

# Values by column name. Numbers are floats, NaN if missing, and so are dates (Unix seconds).
# Text is None if missing.
Block = Mapping[str, Sequence[Any]]
Kind = Literal["numeric", "nominal", "string", "date", "hierarchical", "relational"]
Form = Literal["arff", "harff", "csv"]

_FORMS: dict[str, Form] = {".arff": "arff", ".harff": "harff", ".harff.zip": "harff", ".csv": "csv"}


def form_of(path: Path) -> Form | None:
    return next((form for end, form in _FORMS.items() if path.name.lower().endswith(end)), None)


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind = "numeric"
    values: tuple[str, ...] = ()  # a nominal's choices, or a hierarchy's parent/child pairs
    digits: int = 6


@dataclass(frozen=True)
class Table:
    relation: str
    comments: Sequence[str]
    columns: Sequence[Column]
    blocks: Iterable[Block]

    def rows(
        self, spell: Callable[[Column, Sequence[Any]], Sequence[str]]
    ) -> Iterator[tuple[str, ...]]:
        """Yield every row as text. `spell` formats the values of one column."""
        for block in self.blocks:
            yield from zip(*(spell(c, block[c.name]) for c in self.columns), strict=True)


def numbers(column: Column, values: Sequence[float], missing: str) -> list[str]:
    form = f"%.{column.digits}g"
    # Adding zero turns -0 into 0.
    return [form % (value + 0.0) if math.isfinite(value) else missing for value in values]


def iso_time(seconds: float, timespec: str) -> str:
    """Return an ISO time in UTC with no zone, or "" if it is NaN or outside years 1 to 9999."""
    try:
        time = datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)
    except (OverflowError, ValueError):
        return ""
    return time.replace(tzinfo=None).isoformat(timespec=timespec)
