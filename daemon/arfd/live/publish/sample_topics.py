"""The `samples` and `level` topics of one device."""

import time
from collections.abc import Sized
from typing import Protocol

from arfd.config.rig import ChannelConfig, DetectorPart
from arfd.live.memory import levels
from arfd.live.memory.ring import Ring
from arfd.live.publish.publisher import Publisher
from arfd.support.formats import FULL_SCALE

LEVEL_S = 0.1
_MOST_BYTES = 4 << 20  # of a backlog; anything older is dropped


class RunningDetector(Protocol):
    part: DetectorPart

    @property
    def rules(self) -> Sized: ...

    def levels(self) -> list[float]:
        """Each channel's threshold, in stored steps."""


class SampleTopics:
    def __init__(self, ring: Ring, publisher: Publisher) -> None:
        self._ring = ring
        self.channels: list[ChannelConfig] = []  # after a change of these two, `resubscribe`
        self.runners: list[RunningDetector] = []
        self._publisher = publisher
        self._most = max(_MOST_BYTES // ring.device.frame_bytes, 1)
        self._sampled: list[ChannelConfig] = []
        self.wants_levels = False
        self._sample_frame = self._level_frame = 0
        self._level_at = 0.0

    def resubscribe(self) -> None:
        """Only feedback, and samples or events that are wanted, are worth a wake-up a block."""
        ring, wants = self._ring, self._publisher.wants
        if not self._sampled:
            self._sample_frame = ring.head
        if not self.wants_levels:
            self._level_frame = ring.head
        self._sampled = [c for c in self.channels if wants(f"samples.{c.name}")]
        self.wants_levels = wants(f"level.{ring.device.name}")
        ring.is_awaited = (
            bool(self._sampled)
            or any(runner.rules for runner in self.runners)
            or any(
                wants(f"event.{runner.part.detector.name}.{channel.name}")
                for runner in self.runners
                for channel in runner.part.channels
            )
        )

    def publish(self) -> None:
        if self._sampled:
            self._publish_samples()
        if self.wants_levels and (now := time.monotonic()) >= self._level_at:
            self._level_at = now + 0.8 * LEVEL_S
            self._publish_levels()

    def _publish_samples(self) -> None:
        ring = self._ring
        self._sample_frame, block = levels.newest(ring, self._sample_frame, self._most)
        if block is None:
            return
        first = self._sample_frame - len(block)
        shared = {
            "frame": first,
            "time": ring.utc_at(first) / 1e9,
            "rate": ring.device.rate,
            "dtype": block.dtype.name,
            "full_scale": FULL_SCALE[ring.device.format],
        }
        for channel in self._sampled:
            body = {
                "channel": channel.name,
                **shared,
                "scale": channel.scale,
                "units": channel.units,
            }
            self._publisher.send(
                f"samples.{channel.name}", body, block[:, channel.column].tobytes()
            )

    def _publish_levels(self) -> None:
        device = self._ring.device
        self._level_frame, block = levels.newest(self._ring, self._level_frame, self._most)
        if block is None:
            return
        peak, rms, clipped = (values.tolist() for values in levels.measure(block, device.format))
        thresholds: dict[str, dict[str, float]] = {}
        for runner in self.runners:
            found = zip(runner.part.channels, runner.levels(), strict=True)
            named = {channel.name: level for channel, level in found if channel.name}
            thresholds.setdefault(runner.part.detector.name, {}).update(named)
        body = {
            "device": device.name,
            "frame": self._level_frame,
            "channels": {
                c.name: {"peak": peak[c.column], "rms": rms[c.column], "clipped": clipped[c.column]}
                for c in self.channels
            },
            "thresholds": thresholds,
        }
        self._publisher.send(f"level.{device.name}", body)
