"""The `samples`, `preview` and `level` topics of one device."""

import time
from collections.abc import Sized
from typing import Protocol

from arfd.config.rig import ChannelConfig, DetectorPart
from arfd.live.memory import levels
from arfd.live.memory.ring import Ring
from arfd.live.publish.publisher import PREVIEW, Publisher
from arfd.support.formats import FULL_SCALE

TICK_S = 0.1  # between two messages of `preview` or `level`
_MOST_BYTES = 4 << 20  # of a backlog; anything older is dropped


class RunningDetector(Protocol):
    part: DetectorPart

    @property
    def rules(self) -> Sized: ...

    def levels(self) -> list[float]:
        """Return each channel's threshold, in the units of the stored samples."""


class _Blocks:
    """Publishes the samples of the subscribed channels under one topic."""

    def __init__(self, topic: str, ring: Ring, publisher: Publisher, most_frames: int) -> None:
        self._topic, self._ring, self._publisher, self._most = topic, ring, publisher, most_frames
        self.wanted: list[ChannelConfig] = []
        self._frame = 0

    def resubscribe(self, channels: list[ChannelConfig]) -> None:
        if not self.wanted:
            self._frame = self._ring.head
        self.wanted = [c for c in channels if self._publisher.wants(f"{self._topic}.{c.name}")]

    def publish(self) -> None:
        if not self.wanted:
            return
        ring = self._ring
        self._frame, block = levels.newest(ring, self._frame, self._most)
        if block is None:
            return
        first = self._frame - len(block)
        shared = {
            "frame": first,
            "time": ring.utc_at(first) / 1e9,
            "rate": ring.device.rate,
            "dtype": block.dtype.name,
            "full_scale": FULL_SCALE[ring.device.format],
        }
        for channel in self.wanted:
            body = {
                "channel": channel.name,
                **shared,
                "scale": channel.scale,
                "units": channel.units,
            }
            self._publisher.send(
                f"{self._topic}.{channel.name}", body, block[:, channel.column].tobytes()
            )


class SampleTopics:
    def __init__(self, ring: Ring, publisher: Publisher) -> None:
        self._ring = ring
        self.channels: list[ChannelConfig] = []  # after a change of these two, `resubscribe`
        self.runners: list[RunningDetector] = []
        self._publisher = publisher
        self._most = max(_MOST_BYTES // ring.device.frame_bytes, 1)
        self._samples = _Blocks("samples", ring, publisher, self._most)
        most_a_tick = max(self._most, round(3 * TICK_S * ring.device.rate))
        self._preview = _Blocks(f"{PREVIEW}samples", ring, publisher, most_a_tick)
        self._wants_levels = self.needs_ticks = False
        self._level_frame = 0
        self._tick_at = 0.0

    def resubscribe(self) -> None:
        """Update what is published after a change of subscriptions, channels or detectors.

        The ring wakes this process at every block only for feedback rules, and for subscribers to
        samples or events.
        """
        ring, wants = self._ring, self._publisher.wants
        self._samples.resubscribe(self.channels)
        self._preview.resubscribe(self.channels)
        if not self._wants_levels:
            self._level_frame = ring.head
        self._wants_levels = wants(f"level.{ring.device.name}")
        parts = (runner.part for runner in self.runners)
        events = [f"event.{part.detector.name}.{c.name}" for part in parts for c in part.channels]
        has_rules = any(runner.rules for runner in self.runners)
        ring.is_awaited = bool(self._samples.wanted) or has_rules or any(map(wants, events))
        has_preview = bool(self._preview.wanted) or any(wants(PREVIEW + each) for each in events)
        self.needs_ticks = self._wants_levels or has_preview

    def publish(self) -> None:
        self._samples.publish()
        if self.needs_ticks and (now := time.monotonic()) >= self._tick_at:
            self._tick_at = now + 0.8 * TICK_S
            self._preview.publish()
            if self._wants_levels:
                self._publish_levels()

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
