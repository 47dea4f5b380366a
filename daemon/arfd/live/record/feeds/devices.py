"""Read what a device reports besides its samples, for one recorder: facts, notes and markers."""

from collections import deque
from collections.abc import Iterator

from arfd.config.rig import DeviceConfig
from arfd.live.memory.message_log import read_log
from arfd.live.memory.messages import DeviceFacts, DeviceNote, Marker, Order
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run
from arfd.live.memory.setup import markers_log, notes_log

_KEPT_FACTS = 100


class DeviceReader:
    def __init__(
        self, run: Run, device: DeviceConfig, primary: Ring, offsets: dict[str, int]
    ) -> None:
        """Open the device's logs. `offsets` records how far each was handled, and is updated."""
        self.name, self._primary, self._offsets = device.name, primary, offsets
        self._notes, self._notes_name = run.device_notes(device), notes_log(device)
        self._markers, self._markers_name = run.markers(device), markers_log(device)
        self._facts: deque[tuple[int, DeviceFacts]] = deque(maxlen=_KEPT_FACTS)
        self._read_to = 0  # the facts are needed from before a recorder's first note too

    def read_notes(self) -> Iterator[tuple[str, int]]:
        """Yield the new lines for the file's log, each with its time."""
        if self._notes is None or self._notes.end == self._read_to:
            return
        for after, note in read_log(self._notes, self._read_to, DeviceNote):
            self._read_to = after
            self._facts.append((note.frame, note.facts))
            if after > self._offsets.get(self._notes_name, 0):
                self._offsets[self._notes_name] = after
                if note.message:
                    yield self._line(note.message), note.utc_ns

    def _line(self, message: str) -> str:
        return f'Device "{self.name}": {message}'

    @property
    def lasting_warnings(self) -> list[str]:
        return list(map(self._line, self._facts[-1][1].warnings.values())) if self._facts else []

    def facts_at(self, frame: int) -> DeviceFacts:
        earlier = (facts for since, facts in reversed(self._facts) if since <= frame)
        return next(earlier, self._facts[0][1] if self._facts else DeviceFacts())

    @property
    def has_lost_markers(self) -> bool:
        offset = self._offsets.get(self._markers_name, 0)
        return self._markers is not None and not self._markers.holds(offset)

    def read_markers(self) -> Iterator[Order]:
        for after, order in self._marks_from(self._offsets.get(self._markers_name, 0)):
            self._offsets[self._markers_name] = after
            yield order

    def read_markers_again(self) -> Iterator[Order]:
        read_to = self._offsets.get(self._markers_name, 0)
        return (order for after, order in self._marks_from(0) if after <= read_to)

    def _marks_from(self, offset: int) -> Iterator[tuple[int, Order]]:
        for after, marker in read_log(self._markers, offset, Marker) if self._markers else ():
            yield after, Order("mark", round(self._primary.frame_at(marker.steady_ns)), marker.name)
