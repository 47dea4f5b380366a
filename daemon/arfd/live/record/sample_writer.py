"""Copy the samples of a recorder's channels from one device's ring into their datasets."""

import numpy as np

from arfd.arf.model.layouts import DatasetForm
from arfd.arf.write.chunks import WORTH_COMPILING, Packer
from arfd.arf.write.store import ArfFile, EntryGroup
from arfd.config.rig import ChannelConfig, DeviceConfig, Mode, RecorderConfig
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run

# Samples reach the disk a whole chunk at a time, and an entry's last chunk is stored whole.
_CHUNK_S: dict[Mode, float] = {"continuous": 1.0, "manual": 0.5, "triggered": 0.125}
_LEAST_CHUNK_FRAMES = 2048


def chunk_frames(recorder: RecorderConfig, device: DeviceConfig) -> int:
    rate = device.rate
    wanted = max(_CHUNK_S[recorder.mode] * rate, _LEAST_CHUNK_FRAMES)
    most = max(int(min(wanted, rate, device.ring_frames / 4)), 1)
    longest = max(round(recorder.max_entry * rate), 1)
    pieces = -(-longest // most)
    return -(-longest // pieces)  # so that a full entry wastes almost no space


class SampleWriter:
    def __init__(
        self, ring: Ring, channels: list[ChannelConfig], chunk: int, compress: bool
    ) -> None:
        self.ring, self.channels, self.chunk, self.compress = ring, channels, chunk, compress
        self.dtype = np.dtype(ring.device.dtype)
        form = DatasetForm(self.dtype, chunk, compress)
        is_wide = len(channels) * ring.device.rate >= WORTH_COMPILING
        self._packer = Packer(form, [channel.column for channel in channels], is_wide)

    def store(self, arf: ArfFile, group: EntryGroup, start: int, frames: int) -> None:
        """Append a chunk to each channel. The last chunk of an entry may be partial.

        If the ring has overwritten the frames, Lapped is raised before anything is written.
        """
        with arf.appending_from(self._packer.buffer) as offset:
            packed = self._packer.pack(self.ring.views(start, start + frames), offset)
            self.ring.verify(start)
            for channel, chunk in zip(self.channels, packed, strict=True):
                group.column(channel.name).append_chunk(chunk, frames)


def sample_writers(run: Run, recorder: RecorderConfig) -> dict[str, SampleWriter]:
    """Return a recorder's sample writers by device name, the primary device first."""
    return {
        name: SampleWriter(
            run.ring(name),
            channels,
            chunk_frames(recorder, run.rig.devices[name]),
            recorder.compression,
        )
        for name, channels in run.rig.by_device(recorder.channels).items()
    }
