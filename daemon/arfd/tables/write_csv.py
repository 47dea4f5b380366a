"""Write CSV, with text guarded so that a spreadsheet never runs it as a formula."""

import csv
import re
from collections.abc import Sequence
from typing import Any, TextIO

from arfd.tables.table import Column, Table, iso_time, numbers

# Apostrophes count too, so that the guard can be removed again without ambiguity.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(out: TextIO, table: Table) -> None:
    writer = csv.writer(out)
    writer.writerow(guard(column.name) for column in table.columns)
    writer.writerows(table.rows(_spell))


def _spell(column: Column, values: Sequence[Any]) -> list[str]:
    if column.kind == "numeric":
        return numbers(column, values, "")
    if column.kind == "date":
        return [time and f"{time}Z" for time in (iso_time(v, "microseconds") for v in values)]
    return [guard(value or "") for value in values]
