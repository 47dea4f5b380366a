"""A shared store in which the monitor's threads post updates for the pages to fetch.

A page asks for what is new and is answered at once. It keeps no request waiting, because a browser
has only six connections for all its windows, and a command would have to queue behind them.
"""

import threading
import time
from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any

import msgspec

from arfctl.errors import Error


def failure(error: Error) -> dict[str, Any]:
    """Return an error in the form of the daemon's refusals."""
    return {"ok": False, "error": {"code": error.code, "message": str(error)}}


class Board:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._updates: dict[Hashable, deque[tuple[float, msgspec.Raw]]] = {}

    def post(self, key: Hashable, body: object, kept: int = 1) -> None:
        """Add an update under `key`. Only the newest `kept` updates of each key are kept."""
        encoded = msgspec.Raw(msgspec.json.encode(body))
        with self._lock:
            self._updates.setdefault(key, deque(maxlen=kept)).append((time.monotonic(), encoded))

    def clear(self, key: Hashable) -> None:
        with self._lock:
            self._updates.pop(key, None)

    def read(
        self, keys: Iterable[Hashable], cursor: float
    ) -> tuple[float, dict[Hashable, list[msgspec.Raw]]]:
        """Return the next cursor, and each key's updates since `cursor`. The first cursor is 0."""
        with self._lock:
            now = time.monotonic()
            since = cursor if cursor <= now else 0  # a later cursor is from before a reboot
            return now, {
                key: [body for posted, body in self._updates.get(key, ()) if posted > since]
                for key in keys
            }
