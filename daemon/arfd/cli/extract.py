"""`arfd extract`."""

from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Channels, Files, local
from arfd.errors import UsageError


def extract(
    files: Files,
    out: Annotated[
        Path,
        typer.Option(
            "-o", "--out", metavar="FOLDER", callback=local, help="The folder to write to."
        ),
    ],
    entry: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this entry. Repeatable. Default: all."),
    ] = None,
    channel: Channels = None,
    events: Annotated[
        str | None, typer.Option(metavar="NAME", help="Also write these events as Audacity labels.")
    ] = None,
    form: Annotated[
        str,
        typer.Option(
            "--format", metavar="wav|flac|dat", help="The kind of file. dat is for a spike sorter."
        ),
    ] = "wav",
) -> None:
    """Write an audio file for each entry and channel, or a binary file for a spike sorter."""
    from arfd.arf.isolate import isolated
    from arfd.arf.read.find import arf_files
    from arfd.offline.extract import run
    from arfd.offline.extract.request import ExtractRequest
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    if (form := form.lower().lstrip(".")) not in ("wav", "flac", "dat"):
        raise UsageError(f'--format is "{form}", but must be wav, flac or dat.')
    if events and form == "dat":
        raise UsageError("--events writes labels for audio, not for dat. Use `arfd export`.")
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out} is not a folder. -o names the folder that the files go in.")
    paths, request = arf_files(files), ExtractRequest(out, entry or (), channel or (), events, form)
    with progress_bar() as progress:
        done = isolated(lambda _, show: run.extract(paths, request, show), files[0], progress)
    for notice in done.notices:
        typer.echo(notice, err=True)
    labels = f" and {count(done.label_files, 'label file')}" if events else ""
    written = f"{out}: {count(len(done.files), f'{form.upper()} file')}{labels}"
    typer.echo("\n".join(map(str, done.files)) if form == "dat" else written)
    for path in done.kept:
        typer.echo(
            f"Kept {path}, which differs and may hold your edits. Move it away to get a new one.",
            err=True,
        )
    if done.kept:
        raise typer.Exit(1)
