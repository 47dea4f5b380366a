"""`arfd label`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.errors import UsageError


class LabelKind(StrEnum):
    LABELS = "labels"
    TRIALS = "trials"


def label(
    file: Annotated[Path, typer.Argument(help="An ARF file, or a folder of day files.")],
    labels: Annotated[
        list[Path],
        typer.Argument(
            help="Label files from Audacity, Raven, Praat and others, tables, or a spike "
            "sorter's folder."
        ),
    ],
    entry: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The entry to label. Default: the one that the label file is named after.",
        ),
    ] = None,
    channel: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The channel on which the times were counted."),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(
            metavar="HEADING", help="The column, or Praat tier, that contains the labels."
        ),
    ] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite existing labels.")] = False,
    kind: Annotated[
        LabelKind,
        typer.Option(
            "--as",
            case_sensitive=False,
            help="Use trials to store a table of trials with all its columns.",
        ),
    ] = LabelKind.LABELS,
) -> None:
    """Add labels, sorted units, trials or a classifier's predictions to an ARF file."""
    from arfd.arf.isolate import isolated
    from arfd.offline.labels.apply import LabelRequest, apply_labels
    from arfd.offline.labels.match.files import by_arf_file
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    if file.suffix.lower() != ".arf" and labels[-1].suffix.lower() == ".arf":
        raise UsageError(f"The ARF file comes first: arfd label {labels[-1]} {file}")
    with progress_bar() as progress:
        files = by_arf_file(file, labels, progress) if file.is_dir() else {file: labels}
    for path, own in files.items():
        request = LabelRequest(own, entry, channel, column, replace, kind is LabelKind.TRIALS)
        with progress_bar() as progress:
            stored = isolated(partial(apply_labels, request), path, progress, changes=path)
        entries = count(stored.entries, "entry", "entries")
        typer.echo(f"{path}: stored {count(stored.labels, kind.removesuffix('s'))} in {entries}")
        for notice in stored.notices:
            typer.echo(notice)
