"""Read the table of confidences that the hierarchy decomposition pipeline writes.

It has a row for each example and a column for each class.
"""

from pathlib import Path

from arfd.errors import shown
from arfd.offline.labels.formats.column import cell, number_in, plain
from arfd.offline.labels.formats.grid import Grid, data_rows
from arfd.offline.labels.formats.header import CONFIDENCES
from arfd.offline.labels.formats.id_table import checked_id
from arfd.offline.labels.model import BadLine, LabelFile, Prediction
from arfd.support.text import count
from arfd.tables import hierarchy

_SURE = 0.5


def is_confidences(grid: Grid) -> bool:
    return len(grid.headings) > 1 and plain(grid.headings[0]) == CONFIDENCES


def read_confidences(path: Path, grid: Grid) -> LabelFile:
    """Read a table of confidences as predictions.

    Each row gets every leaf class that is more likely than not. If there is none, it gets the
    likeliest leaf class.
    """
    lowest = set(hierarchy.leaves(grid.headings[1:]))
    columns = {label: i for i, label in enumerate(grid.headings) if i and label in lowest}
    predictions, doubtful = [], 0
    for line, cells in data_rows(grid):
        sure = {label: number_in(cell(cells, index)) for label, index in columns.items()}
        for label, value in sure.items():
            if not 0 <= value <= 1.000001:
                raise BadLine(line, f"the confidence in {shown(label)} is not from 0 to 1.")
        chosen = [label for label, value in sure.items() if value > _SURE]
        if not chosen:
            best = max(sure.values())
            tied = [label for label, value in sure.items() if value == best]
            chosen = tied if best and len(tied) == 1 else []
            doubtful += len(chosen)
        row_id = checked_id(line, cells[0])
        predictions.append(Prediction(line, row_id, hierarchy.join(chosen), coded=True, whole=True))
    notice = (
        f"{count(doubtful, 'row')} had no confidence over {_SURE}, and got the likeliest class."
    )
    return LabelFile(path, [], predictions, (notice,) if doubtful else ())
