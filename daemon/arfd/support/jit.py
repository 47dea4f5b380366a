"""The one way in which arfd compiles a function.

numba is imported only at the first call of a kernel, so a process that merely checks a detector's
settings does not pay its 100 MB. One kernel reaches another file's, in the same folder, as
`module.name`.
"""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from arfd.support.folders import cache_folder

F = TypeVar("F", bound=Callable[..., Any])

_waiting: list[Any] = []


@cache
def _version(folder: Path) -> str:
    """numba notices a change only in a kernel's own file, and not in those that it uses."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return f"{zlib.crc32(b''.join(sources)):08x}"


def _dispatcher(function: Any) -> Any:
    import numba

    from arfd.support.kernel_cache import KernelCache

    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    with suppress(OSError, RuntimeError):  # with nowhere to write, each process compiles it anew
        base = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
        numba.config.CACHE_DIR = str(base / _version(Path(function.__code__.co_filename).parent))
        found = KernelCache(function)
        if Path(found.cache_path).is_relative_to(base):  # its other places know no `_version`
            dispatcher._cache = found  # where `cache=True` would put numba's own
    return dispatcher


def kernel(function: F) -> F:
    """Compile a module's function on first use, release the GIL, and cache the result on disk."""

    def first_call(*arguments: Any) -> Any:
        while _waiting:  # all of them, since they call each other by name
            each = _waiting.pop()
            each.__globals__[each.__name__] = _dispatcher(each)
        return function.__globals__[function.__name__](*arguments)

    _waiting.append(function)
    return cast(F, first_call)
