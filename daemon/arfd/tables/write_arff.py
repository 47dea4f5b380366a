"""Write ARFF in the forms on which Weka, liac-arff and scipy agree."""

import re
from collections.abc import Sequence
from typing import Any, TextIO

from arfd.tables.table import Column, Table, iso_time, numbers

DATE_PATTERN = "yyyy-MM-dd'T'HH:mm:ss.SSSZ"

_PLAIN = re.compile(r"[A-Za-z0-9_.:+-]+")
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def write_arff(out: TextIO, table: Table, sparse: bool = False) -> None:
    out.writelines(f"% {comment}\n" for comment in table.comments)
    out.write(f"@RELATION {_quote(table.relation, chr(39))}\n\n")
    out.writelines(f"@ATTRIBUTE {_quote(c.name, chr(39))} {_type(c)}\n" for c in table.columns)
    out.write("\n@DATA\n")
    # Readers differ on what an omitted string is, so only numbers are ever omitted.
    omitted = ["0" if column.kind == "numeric" else None for column in table.columns]
    for row in table.rows(_spell):
        if sparse:
            kept = (f"{i} {value}" for i, value in enumerate(row) if value != omitted[i])
            out.write(f"{{{','.join(kept)}}}\n")
        else:
            out.write(",".join(row) + "\n")


def _quote(text: str, mark: str = '"') -> str:
    if _PLAIN.fullmatch(text):
        return text
    return mark + text.translate(str.maketrans(_ESCAPES | {mark: "\\" + mark})) + mark


def _type(column: Column) -> str:
    if column.kind == "nominal":
        return f"{{{','.join(map(_quote, column.values))}}}"
    return f'date "{DATE_PATTERN}"' if column.kind == "date" else column.kind


def _spell(column: Column, values: Sequence[Any]) -> list[str]:
    if column.kind == "numeric":
        return numbers(column, values, "?")
    if column.kind == "date":
        times = (iso_time(value, "milliseconds") for value in values)
        return [f"{time}+0000" if time else "?" for time in times]
    spelled = {value: "?" if value is None else _quote(value) for value in set(values)}
    return [spelled[value] for value in values]
