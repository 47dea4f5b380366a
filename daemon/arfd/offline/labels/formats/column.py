"""Find the column of a table that contains the labels, using both the headings and the cells."""

import math
import re
from collections.abc import Collection, Sequence

from arfd.errors import shown, suggest
from arfd.offline.labels.model import BadLine

LONGEST_HEADING = 100

# In order of preference.
PREDICTED = ("predicted", "predicted label", "predicted class", "classification", "prediction")
UNITS = (
    *("unit", "cluster", "unit id", "cluster id", "unit index", "spike cluster"),
    *("spike clusters", "neuron"),
)
_PLAINLY = ("label", "labels", "annotation", "annotations", "manual id")
NAMES = (
    *(*_PLAINLY, "name", "syllable", "class", "call type", "type", "species", "common name"),
    *("scientific name", "species code", "auto id", "text", "tag", "category", *UNITS),
)
# Columns that describe a selection and never name it.
_NOT_A_NAME = re.compile(
    r"^(selection|selec|view|channel|id|uuid|index|unnamed \d+|row|no|nr|x|tier|rec comment|)$"
    r"|^(begin|end|delta) |freq|\b(files?|path|score|confidence|probability|occupancy)\b"
)
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
MISSING = ("", "NA", "NaN", "nan")


def words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading[:LONGEST_HEADING])
    return re.findall(r"[^\W_]+", spaced.casefold())


def plain(heading: str) -> str:
    return " ".join(words(heading))


def cell(cells: Sequence[str], index: int | None) -> str:
    return cells[index] if index is not None and index < len(cells) else ""


def number_in(text: str) -> float:
    """Return a cell's number, which may have a decimal comma, or NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def named_column(line: int, headings: Sequence[str], wanted: str) -> int:
    """Return the index of the column that --column names."""
    found = [i for i, heading in enumerate(headings) if heading == wanted]
    found = found or [i for i, heading in enumerate(headings) if plain(heading) == plain(wanted)]
    if len(found) > 1:
        raise BadLine(line, f"two columns are headed {shown(wanted)}. Delete or rename one.")
    if not found:
        hint = suggest(wanted, headings) if headings else "It has no header: leave out --column."
        raise BadLine(line, f"no column is headed {shown(wanted)}. {hint}")
    return found[0]


def label_columns(
    line: int,
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    used: Collection[int | None],
    known: Sequence[str] = NAMES,
) -> list[int]:
    """Return the columns that could contain the labels, the likeliest first.

    The columns in `used` already have another meaning, and are skipped.
    """
    free = {i: plain(heading) for i, heading in enumerate(headings) if i not in used}

    def filled(index: int) -> list[str]:
        return [text for row in rows if (text := cell(row, index)) not in MISSING]

    counts = {i: len(filled(i)) for i, heading in free.items() if heading in known}
    plainly = (*PREDICTED, *_PLAINLY, "name", "syllable")  # these win even if partly filled
    found = sorted(
        (index for index in counts if counts[index]),
        key=lambda i: (
            0 if free[i] in plainly else 1 + len(rows) - counts[i],
            known.index(free[i]),
        ),
    )
    if found and [free[index] for index in found].count(free[found[0]]) > 1:
        raise BadLine(
            line, f"two columns are headed {shown(free[found[0]])}. Delete or rename one."
        )
    if found or any(free[index] in ("label", "labels") for index in counts):
        return found or list(counts)[:1]
    is_raven = "selection" in map(plain, headings)
    others = [
        index
        for index, heading in free.items()
        if not _NOT_A_NAME.search(heading)
        if not (is_raven and headings[index].endswith(")"))  # a measurement, with its unit
        if (values := filled(index)) and not _is_measured(values)
    ]
    if len(others) > 1:
        choices = " or ".join(shown(headings[index]) for index in others[:5])
        raise BadLine(line, f"the label may be {choices}. Choose with --column.")
    return others or list(counts)[:1]


def _is_measured(values: Sequence[str]) -> bool:
    """Return whether a column contains measurements: only numbers, with at least one fraction.

    Whole numbers alone may be the names of classes.
    """
    rest = [value for value in values if not _FRACTION.fullmatch(value)]
    return len(rest) < len(values) and all(value.lstrip("-").isdigit() for value in rest)


def column_notice(headings: Sequence[str], found: Sequence[int]) -> str:
    if not found:
        return "No column holds names, so the labels have none. --column chooses one."
    taken, *others = (shown(headings[index]) for index in found[:5])
    rest = f" --column chooses another: {', '.join(others)}." if others else ""
    return f"The labels are from the column {taken}.{rest}"
