"""Check that the operating system supports the work that was asked for."""

import sys

from arfd.errors import ArfdError

_USE_WSL = (
    "arfd does not run on Windows itself. Install it under WSL (`wsl --install`), and use it there."
)


def require_unix() -> None:
    """Raise on Windows, which lacks the calls with which arfd reads and locks its files."""
    if sys.platform == "win32":
        raise ArfdError(_USE_WSL)


def is_linux() -> bool:
    return sys.platform == "linux"


def require_linux(work: str) -> None:
    """Raise unless this is Linux. Call it for work that needs sound devices, rings or a daemon."""
    if not is_linux():
        raise ArfdError(
            f"{work} needs Linux. On this system, only the commands for stored files work."
        )
