"""The work of `arfd recover`. Surviving rings are stored first, as they have what files lack."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from arfd.arf.durable.journal import journal_path
from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.recover import close_stray_entries, recover_file
from arfd.config.load import source_of
from arfd.errors import ArfdError
from arfd.live.capture.kinds import load_rig
from arfd.live.control.children.processes import PATIENCE_S
from arfd.live.control.history import History
from arfd.live.control.history_file import HistoryFile, history_path
from arfd.live.control.leftovers import drain, note_crash, recover_runs
from arfd.live.control.problems import Problem
from arfd.live.control.requests.status import recorder_statuses
from arfd.live.control.startup.rig_folder import AlreadyRunning, RigFolder, rig_folders
from arfd.live.memory.generations import Generations
from arfd.live.memory.run import Run
from arfd.live.unfinished import records_to, recover_files, unfinished_files
from arfd.support.logs import log

_BRIEF_PATIENCE_S = 10.0  # for a disk that the user has given up


def recover_rig(config: Path, to: Path | None = None, discard: bool = False) -> int:
    """Recover a rig's dead runs and unfinished files, and return how many needed it.

    Samples that cannot be stored in their own file go to the folder `to` if it is given, or are
    dropped if `discard` is true.
    """
    with RigFolder.of(str(source_of(config))) as rig_folder:
        runs = rig_folder.leftovers()
        if to or discard:
            with _history_of(runs) as file:
                for run in recover_runs(runs, _BRIEF_PATIENCE_S, file):
                    _send_elsewhere(run, to, file.history) if to else _discard(run, file.history)
            return len(runs)
        _drain(rig_folder, runs)
        rig = load_rig(config, to_run=False)  # a model that has gone must not stop this
        files = unfinished_files(rig, rig.recorders.values())
        if failed := recover_files(files, partial(isolated, recover_file)):
            raise ArfdError(f"{failed[0]} could not be recovered.")
    return len(runs) + len(files)


@contextmanager
def _history_of(runs: list[Run]) -> Iterator[HistoryFile]:
    """Open the history of the runs' rig. A rig with no saved state keeps none."""
    kept = next((run for run in runs if run.setup.state_file), None)
    path = history_path(Path(kept.setup.state_file or "")) if kept else None
    with closing(HistoryFile(path, runs)) as file:
        if kept:
            note_crash(file.history, kept.rig.name, runs)
        try:
            yield file
        finally:
            file.save()


def _send_elsewhere(run: Run, folder: Path, history: History) -> None:
    for writer in run.writers:  # one that is stuck on a dead disk was killed, and will do no more
        (run.folder / f"{writer}.lock").unlink(missing_ok=True)
    run.rescue_folder.set(str(folder.absolute()))
    try:
        drain(run, PATIENCE_S, history)
        if not run.is_stored:
            raise ArfdError(f"Cannot write in {folder} either. The samples still wait in memory.")
    finally:
        run.rescue_folder.clear()
    log.info("What run %s could not store on its own disk is in %s.", run.setup.uuid, folder)


def _discard(run: Run, history: History) -> None:
    for name, status in recorder_statuses(run).items():
        ring = run.ring(run.rig.primary(run.rig.recorders[name]).name)
        if (seconds := (ring.head - status.frame) / ring.device.rate) > 0:
            message = (
                f'Recorder "{name}": its last {seconds:.1f} s are not stored, and were discarded.'
            )
            history.add(Problem(name, "discarded", message), time.time(), time.time())
            log.warning("%s", message)
    run.remove()


def recover_arf(path: Path) -> int:
    """Recover one file and any dead run that wrote to it. Return how many of these needed it."""
    count = int(journal_path(path).exists())
    for folder in rig_folders():
        if any(_records_to(setup.parent, path) for setup in folder.glob("*/plan")):
            with suppress(AlreadyRunning), RigFolder(folder) as rig_folder:
                runs = rig_folder.leftovers()
                _drain(rig_folder, runs)
                count += len(runs)
    isolated(recover_file, path)
    # This raises for a damaged file, so that it is never reported as "nothing to recover".
    if path.exists() and isolated(_has_open_entry, path):
        isolated(close_stray_entries, path)
        count += 1
    return count


def _has_open_entry(path: Path) -> bool:
    with ArfReader(path) as arf:
        return any(arf.entry_attrs(name, [spec.OPEN]).attrs for name in arf.entry_names)


def _drain(rig_folder: RigFolder, runs: list[Run]) -> None:
    with _history_of(runs) as file:
        unstored = recover_runs(runs, PATIENCE_S, file)
    if unstored:
        raise ArfdError(
            f"Some samples could not be stored, and stay in {rig_folder.folder}. "
            "Fix the disk, and try again before the computer restarts. If it is gone for good, "
            "run `arfd recover` on the configuration file, with --to FOLDER or --discard."
        )


def _records_to(run_folder: Path, path: Path) -> bool:
    try:
        runs = Generations(Run(run_folder), opens_all=False).runs
        return any(records_to(run.rig, path) for run in runs)
    except (OSError, ArfdError):
        return False
