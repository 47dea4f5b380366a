"""Run work on files in parallel, at low priority so that it uses only idle cores."""

import selectors
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from arfd.arf.isolate import IsolatedWork, is_isolated
from arfd.errors import ArfdError, from_os_error
from arfd.support.priority import give_way, usable_cores
from arfd.support.progress import Progress, throttled

T = TypeVar("T")
Part = TypeVar("Part")

_AHEAD = 4  # tasks for each process whose results may wait for an earlier one


@dataclass(frozen=True)
class FileTask(Generic[T]):
    """One piece of work on a file, described by the arguments of `isolated`."""

    work: Callable[..., T]
    path: Path
    listeners: Sequence[Callable[..., object]] = ()
    changes: Path | None = None

    def run(self, path: Path, *listeners: Callable[..., object]) -> T:
        give_way()
        return self.work(path, *listeners)


def cores_for_each(files: int) -> int:
    """Return how many processes each file may use when `files` files are worked on at once."""
    return max(usable_cores() // files, 1)


def in_parallel(
    tasks: Iterable[FileTask[T]], processes: int | None = None
) -> Iterator[T | ArfdError]:
    """Yield each task's result or error, in the order of the tasks.

    Each task is isolated, and has a low priority. Up to `processes` tasks run at once, by default
    one for each core. A task is taken from `tasks` only when it can start.
    """
    processes = processes or usable_cores()
    if processes == 1 and is_isolated():
        yield from (_outcome(task.run, task.path, *task.listeners) for task in tasks)
        return
    waiting = iter(tasks)
    begun: deque[IsolatedWork[T]] = deque()
    with selectors.DefaultSelector() as running:
        try:
            while True:
                has_room = len(running.get_map()) < processes and len(begun) < _AHEAD * processes
                if has_room and (task := next(waiting, None)):
                    begun.append(IsolatedWork(task.run, task.path, task.listeners, task.changes))
                    running.register(begun[-1].pipe, selectors.EVENT_READ, begun[-1])
                elif not begun:
                    return
                elif begun[0].has_ended:
                    yield _outcome(begun.popleft().result)
                else:
                    for key, _ in running.select():
                        if not key.data.listen():
                            running.unregister(key.fd)
        finally:
            for work in begun:
                work.end()


def each_file(
    work: Callable[[Path, Progress], T],
    files: Sequence[Path],
    progress: Progress,
    changes: Callable[[Path], Path | None] = lambda _: None,
) -> Iterator[T | ArfdError]:
    """Yield the result or error of `work` for each file. The files share one progress bar.

    `changes(path)` returns the file that the work on `path` changes, or None.
    """
    bar = _SharedBar(progress, len(files))
    return in_parallel(
        FileTask(partial(_reporting, work), path, [partial(bar.show, number)], changes(path))
        for number, path in enumerate(files)
    )


def each_part(
    work: Callable[[Part, Path, Progress], T],
    parts: Sequence[Part],
    path: Path,
    progress: Progress,
    processes: int,
) -> Iterator[T]:
    """Yield the result of `work` for each part of one file. Raise the first failure."""
    bar = _SharedBar(progress, len(parts))
    tasks = (
        FileTask(partial(_reporting, partial(work, part)), path, [partial(bar.show, number)])
        for number, part in enumerate(parts)
    )
    return results(in_parallel(tasks, processes))


def results(outcomes: Iterable[T | ArfdError]) -> Iterator[T]:
    """Yield the results up to the first failure, and then raise that failure."""
    for outcome in outcomes:
        if isinstance(outcome, ArfdError):
            raise outcome
        yield outcome


class _SharedBar:
    def __init__(self, progress: Progress, tasks: int) -> None:
        self._progress, self._shares, self._done = progress, [0.0] * tasks, 0.0
        self._stage = ""

    def show(self, task: int, stage: str, done: float, total: float) -> None:
        share = done / total if total else 1.0
        self._done, self._shares[task] = self._done + share - self._shares[task], share
        self._stage = stage or self._stage
        self._progress(self._stage, self._done, len(self._shares))


def _reporting(work: Callable[[Path, Progress], T], path: Path, progress: Progress) -> T:
    result = work(path, throttled(progress))
    progress("", 1, 1)
    return result


def _outcome(work: Callable[..., T], *arguments: object) -> T | ArfdError:
    try:
        return work(*arguments)
    except ArfdError as error:
        return error
    except OSError as error:
        return from_os_error(error)
