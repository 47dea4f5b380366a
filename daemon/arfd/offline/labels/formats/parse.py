"""Recognise the format of a label file, and read it."""

import gzip
import zlib
from pathlib import Path

from arfd.errors import UsageError
from arfd.offline.labels.formats.confidences import is_confidences, read_confidences
from arfd.offline.labels.formats.foreign import HEAD_BYTES, refuse_binary, refuse_other_text
from arfd.offline.labels.formats.grid import read_grid
from arfd.offline.labels.formats.header import Ids
from arfd.offline.labels.formats.id_table import MetadataOf, read_ids, read_learners
from arfd.offline.labels.formats.notmat import read_notmat
from arfd.offline.labels.formats.textgrid import is_textgrid, read_textgrid
from arfd.offline.labels.formats.time_table import read_times
from arfd.offline.labels.formats.trials import TrialTable, read_trials
from arfd.offline.labels.model import BadLine, LabelFile
from arfd.support.text import decode_text
from arfd.tables.table import form_of

MAX_BYTES = 256 << 20


def read_labels(
    path: Path, column: str | None = None, metadata_of: MetadataOf = lambda _: {}
) -> LabelFile:
    """Read a label file in any supported format.

    `column` is the heading or tier that contains the labels. "" means that the labels have no
    names.
    """
    try:
        if form_of(path) in ("arff", "harff"):
            return read_learners(path, column, metadata_of)
        if path.suffix.lower() == ".mat":
            return read_notmat(path, column)
        if is_textgrid(text := _text(path)):
            return read_textgrid(path, text, column)
        grid = read_grid(text, column)
        if grid is None:
            return LabelFile(path, is_blank=True)
        if not isinstance(grid.meaning, Ids):
            return read_times(path, grid, grid.meaning, column)
        if column is None and is_confidences(grid):
            return read_confidences(path, grid)
        return read_ids(path, grid, grid.meaning, column, metadata_of)
    except BadLine as fault:
        raise fault.at(path) from None


def read_trial_table(path: Path, column: str | None) -> TrialTable:
    try:
        return read_trials(path, _text(path), column)
    except BadLine as fault:
        raise fault.at(path) from None


def _text(path: Path) -> str:
    text = decode_text(_bytes(path)).removesuffix("\x1a")  # DOS's end-of-file character
    refuse_other_text(path, text)
    return text


def _bytes(path: Path) -> bytes:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            refuse_binary(path, head := file.read(HEAD_BYTES))
            data = head + file.read(MAX_BYTES + 1 - len(head))
    except (OSError, EOFError, zlib.error) as error:
        raise UsageError(
            f"Cannot read {path}: {getattr(error, 'strerror', '') or error}."
        ) from None
    if len(data) > MAX_BYTES:
        raise UsageError(f"{path} holds more than {MAX_BYTES:,} bytes. Split it.")
    return data
