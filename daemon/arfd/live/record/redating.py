"""Mark the entries recorded before the clock is set, and correct their timestamps afterwards."""

from arfd.arf.model import spec
from arfd.arf.write.store import entry_name
from arfd.live.memory.clock import Anchor
from arfd.live.memory.run import Run
from arfd.live.record.file import RecorderFile


class Redating:
    """Corrects the times in one recorder's open file once the system clock is set.

    Each method takes an anchor, which is the primary device's clock at the frame in question.
    """

    def __init__(self, run: Run, file: RecorderFile) -> None:
        self._run, self._file, self._doubt = run, file, run.clock_doubt.get()

    def is_in_doubt(self, anchor: Anchor) -> bool:
        return self._doubt is not None and self._doubt.covers(anchor)

    def mark_file(self, anchor: Anchor) -> None:
        """Note whether the clock was set when the current file was opened."""
        state = self._file.state
        state.first_misdated = state.number + 1 if self.is_in_doubt(anchor) else None
        if state.first_misdated:
            self._file.log("The clock is not set, so the times from here on may be wrong.")

    def mark_entry(self, anchor: Anchor) -> None:
        """Mark the entry that has just been opened, if the clock was not set."""
        if self.is_in_doubt(anchor) and (entry := self._file.state.entry):
            self._file.edit().entry(entry.name).set_text(spec.CLOCK, spec.CLOCK_UNSET)

    def late_step_ns(self, anchor: Anchor, newest: Anchor) -> int:
        """Return the correction for a doubtful time that is stored after the file was corrected."""
        is_late = self.is_in_doubt(anchor) and self._file.state.first_misdated is None
        return newest.utc_offset_ns - anchor.utc_offset_ns if is_late else 0

    def correct(self, anchor: Anchor) -> None:
        """Correct the open file's marked entries, once the recorder reaches a time that is set."""
        state, file = self._file.state, self._file
        if self._doubt and self._doubt.until_ns is None:
            self._doubt = self._run.clock_doubt.get()
        first, doubt = state.first_misdated, self._doubt
        if first is None or doubt is None or doubt.covers(anchor) or not file.has_open(None):
            return
        arf, step_ns = file.edit(), anchor.utc_offset_ns - doubt.utc_offset_ns
        names = (entry_name(file.recorder.name, n) for n in range(first, state.number + 1))
        marked = [name for name in names if arf.attr(name, spec.CLOCK) == spec.CLOCK_UNSET]
        arf.redate(self._run.setup.uuid, marked, anchor.steady_ns + doubt.utc_offset_ns, step_ns)
        state.first_misdated = None
        which = f"{marked[0]} to {marked[-1]}" if marked else "this run's rows"
        file.log(
            f"The clock is set, so the times of {which} were moved by {step_ns / 1e9:+.3f} s. "
            "Earlier lines of this log keep their old times."
        )
