"""Count how often each feedback rule has played today, for its `quota`."""

from msgspec.structs import replace

from arfd.config.calendar import minute_at
from arfd.config.rig import RuleConfig
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import PlayedBatch
from arfd.live.memory.run import Run

_MOST_COUNTS = 200  # the oldest are dropped first, such as those of old rehearsals


class PlayCounter:
    """Counts one rule's plays on the current day.

    A trial counts as soon as it is cued, and is subtracted again if it turns out to be missed. The
    counts are kept in the run's folder. The supervisor carries them from one run to the next.
    """

    def __init__(self, run: Run, rule: RuleConfig) -> None:
        self._cell, self._log, self._rule = run.plays, run.output_logs(rule.output).played, rule
        self._ring = run.ring(run.rig.outputs[rule.output].device)
        self._day, self._offset = run.plays_of(rule), self._log.end
        self._unsure: set[int] = set()  # the frames of counted trials whose outcome is to come

    def remember(self, earlier: "PlayCounter") -> None:
        """Take over the trials from before a reload."""
        if earlier._log is self._log:
            self._offset, self._unsure = earlier._offset, earlier._unsure

    def today(self, frame: int) -> int:
        """Return the count for the local day that contains this frame of the output."""
        date = minute_at(self._ring.utc_at(frame), None).date
        if date != self._day.date:
            self._day, self._unsure = replace(self._day, date=date, count=0), set()
        return self._day.count

    def add(self, frame: int) -> None:
        self._save(self.today(frame) + 1)
        self._unsure.add(frame)

    def read(self) -> None:
        """Read the outcomes of trials, and subtract the missed trials from the count."""
        if not self._unsure:
            self._offset = self._log.end
        for after, batch in read_log(self._log, self._offset, PlayedBatch):
            self._offset = after
            for row in batch.renditions:
                if row.rule == self._rule.name and row.on_output[1] in self._unsure:
                    if row.outcome in ("played", "missed"):
                        self._unsure.remove(row.on_output[1])
                    if row.outcome == "missed":
                        self._save(self._day.count - 1)

    def _save(self, count: int) -> None:
        self._day = day = replace(self._day, count=count)
        others = [each for each in self._cell.get() or () if each.key != day.key]
        self._cell.set([*others[-_MOST_COUNTS:], day])
