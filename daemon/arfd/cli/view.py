"""`arfd view`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from arfd.errors import ArfdError, missing_extra


def view(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="ARF files or folders.")],
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="On 127.0.0.1; 0 is any free one.")
    ] = 8751,
) -> None:
    """Serve a web page to browse, hear and label recordings."""
    try:
        from arfd.offline.view.server import serve
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        raise ArfdError(missing_extra("The viewer", missing, "monitor")) from None
    with suppress(KeyboardInterrupt):
        serve(paths, port)
