"""Read what one output played, and what its rules judged, from its log for one recorder."""

from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from arfd.config.rig import RecorderConfig
from arfd.live.memory.message_log import read_log
from arfd.live.memory.messages import Order
from arfd.live.memory.playback import PlayedBatch
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.record.feeds.events import Patience
from arfd.live.record.feeds.sync import SyncReader


class PlayedReader:
    """Turns an output's played sounds and renditions into orders, in primary device frames."""

    def __init__(
        self,
        run: Run,
        recorder: RecorderConfig,
        output: str,
        offsets: dict[str, int],
        syncs: dict[str, SyncReader],
    ) -> None:
        self.name, self._offsets, self._log = output, offsets, run.output_logs(output).played
        self.ring = run.ring(run.rig.outputs[output].device)
        self._primary = run.ring(run.rig.primary(recorder).name)
        self._patience = Patience(run, recorder, self._primary)
        self._rig, self._recorder, self._settled = run.rig, recorder, 0
        sync = syncs.get(self.ring.device.name)
        self._convert = sync.primary_frame if sync else partial(self._primary.frame_of, self.ring)

    @property
    def was_overwritten(self) -> bool:
        return not self._log.holds(self._offsets.get(self.name, 0))

    def read(self) -> Iterator[Order]:
        settled = self._log.settled
        for after, batch in read_log(self._log, self._offsets.get(self.name, 0), PlayedBatch):
            self._offsets[self.name] = after
            yield from self._orders(batch)
        self._settled = self._convert(max(settled, self.ring.first_frame))

    def read_again(self) -> Iterator[Order]:
        for after, batch in read_log(self._log, 0, PlayedBatch):
            if after <= self._offsets.get(self.name, 0):
                yield from self._orders(batch)

    def _orders(self, batch: PlayedBatch) -> Iterator[Order]:
        for row in batch.rows:
            if self.ring is not self._primary:
                start = self._convert(row.start)
                stop = row.stop and self._convert(row.stop)
                row = replace(row, start=start, stop=stop, exact=False)
            yield Order("played", row.start, row.name, played=row)
        for each in batch.renditions:
            # Two boxes can share a speaker, and still each has only its own bird's renditions.
            if self._recorder in self._rig.boxes_of(self.name, each.channel):
                if each.device != self._primary.device.name:
                    start, stop = map(self._convert, each.on_output)
                    each = replace(each, start=start, stop=stop)
                yield Order("judged", each.start, each.name, rendition=each)

    @property
    def settled(self) -> int:
        """The frame before which all is reported, or NEVER if waiting longer would lose samples."""
        return NEVER if self._patience.has_run_out(self._settled) else self._settled
