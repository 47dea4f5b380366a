"""Compile functions with numba. All of arfd's kernels are compiled through this module.

numba is imported only at the first call of a kernel, so a process that merely checks a detector's
settings saves its 100 MB. A kernel calls one from another file in the same folder as `module.name`.

numba's internals are tested before use, so that a change in them costs only compile time.
"""

import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from arfd.support.folders import cache_folder
from arfd.support.logs import log

F = TypeVar("F", bound=Callable[..., Any])

_waiting: list[Any] = []


@cache
def _version(folder: Path) -> str:
    """Return a checksum of a folder's Python files, which names the cache of their kernels.

    numba notices a change only in a kernel's own file, and not in the files that the kernel uses.
    """
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return f"{zlib.crc32(b''.join(sources)):08x}"


def _plain_dispatcher(function: Any, **options: Any) -> Any:
    """Compile through numba's documented interface alone, with no cache."""
    import numba

    return numba.njit(function, nogil=True, error_model="numpy", **options)


def _cached_dispatcher(function: Any) -> Any:
    """Compile with our own cache, and without the C wrapper. Both depend on numba's internals."""
    import numba

    from arfd.support.kernel_cache import KernelCache

    dispatcher = _plain_dispatcher(function, no_cfunc_wrapper=True)
    _ = dispatcher._cache  # raises if numba now keeps it elsewhere, and would ignore ours
    with suppress(OSError, RuntimeError):  # with nowhere to write, each process compiles it anew
        base = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
        numba.config.CACHE_DIR = str(base / _version(Path(function.__code__.co_filename).parent))
        found = KernelCache(function)
        if Path(found.cache_path).is_relative_to(base):  # numba's other folders ignore `_version`
            dispatcher._cache = found  # where `cache=True` would put numba's own
    return dispatcher


def _trial_kernel() -> int:
    return 1


@cache
def load_numba() -> Callable[[Any], Any]:
    """Load numba, and return a compiling function: the cached one, if it passes a test."""
    try:
        _cached_dispatcher(_trial_kernel)()
    except Exception as error:  # changed internals can raise anything
        allow_linalg()
        _plain_dispatcher(_trial_kernel)()  # a numba that does not work at all raises here
        log.warning(
            "arfd cannot cache its compiled code with this version of numba (%s), so it compiles "
            "at each start and reload. The results are the same. Upgrade arfd to start faster.",
            type(error).__name__,
        )
        return _plain_dispatcher
    return _cached_dispatcher


def hide_linalg() -> None:
    """Block the import of scipy.linalg, which numba loads only to detect it. That saves 25 MB."""
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]


def allow_linalg() -> None:
    if sys.modules.get("scipy.linalg", True) is None:
        del sys.modules["scipy.linalg"]


@contextmanager
def without_linalg() -> Iterator[None]:
    """Hide scipy.linalg within this context, unless it is loaded, so that numba starts sooner."""
    if "scipy.linalg" not in sys.modules:
        hide_linalg()
    try:
        yield
    finally:
        allow_linalg()


def kernel(function: F) -> F:
    """Compile a module's function on first use, release the GIL, and cache the result on disk."""

    def first_call(*arguments: Any) -> Any:
        while _waiting:  # all of them, since they call each other by name
            compiler, each = load_numba(), _waiting.pop()
            each.__globals__[each.__name__] = compiler(each)
        return function.__globals__[function.__name__](*arguments)

    _waiting.append(function)
    return cast(F, first_call)
