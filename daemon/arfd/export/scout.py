"""Listing the entries of many files, in a process that may die.

On some damaged files HDF5 crashes, or loops for ever. That must cost the one file and no other.
"""

import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from arfd.arf.reader import ArfReader, Entry
from arfd.errors import ArfdError

STEP_CPU_S = 20.0  # far more than it takes to open the largest file, or describe an entry

_BLOCK_ROWS = 65536


@dataclass(frozen=True)
class Opened:
    open_entries: int


@dataclass(frozen=True)
class Failed:
    message: str
    whole_file: bool = False


News = Opened | Entry | Failed


def describe(path: Path, try_text: bool = False) -> Iterator[News]:
    try:
        with ArfReader(path) as arf:
            yield Opened(len(arf.open_entries))
            for name in arf.entry_names:
                try:
                    entry = arf.entry(name)
                except ArfdError as error:
                    yield Failed(f'Left out entry "{name}": {error}')
                    continue
                if try_text:
                    _try_text(arf, entry)
                yield entry
    except ArfdError as error:
        yield Failed(str(error), whole_file=True)


def _try_text(arf: ArfReader, entry: Entry) -> None:
    """Text has no checksum, so it is where HDF5 comes to grief. Plain errors can wait."""
    for dataset in entry.datasets.values():
        if dataset.is_events and dataset.dtype.hasobject:
            with suppress(ArfdError):
                for first in range(0, dataset.length, _BLOCK_ROWS):
                    arf.read(entry.name, dataset.name, first, first + _BLOCK_ROWS)


def scout(paths: Sequence[Path]) -> Iterator[tuple[int, News]]:
    """What `describe` finds, with each file's index."""
    if len(paths) == 1:  # there is nothing else to save, so spare the process
        yield from ((0, news) for news in describe(paths[0]))
        return
    index = 0
    while index < len(paths):
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as child:
            assert child.stdin and child.stdout
            try:
                with suppress(BrokenPipeError), child.stdin:
                    pickle.dump((paths[index:], STEP_CPU_S), child.stdin)
                while index < len(paths):
                    if (news := pickle.load(child.stdout)) is None:
                        index += 1
                    else:
                        yield index, news
            except (EOFError, pickle.UnpicklingError):
                message = f"{paths[index]} is damaged: HDF5 crashes or hangs on it."
                yield index, Failed(message, whole_file=True)
                index += 1
            finally:
                child.kill()


def serve() -> None:
    """The other process. None ends each file's news."""

    def send(news: News | None) -> None:
        pickle.dump(news, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        # This timer counts CPU time, so a slow disk does not run it out. Its signal kills.
        signal.setitimer(signal.ITIMER_VIRTUAL, step_cpu_s)

    paths, step_cpu_s = pickle.load(sys.stdin.buffer)
    signal.setitimer(signal.ITIMER_VIRTUAL, step_cpu_s)
    for path in paths:
        for news in describe(path, try_text=True):
            send(news)
        send(None)
