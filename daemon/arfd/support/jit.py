"""The one way in which arfd compiles a function.

numba is imported only at the first call of a kernel, so a process that merely checks a detector's
settings does not pay its 100 MB. One kernel reaches another file's, in the same folder, as
`module.name`.
"""

import os
import zlib
from collections.abc import Callable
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


def kernel(function: F) -> F:
    """Compile a module's function on first use, release the GIL, and cache the result on disk."""

    def first_call(*arguments: Any) -> Any:
        import numba

        base = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
        while _waiting:  # all of them, since they call each other by name
            each = _waiting.pop()
            numba.config.CACHE_DIR = str(base / _version(Path(each.__code__.co_filename).parent))
            each.__globals__[each.__name__] = compiled(each)
        return function.__globals__[function.__name__](*arguments)

    _waiting.append(function)
    return cast(F, first_call)
