"""Running tasks here, in local processes or on a Dask cluster, with results in their order."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from arfd.arf.isolate import die_if_stuck
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError, UsageError, missing_extra
from arfd.offline.export.measure import Task, release, work

T = TypeVar("T")
Results = list[Doubles | str | None]

_CONNECT_S = 10


@dataclass(frozen=True)
class Workers:
    start: Callable[[Task], Callable[[], Results]]  # gives what waits for the results
    ahead: int  # how many tasks may be under way, which bounds the memory

    def map(self, tasks: Iterable[tuple[T, Task]]) -> Iterator[tuple[T, Results]]:
        waiting: deque[tuple[T, Callable[[], Results]]] = deque()
        for tag, task in tasks:
            waiting.append((tag, self.start(task)))
            while len(waiting) > self.ahead:
                tag, wait = waiting.popleft()
                yield tag, wait()
        for tag, wait in waiting:
            yield tag, wait()


@contextmanager
def workers(run: str, jobs: int, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is not None:
        with _cluster(run, scheduler) as remote:
            yield remote
    elif jobs > 1:
        with _pool(jobs) as local:
            yield local
    else:
        try:
            yield Workers(lambda task: lambda: work(task), 0)
        finally:
            release(run)


@contextmanager
def _pool(jobs: int) -> Iterator[Workers]:
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield Workers(lambda task: pool.submit(work, task).result, 3 * jobs)
    except BrokenExecutor:
        raise ArfdError(
            "A worker process died, so nothing was written. If memory ran out, use fewer --jobs. "
            "Without --jobs, a file that crashes HDF5 is named and left out."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_if_stuck()
    threading.Thread(target=exit_with_parent, daemon=True).start()


@contextmanager
def _cluster(run: str, address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
        from distributed.comm import addressing
    except ImportError:
        raise UsageError(missing_extra("--scheduler", "Dask", "cluster")) from None
    connect: Any = Client
    try:
        # A Client that is given a malformed address hangs when it is collected.
        addressing.get_address_host_port(addressing.resolve_address(address), True)
        client = connect(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ArfdError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Give its address as tcp://HOST:PORT."
        ) from None

    def start(task: Task) -> Callable[[], Results]:
        future = client.submit(work, task, pure=False)

        def wait() -> Results:
            try:
                results: Results = future.result()
            except Exception as error:  # whatever a foreign machine raises
                raise ArfdError(
                    f"The cluster failed, so nothing was written: {error!r:.300}. "
                    "Its workers need this version of arfd, and the files at the same paths."
                ) from None
            return results

        return wait

    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_S)
        except TimeoutError:
            raise ArfdError(f"The scheduler at {address} has no workers. Start some.") from None
        threads = sum(client.nthreads().values())
        try:
            yield Workers(start, 3 * threads)
        finally:
            with suppress(Exception):  # the cluster may be what failed
                client.run(release, run, on_error="ignore")
