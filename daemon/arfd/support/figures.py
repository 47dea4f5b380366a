"""Code that all plots share: loading the optional matplotlib, its style, and saving the PNG."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from arfd.errors import ArfdError, UsageError, missing_extra
from arfd.support.files import replacing

COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00")
# Names come from users, so a dollar sign must not start a formula.
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 9}


def check_png(out: Path, recording: Path) -> None:
    if out.suffix.lower() != ".png":
        raise UsageError(f"{out} must end in .png.")
    if out.exists() and recording.exists() and out.samefile(recording):
        raise UsageError(f"{out} is the recording itself. Choose another name.")


@contextmanager
def png_figure(out: Path) -> Iterator[Any]:
    """Yield a figure to draw on, and then save it to `out`."""
    try:
        import matplotlib.style
        from matplotlib.figure import Figure
    except ImportError:
        raise ArfdError(missing_extra("Plotting", "matplotlib", "plot")) from None
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield (figure := Figure(layout="constrained"))
        with replacing(out) as file:
            figure.savefig(file, format="png", dpi=110)


def date_axis(axes: Any) -> None:
    """Label the x axis with short dates and times."""
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def printable(name: str, most: int = 24) -> str:
    name = "".join(letter if letter.isprintable() else "\ufffd" for letter in name)
    return name if len(name) <= most else name[: most - 1] + "\u2026"
