"""A recording daemon for neuroscience and bioacoustics labs.

Only `open` and `spikeinterface.read_arf` are public.
"""

from __future__ import annotations

TYPE_CHECKING = False  # importing `typing` for this would be most of the time that we take
if TYPE_CHECKING:
    import os

    from arfd.offline.reading import FileView

__all__ = ["open"]


def open(path: str | os.PathLike[str]) -> FileView:
    """Open anybody's ARF file to read it, also while it is recorded or after a crash."""
    from arfd.support.system import require_unix

    require_unix()
    from arfd.offline.reading import FileView

    return FileView(path)


def __getattr__(name: str) -> str:
    """Before 0.105, SpikeInterface cannot load a recording whose package states no version."""
    if name != "__version__":
        raise AttributeError(f"module 'arfd' has no attribute {name!r}")
    from importlib.metadata import version

    return version("arfd")
