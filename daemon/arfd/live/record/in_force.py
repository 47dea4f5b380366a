"""Find the file that a recorder should be recording to now, however far behind it is."""

from pathlib import Path

from arfd.config import edit, pattern
from arfd.config.calendar import minute_at
from arfd.config.rig import RecorderConfig
from arfd.live.memory.run import Run
from arfd.live.record.decide.detours import Place
from arfd.live.record.decide.state import RecorderState
from arfd.live.record.requests import read_requests


class InForce:
    """Reads ahead of a recorder, through every reload and `set` that it has yet to reach."""

    def __init__(self, run: Run, recorder: RecorderConfig, state: RecorderState) -> None:
        self.run = run
        self.recorder: RecorderConfig | None = recorder  # None once a reload has removed it
        given = (order.metadata for order in reversed(state.plan.orders))
        self._metadata = next((each for each in given if each is not None), state.plan.metadata)
        self._offset, self._date = state.commands, state.plan.date

    def update(self) -> None:
        for after, accepted in read_requests(self.run, self._offset):
            if accepted.generation > self.run.generation:
                self._follow(self.run.at(accepted.generation))
            elif self.recorder and (order := accepted.orders.get(self.recorder.name)):
                self._metadata = self._metadata if order.metadata is None else order.metadata
            self._offset = after

    def _follow(self, new: Run) -> None:
        renames = edit.renames(edit.inputs_of(self.run.rig), edit.inputs_of(new.rig))
        name = renames.get(self.recorder.name, self.recorder.name) if self.recorder else ""
        self.run, self.recorder = new, new.rig.recorders.get(name)
        self._metadata = new.setup.metadata.get(name, {})

    def last_resorts(self, writer: str) -> list[Path]:
        """Return the fixed folders of other writers' recorders, if this recorder was removed."""
        rig, own = self.run.rig, self.run.writers[writer]
        others = [] if self.recorder else [r for r in rig.recorders.values() if r.name not in own]
        return [pattern.fixed_folder(rig, each) for each in others]

    def place(self) -> Place:
        """Return the file that the recorder should use today, and its fixed folder.

        If a reload has removed the recorder, the configuration file's path is used instead.
        """
        rig, recorder = self.run.rig, self.recorder
        if recorder is None:
            return Place(Path(rig.source), Path(rig.source).parent)
        if (ring := self.run.ring(rig.primary(recorder).name)).has_clock:
            self._date = minute_at(ring.utc_at(ring.head), None).date
        file = pattern.file_path(rig, recorder, self._metadata, self._date or "date", "HHMMSS")
        return Place(file, pattern.fixed_folder(rig, recorder))
