"""`arfd export`."""

from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Files, Meta, metadata
from arfd.cli.responses import (
    BinWidth,
    Stimuli,
    WindowText,
    need_per_stimulus,
    parse_classes,
    parse_window,
)
from arfd.errors import ArfdError, UsageError
from arfd.offline.export.per import Per


def export(
    command: typer.Context,
    files: Files,
    out: Annotated[
        Path,
        typer.Option(
            "-o", "--out", help="The file to write: .arff, .harff, .harff.zip, .csv or .nwb."
        ),
    ],
    events: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Which events to export. Default: the labels, or else the only detector's events.",
        ),
    ] = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="The channel to measure.")
    ] = None,
    per: Annotated[
        Per, typer.Option(case_sensitive=False, help="Write one row for each of these.")
    ] = Per.EVENT,
    window: WindowText = None,
    bin_s: BinWidth = None,
    stimuli: Stimuli = None,
    without_stimuli: Annotated[
        bool, typer.Option("--without-stimuli", help="Leave out sounds that overlap a stimulus.")
    ] = False,
    classes: Annotated[
        str | None,
        typer.Option(
            metavar="FIELD,...",
            help="The metadata keys and event fields that make up the class. Default: name, or "
            "animal,name in HARFF.",
        ),
    ] = None,
    context: Annotated[
        bool, typer.Option("--context", help="Add columns for the ID, the date and the metadata.")
    ] = False,
    sparse: Annotated[bool, typer.Option("--sparse", help="Write sparse ARFF.")] = False,
    like: Annotated[
        Path | None,
        typer.Option(
            metavar="BASELINE",
            help="Write unlabelled rows with the same header as this table, for a classifier.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Use N processes. Default: one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Compute the features on this Dask cluster."),
    ] = None,
    meta: Meta = None,
) -> None:
    """Write a table of features or responses, or a whole recording as an NWB file.

    A table has a row for each event, entry or stimulus presentation. The ending of --out chooses
    the format.
    """
    if out.suffix.lower() == ".nwb":
        return _export_as_nwb(command, files, out, meta)
    if meta:
        raise UsageError("--meta is for NWB. Leave it out, or write .nwb.")
    from arfd.arf.read.find import arf_files
    from arfd.offline.export import run
    from arfd.offline.export.request import ExportRequest
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    if per is not Per.STIMULUS:
        need_per_stimulus({"--window": window, "--bin": bin_s, "--stimuli": stimuli})
    skipped: list[ArfdError] = []
    request = ExportRequest(
        arf_files(files, skipped.append, missing_ok=True),
        out,
        events=events,
        channel=channel,
        per=per,
        window=parse_window(window),
        bin_s=bin_s,
        stimuli=stimuli,
        without_stimuli=without_stimuli,
        classes=None if classes is None else parse_classes(classes),
        context=context,
        sparse=sparse,
        like=like,
        jobs=jobs,
        scheduler=scheduler,
    )
    with progress_bar() as progress:
        report = run.export(request, progress, skipped)
    typer.echo(f"{out}: {count(report.rows, 'row')}, {count(report.columns, 'column')}")
    for line in (*report.omissions(), *report.notices):
        typer.echo(line)
    for line in report.failures:
        typer.echo(line, err=True)
    if report.failures:
        raise typer.Exit(1)


def _export_as_nwb(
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
