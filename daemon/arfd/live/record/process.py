"""A writer process: the recorders of one file system in turn, up to twice a second."""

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
from arfd.live.record.retry import RetryingRecorder
from arfd.live.record.roster import Roster
from arfd.live.unfinished import recover_files, unfinished_files

_TICK_S = 0.5
_FLAT_OUT_TICK_S = 0.01
_SPACE_S = 2.0
_LAST_TRIES = 2


def write(run: Run, name: str) -> None:
    """Until each of its recorders has stored the end of its devices, or cannot."""
    roster = Roster(run, name)
    run.beat(name)
    run.save(f"{name}.written", None)
    if shunned := run.load(f"{name}.shun", int):
        for key, runner in roster.runners.items():
            if _number(key) == shunned:
                runner.shun_file()
        run.save(f"{name}.shun", None)
    leftovers = _find_leftovers(run, name)
    gc.freeze()
    spaces: dict[str, space.Space] = {}
    measured_at = -_SPACE_S
    while True:
        began = time.monotonic()
        ended = roster.generations.has_ended
        roster.update()
        run, runners = roster.generations.newest, roster.runners
        for key, runner in runners.items():
            if not roster.must_wait(runner):
                run.set_recorder_at_work(name, _number(key))
                runner.step()
                if not (runner.is_done or (ended and runner.failures >= _LAST_TRIES)):
                    run.beat(name)
        run.set_recorder_at_work(name, 0)
        roster.update()
        run, runners = roster.generations.newest, roster.runners
        rings = {ring for each in roster.generations.runs for ring in each.rings}
        replays = [ring for ring in rings if not ring.device.paced and name == run.replay_writer]
        for ring in replays:
            ring.writer_needs(roster.needs(ring))
        current = [k for k in runners.values() if k.state.generation == run.generation]
        if began - measured_at >= _SPACE_S or any(k.began_at > measured_at for k in current):
            measured_at = time.monotonic()
            spaces = space.measure(run.rig, {k.recorder.name: k.path for k in current})
        statuses = {key: _status(k, spaces.get(k.recorder.name)) for key, k in runners.items()}
        run.post(name, WriterStatus(statuses, roster.oldest))
        is_idle = ended and all(k.is_done or k.failures >= _LAST_TRIES for k in runners.values())
        is_over = is_idle and not roster.expects_more
        is_behind = any(runner.is_behind for runner in runners.values())
        if is_over or (leftovers.done() and not is_behind):
            _recover(roster, name, leftovers.result(), every=is_over)
        if is_over:
            return run.save(f"{name}.written", all(runner.is_done for runner in runners.values()))
        if not is_idle:  # else the supervisor's patience limits the wait for another writer
            run.beat(name)
        if not is_behind:
            tick_s = run.rig.tick_s(_TICK_S) or (_FLAT_OUT_TICK_S if replays else _TICK_S)
            wait_s = _FLAT_OUT_TICK_S if ended else began + tick_s - time.monotonic()
            is_woken = signals.is_woken_within(wait_s)
            # A chunk lasts two turns, and the idle one would be a fifth of a small rig's writing.
            if not is_woken and runners and all(k.awaits_chunk for k in runners.values()):
                run.beat(name)
                signals.is_woken_within(began + 2 * tick_s - time.monotonic())


def _number(key: str) -> int:
    """By which the supervisor remembers a recorder. Never 0."""
    return zlib.crc32(key.encode()) + 1


def _find_leftovers(run: Run, name: str) -> Future[list[Path]]:
    """Once in a run, and in a thread: years of folders take long to list on a cold disk."""
    swept = run.load(f"{name}.swept", bool) or run.load("draining", bool)  # its successor sweeps
    run.save(f"{name}.swept", True)  # first, in case one of these files takes the writer down
    recorders = [] if swept else [run.rig.recorders[each] for each in run.writers[name]]
    pool = ThreadPoolExecutor(1)
    found = pool.submit(unfinished_files, run.rig, recorders)
    pool.shutdown(wait=False)
    return found


def _recover(roster: Roster, name: str, leftovers: list[Path], every: bool) -> None:
    """Else only the next one, so that recording does not wait."""
    while leftovers:
        if str(path := leftovers.pop()) not in roster.files_in_use():
            recover_files([path])
            roster.generations.newest.beat(name)
        if not every:
            return


def _status(runner: RetryingRecorder, found: space.Space | None) -> RecorderStatus:
    status = runner.status()
    if found is None:
        return status
    problems = status.problems | ({"space": found.warning} if found.warning else {})
    return replace(
        status, free_bytes=found.free_bytes, seconds_left=found.seconds_left, problems=problems
    )
