"""Count the entries in which a command aligned two devices by the computer's clock alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

from arfd.support.text import count

if TYPE_CHECKING:  # a summary from the cache would spend most of its time importing numpy
    from arfd.arf.model.dataset import Dataset
    from arfd.arf.model.entry import Entry
    from arfd.arf.model.times import AlignedBy

_ERROR = "In those entries, times on different devices can be 0.1 s off."
_UNPAIRED = (
    f"because there are no paired sync pulses. {_ERROR} If the pulses were stored, pair them "
    "with `arfd detect --kind edges --set sync=true`, and a --channel for each device."
)
_NO_PRIMARY = f"because the device of the recorder's first channel was absent. {_ERROR}"


class ClockTally:
    def __init__(self) -> None:
        self._by_clocks: dict[object, bool] = {}  # for each entry in which devices were aligned
        self._could_pair = False  # an entry whose primary device was absent can have no pairs

    def add(self, entry: Entry, *datasets: Dataset | None) -> AlignedBy | None:
        """Note that these datasets' times are being compared, and return what aligns them.

        Among the datasets, None stands for the primary device.
        """
        if found := entry.aligned_by(*datasets):
            key = entry.uuid, entry.name, entry.timestamp
            self._by_clocks[key] = found == "clocks" or self._by_clocks.get(key, False)
            self._could_pair |= found == "clocks" and entry.clock.primary is not None
        return found

    def merge(self, other: ClockTally) -> None:
        self._by_clocks |= other._by_clocks
        self._could_pair |= other._could_pair

    def notices(self) -> list[str]:
        if not (number := sum(self._by_clocks.values())):
            return []
        entries = count(len(self._by_clocks), "entry", "entries")
        cause = _UNPAIRED if self._could_pair else _NO_PRIMARY
        return [f"{number:,} of {entries} had devices aligned by the clocks alone, {cause}"]


def clock_notices(entry: Entry, *datasets: Dataset | None) -> list[str]:
    """Return the notices that a `ClockTally` gives for a single entry."""
    tally = ClockTally()
    tally.add(entry, *datasets)
    return tally.notices()
