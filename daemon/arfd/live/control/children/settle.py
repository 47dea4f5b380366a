"""End the logs of a process that will not be restarted, so that no reader waits for more."""

import msgspec
import numpy as np

from arfd.config.rig import DetectorPart
from arfd.live.memory.messages import EventBatch
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of


def settle_played(run: Run) -> None:
    for output in run.rig.outputs:
        run.output_logs(output).played.settled = NEVER


def settle_feedback(run: Run) -> None:
    for output in run.rig.outputs:
        run.output_logs(output).feedback.settled = NEVER


def settle_events(run: Run) -> None:
    """Cut the open events, and make the writers keep the frames that were never examined."""
    for part in run.detector_parts:
        if run.events(part).settled < NEVER:
            run.events(part).append(msgspec.msgpack.encode(_last_batch(run, part)))
            run.events(part).settled = NEVER
    for link in run.sync_links:
        run.sync_log(link).settled = NEVER


def _last_batch(run: Run, part: DetectorPart) -> EventBatch:
    log, at_rest = run.events(part), [-1] * len(part.channels)
    message = log.last()
    last = msgspec.msgpack.decode(message, type=EventBatch) if message else EventBatch(0, [], b"")
    examined_to, head = max(log.settled, last.settled), run.ring(part.device.name).head
    rows = [(n, at, max(examined_to, at + 1), 1) for n, at in enumerate(last.onsets) if at >= 0]
    dtype = settings_of(part, part.detector.settings).found_dtype(part.device.rate)
    cut = np.zeros(len(rows), dtype)
    cut[["channel", "start", "stop", "cut"]] = rows
    blind = (examined_to, head) if examined_to < head else None
    return EventBatch(NEVER, at_rest, cut.tobytes(), blind)
