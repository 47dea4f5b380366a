"""Adding up what one recorder does on each local day, for the status."""

from arfd.config.calendar import minute_at
from arfd.live.memory.messages import DayTotals
from arfd.live.memory.ring import Ring

_KEPT_DAYS = 3


class DayCounter:
    """The totals lie in the recorder's checkpoint, so a new writer counts nothing twice."""

    def __init__(self, days: dict[str, DayTotals], primary: Ring) -> None:
        self._days, self._primary = days, primary

    def _day_of(self, frame: int) -> DayTotals:
        date = minute_at(self._primary.utc_at(frame), None).date
        if date not in self._days:
            for old in list(self._days)[: 1 - _KEPT_DAYS]:
                del self._days[old]
            self._days[date] = DayTotals()
        return self._days[date]

    def add_entry(self, start: int) -> None:
        day = self._day_of(start)
        day.entries, day.last_entry = day.entries + 1, self._primary.utc_at(start) / 1e9

    def remove_entry(self, start: int) -> None:
        day = self._day_of(start)
        day.entries = max(day.entries - 1, 0)

    def add_frames(self, start: int, recorded: int = 0, listened: int = 0, lost: int = 0) -> None:
        """Count frames on the day of `start`. A negative count takes recorded frames back."""
        day, rate = self._day_of(start), self._primary.device.rate
        day.recorded_s = max(day.recorded_s + recorded / rate, 0)
        day.listened_s += listened / rate
        day.lost_s += lost / rate
