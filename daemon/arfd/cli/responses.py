"""The options of `--per stimulus`, which `arfd export` and `arfd plot` share."""

from collections.abc import Mapping
from typing import Annotated

import typer

from arfd.errors import UsageError

WindowText = Annotated[
    str | None,
    typer.Option(
        "--window",
        metavar="FROM,TO",
        help="With --per stimulus: the time to cover, in seconds from the onset. Default: "
        "the longest stimulus and a margin.",
    ),
]
BinWidth = Annotated[
    float | None,
    typer.Option(
        "--bin",
        metavar="S",
        help="With --per stimulus: the width of a bin in seconds. Default: a width that "
        "gives up to 40 bins.",
    ),
]
Stimuli = Annotated[
    str | None,
    typer.Option(
        "--stimuli",
        metavar="NAME",
        help="With --per stimulus: other events to align on, such as marks.",
    ),
]


def parse_window(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        start, stop = map(float, text.replace("\u2212", "-").strip(" []()").split(","))
    except ValueError:
        raise UsageError(
            f'--window is "{text}", but takes two times in seconds, as in -0.1,0.5.'
        ) from None
    return start, stop


def parse_classes(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def need_per_stimulus(options: Mapping[str, object]) -> None:
    for option, value in options.items():
        if value is not None:
            raise UsageError(f"{option} goes with --per stimulus. Add that, or leave it out.")
