"""numba's cache of compiled kernels, made unable to stop a recording. Importing this loads numba.

numba syncs none of its files, so a power cut can leave them empty, and it then raises at each load.
It also raises if the disk is full. Two processes that save at once can each take the other's file.
"""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached kernel, or None to have it compiled and saved over what was wrong."""
        try:
            found = super().load_overload(signature, context)
            return found if found and found.signature.args == tuple(signature) else None
        except Exception:  # unpickling can raise anything, and so can another numba
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it unpickles the index too, which may not have been mended
            super().save_overload(signature, compiled)
