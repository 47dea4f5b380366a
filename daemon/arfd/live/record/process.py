"""The writer process, which runs the recorders of one file system in turn, up to twice a second."""

import gc
import time
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from msgspec.structs import replace

from arfd.live import signals
from arfd.live.memory.messages import RecorderStatus, WriterStatus
from arfd.live.memory.run import Run
from arfd.live.record import space
from arfd.live.record.abandoned import AbandonedFiles
from arfd.live.record.retry import RetryingRecorder
from arfd.live.record.roster import Roster
from arfd.live.unfinished import recover_files, unfinished_files
from arfd.support.logs import log

_TICK_S = 0.5
_FLAT_OUT_TICK_S = 0.01
_SPACE_S = 2.0
_LAST_TRIES = 2


def write(run: Run, name: str) -> None:
    """Run a writer until each of its recorders has stored its devices' last frames, or cannot."""
    roster = Roster(run, name)
    run.written(name).clear()
    run.beat(name)
    if shunned := run.shunned(name).get():
        for key, recorder in roster.recorders.items():
            if _number(key) == shunned:
                recorder.shun_file()
        run.shunned(name).clear()
    if run.hung(name).get():
        _leave_hung_disk(roster, name)
    leftovers, abandoned = _find_leftovers(run, name), AbandonedFiles(run.abandoned(name))
    gc.freeze()
    spaces: dict[str, space.Space] = {}
    measured_at = -_SPACE_S
    while True:
        began = time.monotonic()
        ended = roster.generations.has_ended
        roster.update()
        run, recorders = roster.generations.newest, roster.recorders
        for key, recorder in recorders.items():
            if not roster.must_wait(recorder):
                run.recorder_at_work(name).set(_number(key))
                recorder.step()
                if not (recorder.is_done or (ended and recorder.failures >= _LAST_TRIES)):
                    run.beat(name)
        run.recorder_at_work(name).set(0)
        roster.update()
        run, recorders = roster.generations.newest, roster.recorders
        rings = {ring for each in roster.generations.runs for ring in each.rings}
        replays = [ring for ring in rings if not ring.device.paced and name == run.replay_writer]
        for ring in replays:
            ring.writer_needs(roster.needs(ring))
        current = [each for each in recorders.values() if each.config.name in run.rig.recorders]
        if began - measured_at >= _SPACE_S or any(each.began_at > measured_at for each in current):
            measured_at = time.monotonic()
            spaces = space.measure(run.rig, {each.config.name: each.path for each in current})
        statuses = {
            key: _status(each, spaces.get(each.config.name)) for key, each in recorders.items()
        }
        _post(roster, name, statuses)
        is_idle = ended and all(
            each.is_done or each.failures >= _LAST_TRIES for each in recorders.values()
        )
        is_over = is_idle and not roster.expects_more
        is_behind = any(recorder.is_behind for recorder in recorders.values())
        if is_over:  # first, since an earlier file may be on a disk that hangs
            run.written(name).set(all(recorder.is_done for recorder in recorders.values()))
        if is_over or (leftovers.done() and not is_behind):
            _recover(roster, name, leftovers.result(), every=is_over)
        if abandoned.paths and not is_behind:
            abandoned.tend(run.setup.mount_points, roster.files_in_use(), is_last=is_over)
        if is_over:
            for path in abandoned.paths:
                log.warning(
                    "%s is unfinished. When its disk works, run `arfd recover` on it.", path
                )
            return
        if not is_idle:  # else the supervisor's patience limits the wait for another writer
            run.beat(name)
        if not is_behind:
            tick_s = run.rig.tick_s(_TICK_S) or (_FLAT_OUT_TICK_S if replays else _TICK_S)
            wait_s = _FLAT_OUT_TICK_S if ended else began + tick_s - time.monotonic()
            is_woken = signals.is_woken_within(wait_s)
            # A chunk lasts two turns. Skip the idle turn, which is a fifth of the writer's work on
            # a small rig.
            if not is_woken and recorders and all(each.awaits_chunk for each in recorders.values()):
                run.beat(name)
                signals.is_woken_within(began + 2 * tick_s - time.monotonic())


def _post(roster: Roster, name: str, statuses: dict[str, RecorderStatus]) -> None:
    roster.generations.newest.post(name, WriterStatus(statuses, roster.oldest, [*roster.warnings]))


def _leave_hung_disk(roster: Roster, name: str) -> None:
    """Move the recorders to which a reload has given another disk, before the others can hang."""
    for recorder in roster.recorders.values():
        recorder.escape_hung_disk()
    while leaving := [each for each in roster.recorders.values() if each.is_escaping]:
        for recorder in leaving:
            recorder.step()
        roster.update()
        _post(roster, name, {key: each.status() for key, each in roster.recorders.items()})
        roster.generations.newest.beat(name)
        if not any(recorder.is_behind for recorder in leaving):
            signals.is_woken_within(_FLAT_OUT_TICK_S)
    roster.generations.newest.hung(name).clear()


def _number(key: str) -> int:
    """Return the number by which the supervisor remembers a recorder. It is never 0."""
    return zlib.crc32(key.encode()) + 1


def _find_leftovers(run: Run, name: str) -> Future[list[Path]]:
    """Start the search for files that earlier runs left unfinished, once in each run.

    It runs in a thread, because years of folders take a long time to list on a cold disk.
    """
    swept = run.swept(name).get() or run.draining.get()  # its successor sweeps
    run.swept(name).set(True)  # first, in case one of these files takes the writer down
    configs = [] if swept else [run.rig.recorders[each] for each in run.writers[name]]
    pool = ThreadPoolExecutor(1)
    found = pool.submit(unfinished_files, run.rig, configs)
    pool.shutdown(wait=False)
    return found


def _recover(roster: Roster, name: str, leftovers: list[Path], every: bool) -> None:
    """Recover the next leftover file, or all of them if `every` is true.

    Recovering one file at a time keeps the recording from waiting.
    """
    while leftovers:
        taken = roster.generations.newest.setup.taken_files
        if str(path := leftovers.pop()) not in {*roster.files_in_use(), *taken}:
            recover_files([path])
            roster.generations.newest.beat(name)
        if not every:
            return


def _status(recorder: RetryingRecorder, found: space.Space | None) -> RecorderStatus:
    status = recorder.status()
    if found is None:
        return status
    problems = status.problems | ({"space": found.warning} if found.warning else {})
    return replace(
        status, free_bytes=found.free_bytes, seconds_left=found.seconds_left, problems=problems
    )
