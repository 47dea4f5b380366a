"""A recorder's channels on one device, and the way from its ring into their datasets."""

from typing import TYPE_CHECKING

import numpy as np

from arfd.arf.store import ArfFile, EntryGroup
from arfd.config.rig import ChannelConfig, DeviceConfig, RecorderConfig
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run

if TYPE_CHECKING:
    from arfd.arf.chunks import Packer

# Samples reach the disk a whole chunk at a time, and an entry's last chunk is stored whole.
_CHUNK_S = {"continuous": 1.0, "manual": 0.5, "triggered": 0.125}
_LEAST_CHUNK_FRAMES = 2048
# Below this many samples a second, numba's 100 MB and its second to start would buy nothing.
_WORTH_PACKING = 500_000


def chunk_frames(recorder: RecorderConfig, device: DeviceConfig) -> int:
    rate = device.rate
    wanted = max(_CHUNK_S[recorder.mode] * rate, _LEAST_CHUNK_FRAMES)
    most = max(int(min(wanted, rate, device.ring_frames / 4)), 1)
    longest = max(round(recorder.max_entry * rate), 1)
    pieces = -(-longest // most)
    return -(-longest // pieces)  # so that a full entry wastes next to nothing


class SampleWriter:
    def __init__(
        self, ring: Ring, channels: list[ChannelConfig], chunk: int, compress: bool
    ) -> None:
        self.ring, self.channels, self.chunk, self.compress = ring, channels, chunk, compress
        self.dtype = np.dtype(ring.device.dtype)
        self._packer: Packer | None = None
        if len(channels) * ring.device.rate >= _WORTH_PACKING:
            from arfd.arf import chunks

            self._packer = chunks.Packer(self.dtype, [c.column for c in channels], chunk, compress)
            # Compiles now, before any sample depends on it.
            next(iter(self._packer.pack(ring.views(0, 0))))

    def store(self, arf: ArfFile, group: EntryGroup, start: int, frames: int) -> None:
        """Append a chunk, or an entry's last part of one. Raises Lapped before writing anything."""
        parts = self.ring.views(start, start + frames)
        if self._packer:
            with arf.appending_from(self._packer.buffer) as offset:
                packed = self._packer.pack(parts, offset)
                self.ring.verify(start)
                for channel, chunk in zip(self.channels, packed, strict=True):
                    group.column(channel.name).append_chunk(chunk, frames)
        else:
            copies = [np.concatenate([part[:, c.column] for part in parts]) for c in self.channels]
            self.ring.verify(start)
            for channel, samples in zip(self.channels, copies, strict=True):
                group.column(channel.name).append(samples)


def sample_writers(run: Run, recorder: RecorderConfig) -> dict[str, SampleWriter]:
    """By device, the primary one first."""
    return {
        name: SampleWriter(
            run.ring(name),
            channels,
            chunk_frames(recorder, run.rig.devices[name]),
            recorder.compression,
        )
        for name, channels in run.rig.by_device(recorder.channels).items()
    }
