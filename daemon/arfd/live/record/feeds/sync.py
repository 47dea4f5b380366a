"""Read a sync line's pairs from their log, and store them in one recorder's entries.

No entry waits for the next pulse. It closes with the pairs that are known, and gets the following
pairs as they come, for as long as its file is open.
"""

from bisect import bisect_left, bisect_right
from operator import itemgetter

import msgspec
import numpy as np

from arfd.arf.model.spec import RESIDUAL, SYNC_PREFIX
from arfd.arf.model.sync import PAIR_ROW, PAIRS_AROUND, REACH_S, residual_s, sync_layout
from arfd.arf.write.store import EntryGroup
from arfd.config.rig import RecorderConfig, SyncLink
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import SyncReport
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.record.decide.state import SyncTable
from arfd.live.record.feeds.events import Patience

_DECODER = msgspec.msgpack.Decoder(SyncReport)
_KEPT = 4096  # pairs behind the cursor, for entries and stimuli that are taken again
_SURELY_PAIRED_S = 2.0
_CHUNK_ROWS = 256
_FIRST, _SECOND = itemgetter(0), itemgetter(1)


class SyncReader:
    """Reads and stores sync pairs: a frame of the primary device with a frame of `device`."""

    def __init__(self, run: Run, recorder: RecorderConfig, link: SyncLink) -> None:
        self.device, self._log = link.other.device.name, run.sync_log(link)
        self._primary, self._ring = run.ring(link.reference.device.name), run.ring(self.device)
        self._rate = self._primary.device.rate
        self._patience = Patience(run, recorder, self._primary)
        self._pairs: list[tuple[int, int]] = []
        self._offset = self._settled = 0
        self.problem = ""

    def read(self, cursor: int) -> None:
        settled = self._log.settled
        try:
            for after, message in self._log.read(self._offset):
                report = _DECODER.decode(message)
                self._pairs += report.pairs
                self._offset, self.problem = after, report.problem
        except Lapped:
            self._offset = self._log.oldest(self._log.capacity // 2)
            return self.read(cursor)
        self._settled = max(settled, self._primary.first_frame)
        del self._pairs[: max(bisect_left(self._pairs, cursor, key=_FIRST) - _KEPT, 0)]

    @property
    def settled(self) -> int:
        """The frame before which pulses were examined, or NEVER if waiting would lose samples."""
        return NEVER if self._patience.has_run_out(self._settled) else self._settled

    def _lost(self, pair: tuple[int, int]) -> tuple[int, int]:
        """Return how many frames each device had lost before a pair.

        Equal counts mean that there is no gap in between. A pair is not valid across a gap, whose
        length may be an estimate.
        """
        return self._primary.lost_before(pair[0]), self._ring.lost_before(pair[1])

    def primary_frame(self, frame: int) -> int:
        """Convert a frame of `device` to a frame of the primary device.

        The newest pairs are not used, so that a later call gives the same result.
        """
        by_clock, rate = self._primary.frame_of(self._ring, frame), self._ring.device.rate
        stop = bisect_right(self._pairs, frame - _SURELY_PAIRED_S * rate, key=_SECOND)
        lost = self._lost((by_clock, frame))
        pairs = [
            p for p in self._pairs[max(stop - 2 * PAIRS_AROUND, 0) : stop] if self._lost(p) == lost
        ]
        if len(pairs) < 3 or frame - pairs[-1][1] > REACH_S * rate:
            return by_clock
        offsets = np.array(pairs) - pairs[-1]
        line = np.polyfit(offsets[:, 1], offsets[:, 0], 1)
        return pairs[-1][0] + round(float(np.polyval(line, frame - pairs[-1][1])))

    def begin(self, group: EntryGroup, entry: str, firsts: tuple[int, int]) -> SyncTable:
        group.events(SYNC_PREFIX + self.device, sync_layout(self._rate, self.device), _CHUNK_ROWS)
        return SyncTable(entry, self.device, firsts, self._lost(firsts))

    def take(self, table: SyncTable, written: int) -> list[tuple[int, int]]:
        """Return the pairs that an entry still lacks. An open entry gets none beyond `written`."""
        pairs, reach = self._pairs, REACH_S * self._rate
        at = bisect_right(pairs, table.last, key=_FIRST)
        if not table.rows and (inside := bisect_left(pairs, table.firsts[0], key=_FIRST)):
            is_near = table.firsts[0] - pairs[inside - 1][0] <= reach
            at = max(at, inside - PAIRS_AROUND if is_near else inside)
        found = []
        for pair in pairs[at:]:
            if self._is_whole(table) or pair[0] > (table.stop + reach if table.stop else written):
                break
            table.last = pair[0]
            if self._lost(pair) == table.lost:
                found.append((pair[0] - table.firsts[0], pair[1] - table.firsts[1]))
                table.rows += 1
        return found

    @staticmethod
    def _is_whole(table: SyncTable) -> bool:
        return table.stop is not None and table.last >= table.stop and table.rows >= PAIRS_AROUND

    def is_done(self, table: SyncTable) -> bool:
        is_past = table.stop is not None and self._settled > table.stop + REACH_S * self._rate
        return is_past or self._is_whole(table)

    def store(self, group: EntryGroup, table: SyncTable, rows: list[tuple[int, int]]) -> None:
        stored = group.column(SYNC_PREFIX + self.device)
        before = stored.length
        stored.append(np.array(rows, PAIR_ROW))
        # The residual reads all the rows, so an open entry updates it only when they have doubled.
        is_due = table.stop is not None or stored.length.bit_length() > before.bit_length()
        if is_due and (residual := residual_s(stored.read(), self._rate)) is not None:
            stored.set_attr(RESIDUAL, residual)
