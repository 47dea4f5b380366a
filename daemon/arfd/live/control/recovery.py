"""`arfd recover`: the rings first, if they survive, since they hold what the file lacks."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from arfd.arf.durable.journal import journal_path
from arfd.arf.isolate import isolated
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.recover import recover_file
from arfd.config.load import source_of
from arfd.errors import ArfdError
from arfd.live.capture.kinds import load_rig
from arfd.live.control.children.processes import PATIENCE_S, drain
from arfd.live.control.daemon import recover_runs
from arfd.live.control.requests.status import recorder_statuses
from arfd.live.control.startup.rig_folder import AlreadyRunning, RigFolder, rig_folders
from arfd.live.memory.generations import Generations
from arfd.live.memory.run import Run
from arfd.live.unfinished import records_to, recover_files, unfinished_files
from arfd.support.logs import log

_BRIEF_PATIENCE_S = 10.0  # for a disk that the user has given up


def recover_rig(config: Path, to: Path | None = None, discard: bool = False) -> int:
    """Returns the number of runs and files that needed it.

    What cannot be stored where it belongs goes `to` another folder, or is discarded, if asked.
    """
    with RigFolder.of(str(source_of(config))) as rig_folder:
        runs = rig_folder.leftovers()
        if to or discard:
            recover_runs(runs, _BRIEF_PATIENCE_S)
            for run in rig_folder.leftovers():
                _send_elsewhere(run, to) if to else _discard(run)
            return len(runs)
        _drain(rig_folder, runs)
        rig = load_rig(config, to_run=False)  # a model that has gone must not stop this
        files = unfinished_files(rig, rig.recorders.values())
        if failed := recover_files(files, partial(isolated, recover_file)):
            raise ArfdError(f"{failed[0]} could not be recovered.")
    return len(runs) + len(files)


def _send_elsewhere(run: Run, folder: Path) -> None:
    for writer in run.writers:  # one that a dead disk holds was killed, and will do nothing more
        (run.folder / f"{writer}.lock").unlink(missing_ok=True)
    run.rescue_folder.set(str(folder.absolute()))
    try:
        drain(run, PATIENCE_S)
        if not run.is_stored:
            raise ArfdError(f"Cannot write in {folder} either. The samples still wait in memory.")
    finally:
        run.rescue_folder.clear()
    log.info("What run %s could not store on its own disk is in %s.", run.setup.uuid, folder)


def _discard(run: Run) -> None:
    for name, status in recorder_statuses(run).items():
        ring = run.ring(run.rig.primary(run.rig.recorders[name]).name)
        if (seconds := (ring.head - status.frame) / ring.device.rate) > 0:
            log.warning('Recorder "%s": its last %.1f s are not stored, for good.', name, seconds)
    run.remove()


def recover_arf(path: Path) -> int:
    """Returns the number of runs and files that needed it."""
    count = int(journal_path(path).exists())
    for folder in rig_folders():
        if any(_records_to(setup.parent, path) for setup in folder.glob("*/plan")):
            with suppress(AlreadyRunning), RigFolder(folder) as rig_folder:
                runs = rig_folder.leftovers()
                _drain(rig_folder, runs)
                count += len(runs)
    isolated(recover_file, path)
    if path.exists():
        # "Nothing to recover" must not be said of a damaged file.
        isolated(lambda path: ArfReader(path).close(), path)
    return count


def _drain(rig_folder: RigFolder, runs: list[Run]) -> None:
    if recover_runs(runs, PATIENCE_S):
        raise ArfdError(
            f"Some samples could not be stored, and stay in {rig_folder.folder}. "
            "Mend the disk, and try again before the computer restarts. If it is gone for good, "
            "give the configuration, and --to FOLDER or --discard."
        )


def _records_to(run_folder: Path, path: Path) -> bool:
    try:
        runs = Generations(Run(run_folder), opens_all=False).runs
        return any(records_to(run.rig, path) for run in runs)
    except (OSError, ArfdError):
        return False
