"""Finding the files that a power cut left unfinished."""

import glob
from collections.abc import Container
from pathlib import Path

from arfd import pattern
from arfd.arf.recover import recover_file
from arfd.arf.transaction import FileBusy
from arfd.errors import ArfdError
from arfd.logs import log
from arfd.rig import Rig


def unfinished_files(rig: Rig) -> list[Path]:
    """Those with a journal that the rig's patterns match, on any day."""
    globs = {pattern.any_file(rig, recorder) for recorder in rig.recorders.values()}
    found = {name for each in globs for name in glob.glob(each + ".journal")}  # noqa: PTH207
    return sorted(Path(name.removesuffix(".journal")) for name in found)


def recover_files(rig: Rig, in_use: Container[str | None] = ()) -> list[Path]:
    """Returns those that could not be recovered."""
    failed = []
    for path in unfinished_files(rig):
        try:
            if str(path) not in in_use and recover_file(path):
                log.info("Recovered %s.", path)
        except FileBusy:
            continue  # another rig's, or a reader's: it is tried again at the next start
        except (ArfdError, OSError) as error:
            log.error("Cannot recover %s: %s", path, error)
            failed.append(path)
    return failed
