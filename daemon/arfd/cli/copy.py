"""`arfd copy`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.errors import ArfdError, UsageError


def copy(
    files: Annotated[list[Path], typer.Argument(help="ARF files, or folders of them.")],
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="FOLDER", help="Where the copies go.")
    ],
) -> None:
    """Back up ARF files, also while they are recorded. A repeat copies only what is new."""
    from arfd.arf.errors import CLOSE_IT
    from arfd.arf.isolate import isolated
    from arfd.arf.verify.copy import copy_file
    from arfd.support.text import count

    failed = False
    for target, source in _targets(files, out).items():
        try:
            copied = isolated(partial(copy_file, target=target), source, changes=target)
        except ArfdError as error:
            typer.echo(error, err=True)
            failed = True
            continue
        new = count(copied.new, "new entry", "new entries")
        typer.echo(f"{target}: {new}, {copied.updated:,} updated, {copied.unchanged:,} unchanged")
        for name in copied.open_entries:
            typer.echo(f'Left out the open entry "{name}". {CLOSE_IT}')
        for line in copied.failures:
            typer.echo(line, err=True)
            failed = True
    if failed:
        raise typer.Exit(1)


def _targets(paths: list[Path], folder: Path) -> dict[Path, Path]:
    """Each copy's source. What lies below a folder that was named keeps its place below it."""
    from arfd.arf.read.find import arf_files

    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. -o names the folder that the copies go in.")
    targets: dict[Path, Path] = {}
    named, backup = set(paths), folder.resolve()
    # One file that is missing must not keep the others from their backup.
    for file in arf_files(paths, missing_ok=True):
        top = next((above for above in file.parents if above in named), file.parent)
        if top.resolve() in backup.parents and file.resolve().is_relative_to(backup):
            continue  # an earlier copy, where the backup lies within its source
        target = folder / file.relative_to(top)
        if (first := targets.setdefault(target, file)) != file:
            raise UsageError(f"{first} and {file} have one name. Copy them to different folders.")
        if target.exists() and file.exists() and target.samefile(file):
            raise UsageError(f"{file} would be copied onto itself. Choose another folder.")
    if not targets:
        raise UsageError(f"There are no .arf files but the copies in {folder}.")
    return targets
