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
        typer.Option(help="Such as extrac_raw. By default acoustic, or as the format says."),
    ] = None,
    meta: Meta = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN",
            help="The start: an ISO time, name or mtime. By default tags, then name, then mtime.",
        ),
    ] = None,
    time_format: Annotated[
        str | None,
        typer.Option(metavar="STRPTIME", help="The time in the names, such as %d%m%y_%H%M."),
    ] = None,
    zone: Annotated[
        str | None,
        typer.Option(help="Of times that state none, such as Europe/Berlin, UTC or +02:00."),
    ] = None,
    prefix: Annotated[str, typer.Option(help="Put before each entry's name.")] = "",
) -> None:
    """Add audio, EvTAF, Intan, Open Ephys, SpikeGLX or ABF files to an ARF file.

    A repeat adds only what is new.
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
                "No tag or name gave a time; --time or --time-format can"
            )
        elif origin == GIVEN and len(report.given_times) < entries:
            which = "they all" if len(report.given_times) == 1 else "some"
            line += f", so {which} start at once"
        lines.append(f"{line}.")
    if report.assumed_zone:
        times = count(report.assumed_zone, "time")
        lines.append(f"Took {times} with no zone to be in this computer's. --zone names another.")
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
