"""Track which generations of a run's setup are in use.

A reload adds a generation, with a single request on the log. Each recorder switches to it at the
reload's frame, however late it gets there. Until the last recorder has switched, the older setup
stays, and every process continues to serve its devices, detectors and outputs too. Then the
supervisor retires the older generation.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from arfd.live.memory.messages import AcceptedRequest
from arfd.live.memory.run import Run, write_setup
from arfd.live.memory.setup import setup_file

T = TypeVar("T")


class Generations:
    def __init__(self, run: Run, opens_all: bool = True) -> None:
        self._opens_all = opens_all
        self._oldest, self._newest = run.oldest_generation, run.newest_generation
        self.runs: list[Run] = []  # the oldest first
        self._read(run)

    @property
    def newest(self) -> Run:
        return self.runs[-1]

    def _wanted(self) -> range:
        return range(self._oldest.get(), self._newest.get() + 1)

    def update(self) -> bool:
        """Refresh `runs`, and return whether a generation was added or retired."""
        if self._wanted() == range(self.runs[0].generation, self.newest.generation + 1):
            return False
        with suppress(FileNotFoundError):  # the folder was deleted, and the run is about to end
            self._read(self.newest)
            return True
        return False

    def _read(self, any_run: Run) -> None:
        known = {run.generation: run for run in self.runs}
        while True:
            wanted = self._wanted()
            try:
                runs = [known.get(number) or any_run.at(number) for number in wanted]
                for run in runs if self._opens_all else ():
                    if run.generation not in known:
                        run.open_all()
            except FileNotFoundError:
                if self._wanted() == wanted:  # else one was retired as we read
                    raise
            else:
                self.runs = runs
                return

    def by_key(self, find: Callable[[Run], Iterable[tuple[str, T]]]) -> dict[str, tuple[Run, T]]:
        """Return what `find` yields by key, each from the newest generation that has that key."""
        return {key: (run, thing) for run in self.runs for key, thing in find(run)}

    @property
    def has_ended(self) -> bool:
        # Check the rings first: a reload is on the log before it ends any ring.
        ended = all(ring.ended for run in self.runs for ring in run.rings)
        return ended and self._newest.get() == self.newest.generation

    # The supervisor's side

    def add(self, run: Run) -> None:
        """Add the next generation. Its files are already open, so this cannot fail."""
        self._newest.set(run.generation)
        self.runs = [*self.runs, run]

    def retire_before(self, generation: int) -> None:
        self._oldest.set(generation)
        self.update()

    def remove_unused(self) -> None:
        """Delete the files that no generation uses, including those of a refused reload."""
        used = {"plan"}.union(*(run.setup.files() for run in self.runs))
        with suppress(OSError):  # any file left is deleted at the next reload, or with the run
            for path in self.newest.folder.iterdir():
                if path.name not in used:
                    path.unlink()


def open_dead_run(folder: Path) -> Run:
    """Open a run whose supervisor may have died at any point of a reload."""
    run = Run(folder, generation=0)
    last = run.requests.last()
    committed = msgspec.msgpack.decode(last, type=AcceptedRequest).generation if last else 0
    newest = max(committed, run.newest_generation.get())
    for number in range(run.oldest_generation.get() + 1, newest + 1):
        if not (folder / setup_file(number)).exists():
            # Format 2 could lose a reload's files after its commit. Treat such a reload as one
            # that changed nothing.
            before = run.at(number - 1)
            frames = {ring.device.name: ring.head for ring in before.rings}
            write_setup(folder, replace(before.setup, generation=number, frames=frames))
    run.newest_generation.set(newest)
    return run.at(newest)
