"""A rig as the processes see it: a configuration with every default and name resolved.

A run keeps a copy beside its rings, so that its recordings can be finished even if the
configuration has since changed. Each reload makes a new *generation* of the rig. Anything that has
its own memory in the run records the generation in which it began, and its `key` names that memory.
"""

from collections.abc import Container
from typing import Any, Literal

import msgspec

from arfd.support.formats import STORED_AS

Mode = Literal["continuous", "triggered", "manual"]

STIMULUS_TRIGGER = "stimuli"  # a reserved name, so no detector has it
_SONG_KINDS = ("song", "ultrasound", "syllables", "sound")  # the last also finds cage noise


def keyed(name: str, generation: int) -> str:
    return f"{name}@{generation}" if generation else name


def name_in(key: str) -> str:
    """Return the name that `keyed` was given."""
    return key.partition("@")[0]


class DeviceConfig(msgspec.Struct, frozen=True):
    name: str
    kind: str
    rate: float
    channels: int
    format: str
    ring_frames: int = 0
    has_own_clock: bool = False  # if not, the computer's clock and the next four fields pace it
    drift_ppm: float = 0.0
    jitter: float = 0.0
    speed: float = 1.0
    start_ns: int | None = None
    settings: dict[str, Any] = {}  # the keys that only its driver knows
    timeout: float | None = None  # how long a program or a stream may be silent
    outputs: int = 0  # how many to open
    only_plays: bool = False  # its ring then has one silent channel, to provide its clock
    buffer_s: float = 0.0  # as it was asked for; the ring may be longer
    has_stated_channels: bool = False  # else `channels` is only the least that it needs
    generation: int = 0
    markers: list[str] = []  # the LSL streams that it stores as marks

    @property
    def key(self) -> str:
        return keyed(self.name, self.generation)

    @property
    def dtype(self) -> str:
        return STORED_AS[self.format]

    @property
    def frame_bytes(self) -> int:
        return self.channels * int(self.dtype[-1])

    @property
    def ring_s(self) -> float:
        return self.ring_frames / self.rate

    @property
    def replayed_entries(self) -> list[tuple[str, str]]:
        """The file and the name of each entry that the device replays from ARF recordings."""
        return list(self.settings.get("entries", ()))

    @property
    def paced(self) -> bool:
        """Whether frames arrive on a clock, and so are lost if they are not read in time."""
        return self.speed > 0


class ChannelConfig(msgspec.Struct, frozen=True):
    name: str
    device: str
    column: int
    datatype: int
    uuid: str
    scale: float | None = None
    units: str = ""
    contact: str = ""  # its place on a probe, as it is stored


class ChannelGroup(msgspec.Struct, frozen=True):
    """Channels of one device that were added to a detector together, and are examined together.

    A channel that has since been removed has an empty name. It stays in the group, so that the
    other channels keep their state.
    """

    channels: list[ChannelConfig]
    generation: int = 0
    first_frame: int = 0


class DetectorConfig(msgspec.Struct, frozen=True):
    name: str
    kind: str
    channels: list[str]
    settings: dict[str, Any]
    files: dict[str, bytes] = {}  # the files that the settings name, as read with the configuration
    sync: bool = False
    groups: list[ChannelGroup] = []  # after a reload; until then, one on each device


class DetectorPart(msgspec.Struct, frozen=True):
    """A detector on one of its groups of channels."""

    detector: DetectorConfig
    device: DeviceConfig
    channels: list[ChannelConfig]
    generation: int = 0
    first_frame: int = 0

    @property
    def name(self) -> str:
        return keyed(f"{self.detector.name}.{self.device.name}", self.generation)


class SyncLink(msgspec.Struct, frozen=True):
    """Two devices that one sync line reaches."""

    reference: DetectorPart
    other: DetectorPart

    @property
    def detector(self) -> str:
        return self.other.detector.name

    @property
    def name(self) -> str:
        return f"sync.{self.reference.name}.{self.other.name}"


class OutputConfig(msgspec.Struct, frozen=True):
    name: str
    device: str
    column: int
    folder: str
    gain: float
    marker_column: int | None
    loopback: str | None
    generation: int = 0

    @property
    def key(self) -> str:
        return keyed(self.name, self.generation)


class RuleConfig(msgspec.Struct, frozen=True):
    """A feedback rule. Only its `settings` can be tuned."""

    name: str
    detector: str
    channel: str
    output: str
    settings: dict[str, Any]
    first_frame: int = 0  # of its channel, if a reload added it


class RecorderConfig(msgspec.Struct, frozen=True):
    name: str
    channels: list[str]
    file: str
    mode: Mode
    trigger: str | list[str] | None  # a list only if there are several
    pre: float
    post: float
    min_events: int
    window: float
    expect_trigger: float | None
    max_entry: float
    hours: tuple[int, ...] | None  # each window's start and stop, in minutes since local midnight
    metadata: dict[str, str]
    outputs: list[str] = []
    compression: bool = False
    generation: int = 0

    @property
    def key(self) -> str:
        return keyed(self.name, self.generation)

    @property
    def triggers(self) -> list[str]:
        return [self.trigger] if isinstance(self.trigger, str) else self.trigger or []

    @property
    def look_back_s(self) -> float:
        """The longest time, in seconds, by which an entry can begin before its last trigger."""
        return self.pre + (self.window if self.min_events > 1 else 0)


class ControlConfig(msgspec.Struct, frozen=True):
    endpoint: str
    publish: str
    authorized_keys: list[str] = []
    secret_key: str | None = None
    open_ephys: str | None = None
    open_ephys_recorders: list[str] = []
    on_problem: list[str] = []


class Rig(msgspec.Struct, frozen=True):
    name: str
    source: str  # the path that identifies the rig; relative paths start in its folder
    text: str
    control: ControlConfig
    devices: dict[str, DeviceConfig]
    channels: dict[str, ChannelConfig]
    detectors: dict[str, DetectorConfig]
    recorders: dict[str, RecorderConfig]
    outputs: dict[str, OutputConfig] = {}
    rules: dict[str, RuleConfig] = {}
    probes: list[str] = []  # the files that the channels' contacts came from

    @property
    def tunable(self) -> dict[str, dict[str, Any]]:
        """The configured settings of each detector and feedback rule."""
        both: list[DetectorConfig | RuleConfig] = [*self.detectors.values(), *self.rules.values()]
        return {each.name: each.settings for each in both}

    def song_detector_of(self, recorder: RecorderConfig) -> str:
        """Return the detector that best shows whether a recorder's animal has sung, or ""."""
        stored = set(recorder.channels)
        ranked = [
            (_SONG_KINDS.index(each.kind), each.name not in recorder.triggers, number, each.name)
            for number, each in enumerate(self.detectors.values())
            if each.kind in _SONG_KINDS and not stored.isdisjoint(each.channels)
        ]
        return min(ranked)[-1] if ranked else ""

    def tunable_of(self, recorder: RecorderConfig) -> list[str]:
        """Return the detectors and rules whose settings affect what a recorder stores."""
        detectors = (part.detector.name for part in self.detector_parts_of(recorder))
        rules = (name for name, rule in self.rules.items() if rule.output in recorder.outputs)
        return list(dict.fromkeys([*detectors, *rules]))

    def part_of(self, rule: RuleConfig) -> DetectorPart:
        parts = self.parts_of(self.detectors[rule.detector])
        return next(p for p in parts if any(c.name == rule.channel for c in p.channels))

    def by_device(self, names: list[str]) -> dict[str, list[ChannelConfig]]:
        """Return the named channels grouped by device, starting with the first channel's device."""
        groups: dict[str, list[ChannelConfig]] = {}
        for name in names:
            groups.setdefault(self.channels[name].device, []).append(self.channels[name])
        return groups

    def primary(self, recorder: RecorderConfig) -> DeviceConfig:
        return self.devices[self.channels[recorder.channels[0]].device]

    def parts_of(self, detector: DetectorConfig) -> list[DetectorPart]:
        groups = detector.groups or map(ChannelGroup, self.by_device(detector.channels).values())
        return [
            DetectorPart(
                detector,
                self.devices[g.channels[0].device],
                g.channels,
                g.generation,
                g.first_frame,
            )
            for g in groups
        ]

    def detector_parts(self) -> list[DetectorPart]:
        return [part for detector in self.detectors.values() for part in self.parts_of(detector)]

    def boxes_of(self, output: str, channel: str) -> list[RecorderConfig]:
        """Return the recorders to which a rule with that output and channel belongs.

        These are the recorders that store both the output and the channel. If none stores both, one
        of the two is enough.
        """
        playing = [each for each in self.recorders.values() if output in each.outputs]
        hearing = [each for each in self.recorders.values() if channel in each.channels]
        return [each for each in hearing if output in each.outputs] or playing or hearing

    def rules_of(self, recorder: RecorderConfig) -> list[RuleConfig]:
        return [r for r in self.rules.values() if recorder in self.boxes_of(r.output, r.channel)]

    def is_paused(self, rule: RuleConfig, stopped: Container[str]) -> bool:
        """Return whether a rule is paused while the recorders in `stopped` are stopped."""
        boxes = self.boxes_of(rule.output, rule.channel)
        return any(box.name in stopped and box.mode != "manual" for box in boxes)

    def trigger_channels(self, recorder: RecorderConfig, detector: str) -> list[str]:
        """Return the channels on which a detector triggers a recorder, or [] if it does not.

        One detector can serve many recorders. Each is triggered only by its own channels, if the
        detector watches any of them.
        """
        if detector not in recorder.triggers or detector not in self.detectors:
            return []
        watched = self.detectors[detector].channels
        return [name for name in watched if name in recorder.channels] or watched

    def detector_parts_of(self, recorder: RecorderConfig) -> list[DetectorPart]:
        """Return the detector parts whose events a recorder stores, and those that trigger it."""
        stored = set(recorder.channels)
        return [
            part
            for part in self.detector_parts()
            if {channel.name for channel in part.channels}
            & stored.union(self.trigger_channels(recorder, part.detector.name))
        ]

    def _sync_lines(self) -> list[dict[str, DetectorPart]]:
        parts = self.detector_parts()
        lines = (detector.name for detector in self.detectors.values() if detector.sync)
        return [{p.device.name: p for p in parts if p.detector.name == name} for name in lines]

    def sync_links_of(self, recorder: RecorderConfig) -> list[SyncLink]:
        """Return the sync links from a recorder's primary device to its other devices.

        The other devices are those that it records, and those whose stimuli it stores.
        """
        primary, *others = self.by_device(recorder.channels)
        others += [self.outputs[name].device for name in recorder.outputs]
        return [
            SyncLink(line[primary], part)
            for line in self._sync_lines()
            for device, part in line.items()
            if primary in line and device != primary and device in others
        ]

    def unstored_sync_channels(self, recorder: RecorderConfig) -> list[str]:
        parts = (part for k in self.sync_links_of(recorder) for part in (k.reference, k.other))
        names = dict.fromkeys(channel.name for part in parts for channel in part.channels)
        return [name for name in names if name not in recorder.channels]

    def sync_links(self) -> list[SyncLink]:
        """Return the recorders' sync links, and one for each other device on a sync line.

        The extra links let the status cover every sync line.
        """
        links = {k.name: k for r in self.recorders.values() for k in self.sync_links_of(r)}
        for first, *parts in (line.values() for line in self._sync_lines()):
            used = {part.name for k in links.values() for part in (k.reference, k.other)}
            extra = (SyncLink(first, p) for p in parts if not {first.name, p.name} <= used)
            links |= {link.name: link for link in extra}
        return list(links.values())

    def tick_s(self, usual_s: float) -> float:
        """Return how long a reader of the rings may sleep, which is at most `usual_s`.

        It is shorter if a ring fills quickly, and 0 if a device waits for its readers.
        """
        fills = (d.ring_s / d.speed if d.paced else 0 for d in self.devices.values())
        return min(usual_s, min(fills) / 8)

    def devices_of(self, recorder: RecorderConfig) -> list[str]:
        """Return the devices that a recorder records, and those that trigger it."""
        triggering = [
            c for each in recorder.triggers for c in self.trigger_channels(recorder, each)
        ]
        return list(self.by_device(recorder.channels + triggering))
