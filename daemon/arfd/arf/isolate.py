"""Work on a file in a separate process, because HDF5 can crash or hang on a damaged file."""

import atexit
import ctypes
import faulthandler
import gc
import os
import pickle
import resource
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

from arfd.arf.durable.journal import journal_path
from arfd.arf.durable.transaction import JournalledFile
from arfd.arf.errors import Crashed
from arfd.errors import ArfdError

T = TypeVar("T")

_STUCK_CPU_S = 10.0  # in one call into C
_HEAD_BYTES = 4096  # holds HDF5's superblock, which says where the file ends
_PR_SET_PDEATHSIG = 1
_SIZE_BYTES = 8  # before each message
_CRASHES = (
    signal.SIGSEGV,
    signal.SIGBUS,
    signal.SIGABRT,
    signal.SIGFPE,
    signal.SIGILL,
    signal.SIGVTALRM,
)

_parent: IO[bytes] | None = None  # in an isolated process, the pipe to its parent
_blamed: Path | None = None


def isolated(
    work: Callable[..., T],
    path: Path,
    *listeners: Callable[..., object],
    changes: Path | None = None,
) -> T:
    """Return `work(path, *listeners)`, run in a forked process. The listeners run in this one.

    Raise whatever `work` raises, or Crashed. After a failure, the file named by `changes` is rolled
    back to its last commit.
    """
    process = IsolatedWork(work, path, listeners, changes)
    try:
        while process.listen():
            pass
    except BaseException:
        process.end()
        raise
    return process.result()


class IsolatedWork(Generic[T]):
    """A forked process that runs the work given to `isolated`, and sends messages to this one."""

    def __init__(
        self,
        work: Callable[..., T],
        path: Path,
        listeners: Sequence[Callable[..., object]],
        changes: Path | None,
    ) -> None:
        self._path, self._listeners = path, listeners
        self._roll_back = _prepare_roll_back(changes) if changes else None
        self._last: tuple[str, Any] | None = None
        self.pipe, writing = os.pipe()
        parent = os.getpid()
        if (pid := os.fork()) == 0:
            try:
                os.close(self.pipe)
                _detach(parent, writing)
                _serve(work, path, len(listeners))
            finally:
                os._exit(0)
        self._pid = pid
        os.close(writing)

    @property
    def has_ended(self) -> bool:
        """Whether the process has sent its last message."""
        return self._last is not None

    def listen(self) -> bool:
        """Wait for one message, and act on it. Return whether more will come."""
        try:
            size = int.from_bytes(_read(self.pipe, _SIZE_BYTES))
            kind, value = pickle.loads(_read(self.pipe, size))
        except EOFError:
            kind, value = "died", None
        if kind == "blame":
            self._path = value
        elif isinstance(kind, int):
            self._listeners[kind](*value)
        else:
            self._last = kind, value
        return self._last is None

    def end(self) -> int:
        """Stop the process unless it has finished, and return its exit status.

        Unless the work succeeded, the file that it changes is rolled back to its last commit.
        """
        if self._last is None:
            os.kill(self._pid, signal.SIGTERM)
        os.close(self.pipe)
        status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        if self._roll_back and not (self._last and self._last[0] == "result"):
            with suppress(OSError, ArfdError):
                self._roll_back()
        return status

    def result(self) -> T:
        """Return the work's result, or raise its exception. The process must have ended."""
        assert self._last
        status, (kind, value) = self.end(), self._last
        if kind == "result":
            result: T = value
            return result
        if kind == "refusal":  # without __init__, whose arguments need not be the message
            error = value[0].__new__(value[0], *value[1])
            vars(error).update(value[2])
            raise error
        if kind == "error":
            raise value
        if -status in _CRASHES:
            raise Crashed(self._path)
        raise ArfdError(f"The process that worked on {self._path} was killed. Did memory run out?")


def is_isolated() -> bool:
    """Return whether this process is one that `isolated` forked."""
    return _parent is not None


def blame(path: Path) -> None:
    """Tell the parent which file HDF5 is about to work on, so that a crash names that file."""
    global _blamed
    if _parent and path is not _blamed:
        _blamed = path
        _send("blame", path)


def die_if_stuck(parent: int | None = None) -> None:
    """Make this process end if a single call into C spins, or if `parent` has exited.

    A CPU timer kills the process. A second timer keeps postponing the first, but only while Python
    code gets to run.
    """

    def put_off(*_: object) -> None:
        if parent not in (None, os.getppid()):
            os._exit(0)
        signal.setitimer(signal.ITIMER_VIRTUAL, _STUCK_CPU_S)

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGALRM, put_off)
    signal.setitimer(signal.ITIMER_REAL, _STUCK_CPU_S / 10, _STUCK_CPU_S / 10)
    put_off()
    atexit.register(signal.setitimer, signal.ITIMER_REAL, 0)  # or the timer outlives its handler


def limit_memory(more_bytes: int) -> None:
    """Limit an isolated process to `more_bytes` more memory, beyond which it gets a MemoryError."""
    with suppress(OSError, ValueError):  # this is not Linux, or the user's own limit is lower
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + more_bytes,) * 2)


def _read(pipe: int, count: int) -> bytearray:
    """Read `count` bytes, unbuffered. A buffer would hide a waiting message from `select`."""
    data = bytearray()
    while len(data) < count:
        if not (piece := os.read(pipe, min(count - len(data), 1 << 16))):
            raise EOFError
        data += piece
    return data


def _detach(parent: int, pipe: int) -> None:
    global _parent, _blamed
    gc.freeze()  # collecting an h5py object of the parent's could write to the parent's file
    with suppress(AttributeError):  # Linux only; elsewhere `die_if_stuck` checks each second
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    _parent, _blamed = os.fdopen(pipe, "wb"), None
    signal.set_wakeup_fd(-1)
    # Ctrl-C comes once, through the parent, so that nothing interrupts the tidying up.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Python can still warn, but the C library's crash messages would only confuse users.
    faulthandler.disable()
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.excepthook, sys.unraisablehook = lambda *_: None, _unraisable
    die_if_stuck(parent)


def _unraisable(failure: Any) -> None:
    """End the process on an unraisable error from h5py, or on an interrupt in a destructor.

    When h5py cannot close an object it only prints the error, but nothing may be stored after that.
    """
    if failure.exc_type is KeyboardInterrupt:  # it came during a destructor, and would be lost
        os._exit(1)
    if "h5py" in f"{failure.object} {failure.err_msg}":
        os.abort()
    sys.__unraisablehook__(failure)


def _serve(work: Callable[..., object], path: Path, listeners: int) -> None:
    def tell(index: int, *arguments: object) -> None:
        _send(index, arguments)

    try:
        _send("result", work(path, *(partial(tell, index) for index in range(listeners))))
    except ArfdError as error:
        _send("refusal", (type(error), error.args, vars(error)))
    except Exception as error:
        error.add_note(traceback.format_exc())
        _send("error", error)


def _send(kind: str | int, value: object) -> None:
    assert _parent
    message = pickle.dumps((kind, value))
    _parent.writelines((len(message).to_bytes(_SIZE_BYTES), message))
    _parent.flush()


def _prepare_roll_back(path: Path) -> Callable[[], None] | None:
    """Return a function that cleans up after a failed writer, or None if that is not possible.

    A writer that dies before its commit leaves a journal, and extra bytes past the file's end.
    """
    head, size = b"", 0
    try:
        if journal_path(path).exists():  # from an earlier crash, and recovery needs it
            return None
        if path.is_file():
            with path.open("rb") as file:
                head, size = file.read(_HEAD_BYTES), os.fstat(file.fileno()).st_size
    except OSError:  # the work will say what is wrong
        return None

    def roll_back() -> None:
        if journal_path(path).exists():
            raw, same = JournalledFile(path), False
            try:
                if same := bool(head) and os.pread(raw.fd, len(head), 0) == head:
                    os.ftruncate(raw.fd, size)
            finally:
                raw.abort(keep_journal=not same)

    return roll_back
