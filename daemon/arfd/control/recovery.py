"""`arfd recover`: the rings first, if they survive, since they hold what the file lacks."""

from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from arfd import pattern
from arfd.arf.reader import ArfReader
from arfd.arf.recover import recover_file
from arfd.config.load import load, source_of
from arfd.control.daemon import recover_runs
from arfd.control.home import Home, Taken, homes
from arfd.errors import ArfdError
from arfd.record.leftovers import recover_files, unfinished_files
from arfd.shared.run import Run


def recover_rig(config: Path) -> bool:
    """Whether there was anything to do."""
    with Home.of(str(source_of(config))) as home:
        if runs := home.leftovers():
            _drain(home, runs)
        rig = load(config)
        files = unfinished_files(rig)
        if failed := recover_files(rig):
            raise ArfdError(f"{failed[0]} could not be recovered.")
    return bool(runs or files)


def recover_arf(path: Path) -> bool:
    """Whether there was anything to do."""
    drained = False
    for folder in homes():
        if any(_writes(plan.parent, path) for plan in folder.glob("*/plan")):
            with suppress(Taken), Home(folder) as home:
                if runs := home.leftovers():
                    _drain(home, runs)
                    drained = True
    recovered = recover_file(path)
    if path.exists():
        ArfReader(path).close()  # "nothing to recover" must not be said of a damaged file
    return drained or recovered


def _drain(home: Home, runs: list[Run]) -> None:
    if not recover_runs(runs):
        raise ArfdError(
            f"Some samples could not be stored, and stay in {home.folder}. "
            "Mend the disk, and try again before the computer restarts."
        )


def _writes(run_folder: Path, path: Path) -> bool:
    try:
        rig = Run(run_folder).rig
    except (OSError, ArfdError):
        return False
    globs = (pattern.any_file(rig, recorder) for recorder in rig.recorders.values())
    names = (str(path.absolute()), str(path.resolve()))
    return any(fnmatch(name, each) for each in globs for name in names)
