"""numba's cache of compiled kernels, made unable to stop a recording. Importing this loads numba.

numba syncs none of its files, so a power cut can leave them empty, and it then raises at each load.
It also raises if the disk is full. Two processes that save at once can each take the other's file.
"""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """None has the kernel compiled, and saved over whatever was wrong."""
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it unpickles the index too, which may not have been mended
            super().save_overload(signature, compiled)
