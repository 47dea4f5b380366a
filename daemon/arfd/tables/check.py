"""Validate an ARFF or HARFF file."""

from contextlib import suppress
from pathlib import Path

from arfd.errors import shown
from arfd.support.progress import Progress, unshown
from arfd.tables.lines import GiveUp, Problems, read_lines
from arfd.tables.read_arff import ArffReader
from arfd.tables.read_harff import HarffReader


def open_table(
    path: Path, problems: Problems, progress: Progress = unshown
) -> ArffReader | HarffReader:
    """Return a reader for a table whose last column is its class.

    Raise GiveUp if the header is invalid.
    """
    reader = _reader(path, problems, progress)
    if (last := reader.columns[-1]).kind == "relational":
        problems.found.append(
            f"its last attribute, {shown(last.name)}, is relational, so it cannot be the class"
        )
        raise GiveUp
    return reader


def _reader(path: Path, problems: Problems, progress: Progress) -> ArffReader | HarffReader:
    """Return the reader that the file's name calls for, with the header already read."""
    reader = ArffReader if path.name.lower().endswith(".arff") else HarffReader
    return reader(read_lines(path, problems, progress), problems)


def check_table(path: Path, progress: Progress = unshown) -> tuple[list[str], str]:
    """Return a table's problems, each with its line number, and a summary of what was read."""
    problems = Problems()
    if path.name.lower().endswith(".zip") and not path.name.endswith(".harff.zip"):
        problems.found.append("the pipeline opens a zip only if its name ends in .harff.zip")
    with suppress(GiveUp):
        return problems.found, _summary(_reader(path, problems, progress))
    return problems.found, "not read to the end"


def _summary(reader: ArffReader | HarffReader) -> str:
    rows, missing, weight = 0, 0, 0.0
    for row in reader.rows():
        rows += 1
        missing += list(row.values.values()).count(None)
        weight += row.weight
    summary = (
        f"relation {shown(reader.relation or '')}, {len(reader.columns)} attributes, "
        f"{rows} {'row' if rows == 1 else 'rows'}, {missing} missing"
    )
    if isinstance(reader, HarffReader):
        summary += f", {len(reader.columns[-1].values)} parent/child pairs"
        summary += "" if reader.labelled else ", unlabelled"
        traps = ", and ".join(reader.traps())
        return f"{summary}. But the pipeline's learner can fail on {traps}" if traps else summary
    if reader.weights:
        summary += f", {len(reader.weights)} of the attributes weighted"
    return summary if weight == rows else f"{summary}, total weight {weight:g}"
