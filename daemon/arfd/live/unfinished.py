"""Find and recover the files that a power cut left unfinished."""

import glob
from collections.abc import Callable, Iterable
from fnmatch import fnmatch
from pathlib import Path

from arfd.arf.durable.journal import journal_path
from arfd.arf.durable.lock import FileBusy
from arfd.arf.write.recover import recover_file
from arfd.config import pattern
from arfd.config.rig import RecorderConfig, Rig
from arfd.errors import ArfdError
from arfd.support.logs import log


def _globs(rig: Rig, recorders: Iterable[RecorderConfig]) -> set[str]:
    return {each for recorder in recorders for each in pattern.any_file(rig, recorder)}


def records_to(rig: Rig, path: Path) -> bool:
    names = (str(path.absolute()), str(path.resolve()))
    return any(fnmatch(n, each) for each in _globs(rig, rig.recorders.values()) for n in names)


def unfinished_files(rig: Rig, recorders: Iterable[RecorderConfig]) -> list[Path]:
    """Return the files that have a journal and match a recorder's file pattern for any date."""
    journals = (each + ".journal" for each in _globs(rig, recorders))
    found = {name for each in journals for name in glob.glob(each)}  # noqa: PTH207
    return sorted(Path(name.removesuffix(".journal")) for name in found)


def recover_files(
    paths: Iterable[Path], recover: Callable[[Path], None] = recover_file
) -> list[Path]:
    """Recover each file that has a journal, and return those for which that failed.

    A file that another process is using is skipped.
    """
    failed = []
    for path in paths:
        try:
            if not journal_path(path).exists():  # it was being recorded when it was listed
                continue
            recover(path)
            log.info("Recovered %s.", path)
        except FileBusy:
            continue  # another rig's, or a reader's: it is tried again at the next start
        except (ArfdError, OSError) as error:
            log.error("Cannot recover %s: %s", path, error)
            failed.append(path)
    return failed
