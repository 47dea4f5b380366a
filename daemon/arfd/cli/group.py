"""`arfd group`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from arfd.errors import ArfdError, missing_extra


def group(
    files: Annotated[list[Path], typer.Argument(help="ARF files of one bird, or folders of them.")],
    events: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Which events to sort. Default: the only detector's sounds, or else the labels.",
        ),
    ] = None,
    groups: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=2,
            max=200,
            help="How many groups: about twice the number of the bird's syllable types.",
        ),
    ] = 20,
) -> None:
    """Sort one bird's sounds into groups of similar ones, so that you can name them in the viewer.

    The groups are stored as events called CHANNEL_groups.
    """
    from arfd.arf.read.find import arf_files
    from arfd.offline.group import run
    from arfd.support.progress import progress_bar
    from arfd.support.text import aligned, count

    if find_spec("sklearn") is None:
        raise ArfdError(missing_extra("Grouping", "scikit-learn", "train"))
    paths = arf_files(files)
    with progress_bar() as progress:
        done = run.group(paths, events, groups, progress)
    sounds = count(sum(each.sounds for each in done.groups), "sound")
    typer.echo(f'Sorted {sounds} of "{done.events}" into {count(len(done.groups), "group")}.')
    rows = [[g.name, f"{g.sounds:,}", f"{1000 * g.median_s:.0f} ms"] for g in done.groups]
    typer.echo("\n".join(aligned([["group", "sounds", "median length"], *rows], texts=1)))
    for notice in done.notices:
        typer.echo(notice)
    typer.echo('To hear and name them: arfd view FILE..., and choose "Name by groups".')
