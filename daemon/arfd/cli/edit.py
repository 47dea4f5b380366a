"""`arfd edit`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Files


def edit(
    files: Files,
    probe: Annotated[Path, typer.Option(metavar="FILE", help="A probe in probeinterface's JSON.")],
    channel: Annotated[
        str, typer.Option(metavar="NAME", help="The group of channels that it was wired to.")
    ],
    entry: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. Default: all.")
    ] = None,
) -> None:
    """Add a probe's geometry to stored channels, and log any that it replaces."""
    from arfd.arf.isolate import isolated
    from arfd.arf.read.find import arf_files
    from arfd.offline.edit import ProbeEdit, plan, store_geometry

    paths, request = arf_files(files), ProbeEdit(probe, channel, entry or ())
    changed, contacts = isolated(lambda _: plan(paths, request), paths[0])
    for path in paths:
        if path in changed:
            print(isolated(partial(store_geometry, request, contacts), path, changes=path))
        else:
            print(f'{path}: left as it is, since no chosen entry has "{channel}".')
