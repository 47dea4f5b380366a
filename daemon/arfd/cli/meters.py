"""Level meters and the elapsed time, on a terminal."""

import math
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from arfd.live.memory import levels
from arfd.live.memory.run import Run

_RANGE_DB = 60
_CLIP_SHOWN_S = 2.0


def meters(out: Path) -> AbstractContextManager["Meters | None"]:
    return Meters(out) if sys.stderr.isatty() else nullcontext()


class Meters:
    def __init__(self, out: Path) -> None:
        self._out = out
        # While the daemon runs, standard error is a pipe that leads to the terminal.
        self._live = Live(console=Console(stderr=True, force_terminal=True), auto_refresh=False)
        self._frame = 0
        self._clipped_at: dict[int, float] = {}

    def __call__(self, run: Run) -> None:
        ring, now = run.rings[0], time.monotonic()
        device, console = ring.device, self._live.console
        self._frame, block = levels.newest(ring, self._frame, round(device.rate / 2))
        if block is None:
            return
        minutes, seconds = divmod(ring.head / device.rate, 60)
        title = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:04.1f}  {self._out.name}"
        lost = f"  {ring.lost_frames} frames lost" if ring.lost_frames else ""
        lines = [Text.assemble((title, "bold"), (lost, "red"), ("  Ctrl-C stops", "dim"))]
        found = levels.measure(block[:, : max(console.height - 2, 1)], device.format)
        names = {channel.column: channel.name for channel in run.rig.channels.values()}
        width = max(min(console.width - 26, 60), 10)
        for index, (peak, clipped) in enumerate(zip(found.peak, found.clipped, strict=True)):
            if clipped:
                self._clipped_at[index] = now
            clipping = now - self._clipped_at.get(index, -math.inf) < _CLIP_SHOWN_S
            db = 20 * math.log10(peak) if peak else -math.inf
            filled = round(min(max(1 + db / _RANGE_DB, 0), 1) * width)
            colour = "red" if clipping else "yellow" if db > -6 else "green"
            lines.append(
                Text.assemble(
                    f"{names.get(index, ''):<7}",
                    ("\u2588" * filled, colour),
                    ("\u00b7" * (width - filled), "dim"),
                    f" {db:6.1f} dB",
                    (" CLIP" * clipping, "bold red"),
                )
            )
        self._live.update(Group(*lines), refresh=True)

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
