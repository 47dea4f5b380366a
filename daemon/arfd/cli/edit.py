"""`arfd edit`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.failures import Failures
from arfd.cli.options import Files, Meta, metadata
from arfd.errors import ArfdError, UsageError


def edit(
    files: Files,
    entry: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this entry. Repeatable. Default: all."),
    ] = None,
    meta: Meta = None,
    probe: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A probe's geometry, in probeinterface's JSON format."),
    ] = None,
    channel: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The range of channels that the probe was wired to."),
    ] = None,
) -> None:
    """Correct stored metadata, or add a probe's geometry. The old values go to the file's log."""
    from arfd.arf.isolate import isolated
    from arfd.arf.read.find import arf_files
    from arfd.offline.edit.geometry import ProbeEdit
    from arfd.offline.edit.run import EditRequest, edit_file, plan

    if (probe is None) != (channel is None):
        raise UsageError("--probe and --channel go together. Give both, or neither.")
    if not (meta or probe):
        raise UsageError("Say what to change: --meta KEY=VALUE, or --probe with --channel.")
    placing = ProbeEdit(probe, channel, entry or ()) if probe and channel is not None else None
    paths, request = arf_files(files), EditRequest(entry or (), metadata(meta), placing)
    planned = isolated(lambda _: plan(paths, request), paths[0])
    with Failures() as failures:
        for path in paths:
            try:
                print(*isolated(partial(edit_file, request, planned), path, changes=path), sep="\n")
            except (ArfdError, OSError) as error:
                failures.add(f"{path} was NOT changed: {error}")
