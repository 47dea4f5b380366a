"""`arfd view`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from arfd.errors import ArfdError, missing_extra


def view(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="ARF files or folders.")],
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on this computer. 0 picks a free one.")
    ] = 8751,
) -> None:
    """Browse, hear and label recordings in a web page.

    This prints the page's address, and serves it until Ctrl-C.
    """
    try:
        from arfd.offline.view.server import serve
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        raise ArfdError(missing_extra("The viewer", missing, "monitor")) from None
    with suppress(KeyboardInterrupt):
        serve(paths, port)
