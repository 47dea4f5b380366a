"""`arfd import`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Meta, local, metadata
from arfd.errors import ArfdError

_MOST_NOTICES = 50


def import_(
    sources: Annotated[list[Path], typer.Argument(metavar="SOURCE...", help="Files or folders.")],
    out: Annotated[
        Path,
        typer.Option(
            "-o",
            "--out",
            callback=local,
            help="The ARF file to make or add to, or a pattern such as 'data/{animal}/{date}.arf'.",
        ),
    ],
    datatype: Annotated[
        str | None,
        typer.Option(
            help="The kind of signal, such as extrac_raw. Default: what the format says, or "
            "acoustic."
        ),
    ] = None,
    meta: Meta = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN",
            help="When each recording began: an ISO time, 'name' to read it from the file's "
            "name, or 'mtime' for the file's last change. Default: the file's tags, else "
            "its name, else mtime.",
        ),
    ] = None,
    time_format: Annotated[
        str | None,
        typer.Option(
            metavar="STRPTIME", help="How the file names write the time, such as %d%m%y_%H%M."
        ),
    ] = None,
    zone: Annotated[
        str | None,
        typer.Option(
            help="The time zone of times that state none, such as Europe/Berlin, UTC or +02:00."
        ),
    ] = None,
    prefix: Annotated[str, typer.Option(help="Text to put before each entry's name.")] = "",
) -> None:
    """Add audio, EvTAF, Intan, Open Ephys, SpikeGLX or ABF files to an ARF file.

    Run it again to add only what is new.
    """
    from arfd.arf.isolate import isolated
    from arfd.arf.model.spec import LOG, sampled_datatype
    from arfd.offline.importing.request import ImportRequest
    from arfd.offline.importing.run import import_sources
    from arfd.offline.importing.times import GIVEN, MTIME, TimeRule
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    rule = TimeRule(time, time_format, zone)
    code = None if datatype is None else sampled_datatype(datatype)
    request = ImportRequest(sources, code, metadata(meta), rule, prefix)
    with progress_bar() as progress:
        report = isolated(partial(import_sources, request), out, progress)

    lines = report.notices[:_MOST_NOTICES]
    if (more := len(report.notices) - len(lines)) > 0:
        lines.append(f'And {count(more, "more notice")}. All are in "{LOG}" in {out}.')
    lines += report.left_out
    for origin, entries in report.origins.items():
        line = f"Dated {count(entries, 'entry', 'entries')} by {origin}"
        if origin == MTIME and time is None:
            line = (
                f"Warning: {line.lower()}, the file's last change, which copying can alter. "
                "No tag or name gave a time. Give one with --time or --time-format"
            )
        elif origin == GIVEN and len(report.given_times) < entries:
            which = "they all" if len(report.given_times) == 1 else "some"
            line += f", so {which} start at the same time"
        lines.append(f"{line}.")
    if report.assumed_zone:
        times = count(report.assumed_zone, "time")
        lines.append(
            f"Took {times} with no zone as this computer's local time. --zone changes that."
        )
    elif "{date}" in str(out) and zone is None and report.added:
        lines.append("A day ends at this computer's midnight. --zone names another zone.")
    for line in lines:
        typer.echo(line, err=True)
    for path in sorted({*report.added, *report.present}):
        present = f", {report.present[path]:,} already there" if report.present[path] else ""
        print(f"{path}: added {count(report.added[path], 'entry', 'entries')}{present}")
    if report.failure:
        raise ArfdError(report.failure)
    if report.unreadable:
        raise typer.Exit(1)
