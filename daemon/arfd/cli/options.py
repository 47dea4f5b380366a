"""Options that several commands share."""

from typing import Annotated

import typer

from arfd.arf.model.spec import check_metadata
from arfd.errors import UsageError

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Channels = Annotated[
    list[str] | None, typer.Option("--channel", metavar="NAME", help="Repeatable. Default: all.")
]
Meta = Annotated[
    list[str] | None,
    typer.Option("--meta", metavar="KEY=VALUE", help="Metadata, such as animal=bu38. Repeatable."),
]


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
