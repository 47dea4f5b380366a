"""Show the progress of long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

Progress = Callable[[str, float, float], object]  # the stage, how much is done, and of how much

_QUIET_S = 0.5


def unshown(stage: str, done: float, total: float) -> None:
    pass


def throttled(progress: Progress) -> Progress:
    """Return a wrapper that calls `progress` at each new stage, and then at most 10 times/s.

    Each call of `progress` wakes another process.
    """
    due, shown = 0.0, ""

    def show(stage: str, done: float, total: float) -> None:
        nonlocal due, shown
        if (now := time.monotonic()) >= due or stage != shown:
            due, shown = now + 0.1, stage
            progress(stage, done, total)

    return show


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a callback that draws a progress bar, which is erased at the end.

    The bar appears only at a terminal, and only once the work has taken half a second.
    """
    began = time.monotonic()

    @cache
    def start() -> tuple[Any, Any]:
        from rich.console import Console
        from rich.progress import Progress as Bar

        # rich shows printed lines above the bar, so it would take them from a file or a pipe.
        bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty())
        stack.enter_context(bar)
        return bar, bar.add_task("")

    def show(stage: str, done: float, total: float) -> None:
        if time.monotonic() - began > _QUIET_S:
            from rich.markup import escape

            bar, task = start()
            shown = escape("".join(filter(str.isprintable, stage)))
            bar.update(task, description=shown, completed=done, total=total)

    with ExitStack() as stack:
        yield show if sys.stderr.isatty() else unshown
