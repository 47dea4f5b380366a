"""Track which recorders a writer runs. Reloads add and remove them, and move them to other disks.

A recorder belongs to the writer that is named by the generation in its checkpoint, so it never has
two writers.
"""

import gc
import time
from collections import deque
from pathlib import Path

from arfd.config import pattern
from arfd.config.rig import RecorderConfig
from arfd.live.memory.generations import Generations
from arfd.live.memory.messages import RecorderWarning, WriterStatus
from arfd.live.memory.ring import NEVER, Ring
from arfd.live.memory.run import Run
from arfd.live.record.checkpoint import Checkpoint
from arfd.live.record.decide.state import RecorderState
from arfd.live.record.feeds.events import patience_frames
from arfd.live.record.retry import RetryingRecorder

_MOST_WARNINGS = 20

_Standing = tuple[Run, RecorderConfig, RecorderState]


def _file_of(run: Run, recorder: RecorderConfig, state: RecorderState) -> Path:
    return pattern.undated_path(run.rig, recorder, state.plan.metadata)


class Roster:
    def __init__(self, run: Run, writer: str) -> None:
        self.generations, self._writer = Generations(run), writer
        self.recorders: dict[str, RetryingRecorder] = {}  # by key
        self.oldest = 0  # the first generation that any writer's recorder is still in
        self.expects_more = False
        last = run.status(writer, WriterStatus) or WriterStatus()
        self.warnings: deque[RecorderWarning] = deque(last.warnings, _MOST_WARNINGS)
        self._standings: dict[str, _Standing] = {}
        self._read()

    def update(self) -> None:
        if self.generations.update() or len(self.generations.runs) > 1:
            self._read()
            if len(self.generations.runs) == 1:
                gc.collect()  # a cycle may be all that still holds an old ring's memory

    def _read(self) -> None:
        runs, checkpoints = {run.generation: run for run in self.generations.runs}, {}
        for run in runs.values():
            for recorder in run.rig.recorders.values():
                if recorder.key not in checkpoints:
                    checkpoints[recorder.key] = recorder.name, Checkpoint(run, recorder)
        self._standings = {}
        for key, (name, checkpoint) in checkpoints.items():
            state = checkpoint.last_known()
            if (its := runs.get(state.generation)) and name in its.rig.recorders:
                self._standings[key] = (its, its.rig.recorders[name], state)
        self.recorders = {key: each for key, each in self.recorders.items() if not each.has_left}
        self.expects_more = False
        for key, (run, recorder, _) in self._standings.items():
            if run.writer_of(recorder.name) == self._writer:
                if key not in self.recorders:
                    self.recorders[key] = RetryingRecorder(run, recorder, self.warnings)
            else:
                later = (each for each in runs.values() if each.generation > run.generation)
                self.expects_more |= any(
                    recorder.name in e.writers.get(self._writer, ()) for e in later
                )
        self.oldest = min([max(runs), *(run.generation for run, _, _ in self._standings.values())])

    def files_in_use(self) -> set[str | None]:
        self._read()
        return {state.path for _, _, state in self._standings.values()}

    def must_wait(self, recorder: RetryingRecorder) -> bool:
        """Return whether a recorder must wait for another recorder to leave its file.

        This happens when two birds change boxes, for example.
        """
        if len(self.generations.runs) == 1 or recorder.state.path:
            return False
        if (own := self._standings.get(recorder.config.key)) is None:
            return False
        run, device = own[0], own[0].rig.primary(own[1])
        patience_s = patience_frames(own[1], device) / device.rate / max(device.speed, 1)
        return time.monotonic() - recorder.began_at < patience_s and any(
            other[0].generation < run.generation and _file_of(*other) == _file_of(*own)
            for other in self._standings.values()
        )

    def needs(self, ring: Ring) -> int:
        """Return the first frame of a ring that any recorder may read, now or after a reload."""
        frames = [recorder.needs(ring) for recorder in self.recorders.values()]
        for run in self.generations.runs:
            if run.generation > self.oldest and ring in run.rings:
                frames.append(max(run.setup.first_frame(ring.device), ring.first_frame))
        return min(frames, default=NEVER)
