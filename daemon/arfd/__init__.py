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
    """Open an ARF file for reading.

    The file can come from arfd or from another program. It can be in the middle of recording, or
    left by a crash. Data is read only when you ask for it, no lock is taken, and the file cannot be
    changed. Open a live file again to see what has been added.

    Args:
        path: The file. A leading `~` means your home folder.

    Returns:
        The open file. Use it in a `with` block, or call its `close`.

    Raises:
        FileNotFoundError: If there is no such file.
        ArfdError: If the file is not ARF, is damaged, or cannot be read. Its text says which.
            Catch it as `Exception`, since the class is not public.
    """
    from arfd.support.system import require_unix

    require_unix()
    from arfd.offline.reading import FileView

    return FileView(path)


def __getattr__(name: str) -> str:
    """Return `__version__` when it is asked for.

    Before 0.105, SpikeInterface cannot load a recording whose package states no version.
    """
    if name != "__version__":
        raise AttributeError(f"module 'arfd' has no attribute {name!r}")
    from importlib.metadata import version

    return version("arfd")
