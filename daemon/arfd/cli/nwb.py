"""`arfd export`, when it writes NWB."""

from pathlib import Path

import typer

from arfd.cli.options import metadata
from arfd.errors import UsageError


def export_as_nwb(
    context: typer.Context, files: list[Path], out: Path, meta: list[str] | None
) -> None:
    from arfd.arf.read.find import arf_files
    from arfd.offline.nwb.run import export_nwb
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    refused = [
        option.opts[-1]
        for option in context.command.params
        if option.name not in ("files", "out", "meta")
        and (source := context.get_parameter_source(str(option.name)))
        and source.name == "COMMANDLINE"
    ]
    if refused:
        raise UsageError(f"NWB takes the whole recording. Leave out {', '.join(refused)}.")
    with progress_bar() as progress:
        done = export_nwb(arf_files(files), out, metadata(meta), progress)
    for notice in done.notices:
        typer.echo(notice, err=True)
    parts = [count(done.entries, "entry", "entries"), count(done.series, "series", "series")]
    parts += [count(done.units, "unit")] if done.units else []
    tables = ", ".join(done.tables[:10]) + ", ..." * (len(done.tables) > 10)
    typer.echo(f"{out}: {', '.join(parts)}; tables: {tables}")
