"""Write HARFF.

The caller must have made names, nominal values and labels legal, since quoting does not help.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TextIO

from arfd.tables.table import Column, Table, numbers


def write_harff(out: TextIO, table: Table) -> None:
    out.writelines(f"% {comment}\n" for comment in table.comments)
    relation = f'"{table.relation}"' if " " in table.relation else table.relation
    out.write(f"@RELATION {relation}\n")
    out.writelines(f"@ATTRIBUTE {column.name} {_type(column)}\n" for column in table.columns)
    out.write("@DATA\n")
    out.writelines(",".join(row) + "\n" for row in table.rows(_spell))


def _type(column: Column) -> str:
    if column.kind == "hierarchical":
        return f"HIERARCHICAL {','.join(column.values)}"
    return f"{{{','.join(column.values)}}}" if column.kind == "nominal" else column.kind


def _spell(column: Column, values: Sequence[Any]) -> list[str]:
    if column.kind == "numeric":
        # The pipeline refuses an exponent.
        return [f"{Decimal(n):f}" if "e" in n else n for n in numbers(column, values, "?")]
    return ["?" if value is None else value for value in values]
