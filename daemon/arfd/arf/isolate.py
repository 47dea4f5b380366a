"""Reading a file that may be damaged. On some, HDF5 crashes or loops for ever."""

import os
import pickle
import resource
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from arfd.arf.reader import Damaged

T = TypeVar("T")

_STUCK_CPU_S = 5.0


def isolated(read: Callable[[Path], T], path: Path) -> T:
    """`read(path)`, in a process of its own. For commands that have started no thread."""
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.close(reading)
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(_attempt(read, path), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    if os.waitpid(pid, 0)[1] or not answer:
        raise Damaged(f"{path} is damaged: HDF5 crashes or hangs on it.")
    result: T | Exception = pickle.loads(answer)
    if isinstance(result, Exception):
        raise result
    return result


def _attempt(read: Callable[[Path], T], path: Path) -> T | Exception:
    # The CPU timer kills. The other one keeps putting it off, but only while Python gets to run.
    def put_off(*_: object) -> None:
        signal.setitimer(signal.ITIMER_VIRTUAL, _STUCK_CPU_S)

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGALRM, put_off)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    put_off()
    try:
        return read(path)
    except Exception as error:
        return error
