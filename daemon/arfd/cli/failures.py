"""Continue with the other files when one fails, and exit with an error at the end."""

import sys
from typing import Self

import typer

from arfd.errors import ArfdError


class Failures:
    """Prints each failure at once. Leaving the context exits with an error if there was any."""

    def __init__(self) -> None:
        self.happened = False

    def add(self, failure: ArfdError | str) -> None:
        print(failure, file=sys.stderr)
        self.happened = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.happened and kind is None:
            raise typer.Exit(1)
