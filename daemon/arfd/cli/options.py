"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from arfd.arf.model.spec import check_metadata
from arfd.errors import UsageError
from arfd.support.mounts import remote_fault

Files = Annotated[list[Path], typer.Argument(help="ARF files, or folders of them.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Channels = Annotated[
    list[str] | None,
    typer.Option("--channel", metavar="NAME", help="Only this channel. Repeatable. Default: all."),
]
Meta = Annotated[
    list[str] | None,
    typer.Option("--meta", metavar="KEY=VALUE", help="Metadata, such as animal=bu38. Repeatable."),
]


def local(path: Path | None) -> Path | None:
    """Refuse an output such as server:/srv/song, which would become a folder on this computer."""
    if fault := path and remote_fault(path):
        raise UsageError(fault)
    return path


def key_values(option: str, pairs: list[str] | None) -> dict[str, str]:
    values = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f'{option} takes KEY=VALUE, not "{pair}".')
        values[key.strip()] = value
    return values


def metadata(pairs: list[str] | None) -> dict[str, str]:
    values = key_values("--meta", pairs)
    check_metadata(values)
    return values
