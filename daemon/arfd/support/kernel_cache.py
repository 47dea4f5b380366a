"""A version of numba's cache of compiled kernels whose failures cannot stop a recording.

numba syncs none of its files, so a power cut can leave them empty, and it then raises at each load.
It also raises if the disk is full. Two processes that save at once can each get the other's file.

Importing this module loads numba.
"""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached kernel, or None so that it is compiled and cached again."""
        try:
            found = super().load_overload(signature, context)
            return found if found and found.signature.args == tuple(signature) else None
        except Exception:  # unpickling can raise anything, and so can another numba
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it unpickles the index too, which may still be damaged
            super().save_overload(signature, compiled)
