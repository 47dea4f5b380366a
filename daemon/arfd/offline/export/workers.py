"""Run tasks in local processes or on a Dask cluster, and return the results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from arfd.arf.parallel import FileTask, in_parallel, results
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError, UsageError, missing_extra
from arfd.offline.export.measure import Task, release, work

Results = list[Doubles | str | None]
Workers = Callable[[Iterable[Task]], Iterator[Results]]  # takes a task only when there is room

_CONNECT_S = 10


@contextmanager
def workers(run: str, jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Provide the function that runs an export's tasks.

    It uses the cluster at `scheduler` if one is given. Otherwise it uses `jobs` local processes, by
    default one for each core.
    """
    if scheduler is not None:
        with _cluster(run, scheduler) as remote:
            yield remote
        return

    def measure(task: Task, _: Path) -> Results:
        return work(task)

    def locally(tasks: Iterable[Task]) -> Iterator[Results]:
        isolated = (FileTask(partial(measure, task), task.jobs[0][0]) for task in tasks)
        return results(in_parallel(isolated, jobs))

    try:
        yield locally
    finally:
        release(run)


def _ahead(
    start: Callable[[Task], Callable[[], Results]], most: int, tasks: Iterable[Task]
) -> Iterator[Results]:
    """Yield the tasks' results in order, starting at most `most` tasks ahead to bound memory."""
    waiting: deque[Callable[[], Results]] = deque()
    for task in tasks:
        waiting.append(start(task))
        if len(waiting) > most:
            yield waiting.popleft()()
    yield from (wait() for wait in waiting)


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
                found: Results = future.result()
            except Exception as error:  # a remote worker can raise anything
                raise ArfdError(
                    f"The cluster failed, so nothing was written: {error!r:.300}. "
                    "Its workers need this version of arfd, and the files at the same paths."
                ) from None
            return found

        return wait

    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_S)
        except TimeoutError:
            raise ArfdError(f"The scheduler at {address} has no workers. Start some.") from None
        threads = sum(client.nthreads().values())
        try:
            yield partial(_ahead, start, 3 * threads)
        finally:
            with suppress(Exception):  # the cluster may be what failed
                client.run(release, run, on_error="ignore")
