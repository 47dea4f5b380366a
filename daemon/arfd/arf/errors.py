"""The errors raised when a file, or a part of one, cannot be used."""

from collections.abc import Sized
from pathlib import Path

from arfd.errors import ArfdError
from arfd.support.text import count

CLOSE_IT = (
    "`arfctl split` closes an entry that is being recorded. After a crash, use `arfd recover`."
)


class NotArf(ArfdError):
    """The file is not an ARF file."""


class Damaged(ArfdError):
    """An HDF5 file whose content cannot be read."""


class Crashed(Damaged):
    """A damaged file on which HDF5 crashed or hung."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is damaged: HDF5 crashes or hangs on it.")
        self.path = path


class Unreadable(ArfdError):
    """The system could not read the file's bytes. The file itself may be intact."""


class Unfinished(ArfdError):
    """A file that cannot be changed yet."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is being recorded, or was interrupted. "
            "`arfctl split --new-file` closes it; after a crash, run `arfd recover` on it."
        )


def naming(path: Path, error: ArfdError) -> str:
    """Return the error's text, with the file's path in front unless the text contains it."""
    return str(error) if str(path) in str(error) else f"{path}: {error}"


def left_open(open_entries: Sized) -> str:
    """Count the open entries and say how to close them, to follow the words "left out"."""
    return f"{count(len(open_entries), 'open entry', 'open entries')}. {CLOSE_IT}"
