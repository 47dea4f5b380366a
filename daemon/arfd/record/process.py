"""The writer process: every recorder in turn, twice a second."""

import gc
import time
from pathlib import Path

from msgspec.structs import replace

from arfd import child, pattern
from arfd.record import space
from arfd.record.keeper import Keeper
from arfd.record.leftovers import recover_files
from arfd.shared.messages import RecorderStatus, WriterStatus
from arfd.shared.run import Run

_TICK_S = 0.5
_FLAT_OUT_TICK_S = 0.01
_SPACE_S = 2.0
_LAST_TRIES = 2


def write(run: Run) -> None:
    """Until every recorder has stored the end of its devices, or cannot."""
    keepers = [Keeper(run, recorder) for recorder in run.rig.recorders.values()]
    run.beat("writer")
    if shunned := run.load("shun", int):
        keepers[shunned - 1].shun_file()
        run.save("shun", 0)
    if run.load("swept", bool) is None:
        run.save("swept", True)  # first, in case one of these files takes the writer down
        recover_files(run.rig, in_use={keeper.state.path for keeper in keepers})
    gc.freeze()
    tick_s = run.rig.tick_s(_TICK_S) or _FLAT_OUT_TICK_S
    spaces: dict[str, space.Space] = {}
    measured_at = -_SPACE_S
    while True:
        began = time.monotonic()
        ended = all(ring.ended for ring in run.rings)
        for number, keeper in enumerate(keepers, 1):
            run.recorder_at_work = number
            keeper.step()
            run.beat("writer")
        run.recorder_at_work = 0
        for ring in run.rings:
            if not ring.device.paced:
                ring.writer_needs(min(keeper.needs(ring.device.name) for keeper in keepers))
        if began - measured_at >= _SPACE_S:
            measured_at = began
            spaces = space.measure(run.rig, {k.recorder.name: _path(run, k) for k in keepers})
        statuses = {k.recorder.name: _status(k, spaces.get(k.recorder.name)) for k in keepers}
        run.post("writer", WriterStatus(statuses))
        if all(keeper.state.done for keeper in keepers) and ended:
            run.save("written", True)
            return
        if ended and all(k.state.done or k.failures >= _LAST_TRIES for k in keepers):
            return
        if not any(keeper.is_behind for keeper in keepers):
            child.wait(_FLAT_OUT_TICK_S if ended else began + tick_s - time.monotonic())


def _path(run: Run, keeper: Keeper) -> Path:
    if keeper.state.path:
        return Path(keeper.state.path)
    return pattern.file_path(run.rig, keeper.recorder, keeper.state.metadata, "date", "time")


def _status(keeper: Keeper, found: space.Space | None) -> RecorderStatus:
    status = keeper.status()
    if found is None:
        return status
    problems = status.problems | ({"space": found.warning} if found.warning else {})
    return replace(
        status, free_bytes=found.free_bytes, seconds_left=found.seconds_left, problems=problems
    )
