"""Measure the levels of a device's channels, and find those that are silent, quiet or clipping."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.spec import Datatype
from arfd.config.rig import ChannelConfig, DeviceConfig
from arfd.live.memory.floors import Floor, Floors
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.ring import NEVER, Ring
from arfd.support.formats import FULL_SCALE

_RAIL = 1e-4  # how near to full scale a clipped sample is, as a fraction of full scale
_LONG_S = 5.0
_PROBE_FRAMES = 512
_CLIPPED_SHARE = 0.01
_LEAST_AUDIO_RATE, _MOST_AUDIO_CHANNELS = 8000, 64
_MOST_PROBES = 10
_LISTED = re.compile(r"Channels? (\S+(?:, \S+)*) (?:is|are|has|have) ")


class ChannelLevels(NamedTuple):
    """Levels, with one value per channel. `peak` and `rms` are fractions of full scale."""

    peak: NDArray[Any]
    rms: NDArray[Any]
    clipped: NDArray[Any]


def measure(block: NDArray[Any], sample_format: str) -> ChannelLevels:
    size = np.nan_to_num(np.abs(block * np.float32(1 / FULL_SCALE[sample_format])), posinf=1)
    clipped = np.count_nonzero(np.abs(size - 1) < _RAIL, axis=0)
    return ChannelLevels(size.max(axis=0), np.sqrt(np.square(size).mean(axis=0)), clipped)


def newest(
    ring: Ring, since: int, most_frames: int, until: int = NEVER
) -> tuple[int, NDArray[Any] | None]:
    """Return the frame reached, and the samples from `since` on, up to the newest `most_frames`.

    The samples are None if there are none, or if they were overwritten during the read.
    """
    start = max(since, min(ring.head, until) - most_frames)
    while (stretch := ring.stretch(start)) and stretch.cause:
        start = stretch.stop
    if stretch is None or start >= until:
        return start, None
    stop = min(stretch.stop, until)
    try:
        return stop, ring.read(start, stop)
    except Lapped:
        return stop, None


def _listed(names: Sequence[str], one: str, several: str) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    subject = f"Channel {{}} {one}" if len(names) == 1 else f"Channels {{}} {several}"
    return subject.format(", ".join(names[:8]) + more)


def channels_listed(problem: str) -> list[str] | None:
    """Return the channels that a problem from this module names.

    Return None if the list may be incomplete, or if the problem is of another kind.
    """
    found = _LISTED.match(problem)
    return found[1].split(", ") if found else None


def microphones(
    device: DeviceConfig, channels: Sequence[ChannelConfig]
) -> dict[str, ChannelConfig]:
    """Return the channels that may be microphones, by the key of their `Floor`."""
    is_like_a_card = device.rate >= _LEAST_AUDIO_RATE and device.channels <= _MOST_AUDIO_CHANNELS
    kinds = [Datatype.ACOUSTIC, Datatype.UNDEFINED] if is_like_a_card else [Datatype.ACOUSTIC]
    named = (device.settings.get(key) for key in ("device", "path", "stream"))
    source = f"{device.name} {device.format} {next(filter(None, named), device.kind)}"
    return {f"{c.name} {c.column} {source}": c for c in channels if c.datatype in kinds}


class FloorCheck:
    """Tracks the noise floors of a device's microphones, from a few frames of each second."""

    def __init__(self, ring: Ring, channels: Sequence[ChannelConfig], known: Floors) -> None:
        found = microphones(ring.device, channels)
        self._ring, self._frame, self._channels = ring, ring.head, list(found.values())
        self._lost = ring.lost_frames
        self.floors = {key: known.get(key) or Floor() for key in found}

    def update(self) -> None:
        ring, head, step = self._ring, self._ring.head, math.ceil(self._ring.device.rate)
        columns = [channel.column for channel in self._channels]
        first = max(self._frame + step, head - _MOST_PROBES * step)  # a fast replay runs ahead
        for until in range(first, head + 1, step) if columns else ():
            since, self._frame = max(self._frame, ring.first_frame), until
            if (probe := newest(ring, since, _PROBE_FRAMES, until)[1]) is None:
                continue
            seconds = 1.0 if ring.lost_frames != self._lost else (until - since) / step
            self._lost = ring.lost_frames
            levels = probe[:, columns].std(axis=0, dtype=float) / FULL_SCALE[ring.device.format]
            for floor, level in zip(self.floors.values(), levels.tolist(), strict=True):
                if 0 < level < math.inf:  # digital silence has its own warning
                    floor.add(20 * math.log10(level), seconds)

    def problems(self) -> dict[str, str]:
        pairs = zip(self._channels, self.floors.values(), strict=True)
        if not (names := [channel.name for channel, floor in pairs if floor.has_fallen]):
            return {}
        return {
            f"quiet.{self._ring.device.name}": f"{_listed(names, 'has', 'have')} fallen far under "
            "the usual noise floor. Check the microphone, its cable, its power and its gain. If "
            "that level is intended, stop the daemon and start it again."
        }


class SignalCheck:
    """Finds channels that are digitally silent or clipping.

    It examines a few frames now and then, and reads all the frames only where those few are flat.
    """

    def __init__(
        self, ring: Ring, channels: Sequence[ChannelConfig], earlier: Iterable["SignalCheck"] = ()
    ) -> None:
        """Start from the samples still in the ring, and from the state of `earlier` checks.

        Otherwise a reload or a new process would make a dead microphone look healthy for a while.
        """
        self._ring, self._channels = ring, channels
        self._columns = np.array([channel.column for channel in channels], np.intp)
        self._flat_s, self._clipped_s = np.zeros(len(channels)), np.zeros(len(channels))
        head, step = ring.head, math.ceil(ring.device.rate)
        self._frame = max(head - (round(_LONG_S) + 1) * step, 0)
        for until in range(self._frame + step, head + 1, step):
            self.update(until)
        known = {
            (channel.device, channel.column): (flat_s, clipped_s)
            for old in earlier
            for channel, flat_s, clipped_s in zip(
                old._channels, old._flat_s, old._clipped_s, strict=True
            )
        }
        for index, channel in enumerate(channels):
            if found := known.get((channel.device, channel.column)):
                self._flat_s[index], self._clipped_s[index] = found

    def update(self, until: int = NEVER) -> None:
        ring, since = self._ring, self._frame
        self._frame, probe = newest(ring, since, _PROBE_FRAMES, until)
        if probe is None:
            return
        passed = min(self._frame - since, round(_LONG_S / 2 * ring.device.rate))
        low, high = probe.min(axis=0)[self._columns], probe.max(axis=0)[self._columns]
        flat = low == high
        if flat.any() and (block := newest(ring, since, passed, until)[1]) is not None:
            flat[flat] = (block[:, self._columns[flat]] == low[flat]).all(axis=0)
        rail = FULL_SCALE[ring.device.format] * (1 - _RAIL)
        clipping = (high > rail) | (low < -rail)
        if clipping.any():
            counts = measure(probe[:, self._columns[clipping]], ring.device.format).clipped
            clipping[clipping] = counts > _CLIPPED_SHARE * len(probe)
        self._flat_s = (self._flat_s + passed / ring.device.rate) * (flat & ~clipping)
        self._clipped_s = (self._clipped_s + passed / ring.device.rate) * clipping

    def problems(self) -> dict[str, str]:
        device = self._ring.device
        found = {}
        for key, seconds, text in (
            ("silent", self._flat_s, "digitally silent. Check the source and its cable."),
            ("clipping", self._clipped_s, "clipping. Lower the gain."),
        ):
            names = [self._channels[int(n)].name for n in np.flatnonzero(seconds >= _LONG_S)]
            if names:
                found[f"{key}.{device.name}"] = f"{_listed(names, 'is', 'are')} {text}"
        return found
