"""One generation of a run's setup, and the files in shared memory that it needs."""

from typing import Any

import msgspec

from arfd.config.rig import ChannelConfig, DetectorPart, DeviceConfig, Rig, keyed
from arfd.detectors.base import Detector
from arfd.detectors.kinds import build_detector, parse_settings
from arfd.detectors.settings import Settings
from arfd.errors import UsageError
from arfd.live.memory.playback import DecodedSound, OutputLogs
from arfd.support.formats import FULL_SCALE

FORMAT = 3
_REQUEST_BYTES = 8 << 20
_STATUS_BYTES = 1 << 20
_PLAYBACK_BYTES = 4 << 20  # a hundred of the longest requests can wait
_MARKER_BYTES = 4 << 20
_NOTE_BYTES, _NOTE_BYTES_A_CHANNEL = 256 << 10, 1500
_SYNC_BYTES = 2 << 20
_CHECKPOINT_BYTES = 128 << 10  # a larger one needs the file system to have room
_EVENTS_A_SECOND = 100  # on each channel, for a whole ring's length


def settings_of(part: DetectorPart, values: dict[str, Any]) -> Settings:
    """Parse and check `values` as the settings of a detector part.

    A file named in the settings comes from the copies kept with the configuration. Nothing is read
    from disk, so a request cannot name a new file.
    """

    def kept(name: str) -> bytes:
        if name not in part.detector.files:
            raise UsageError("cannot be set by a request. Edit the configuration, and reload.")
        return part.detector.files[name]

    return parse_settings(part.detector.kind, values, part.device.rate, kept)


def build_for(part: DetectorPart, settings: Settings, channels: list[ChannelConfig]) -> Detector:
    device = part.device
    columns, scales = [c.column for c in channels], [c.scale or 1.0 for c in channels]
    return build_detector(
        settings, device.rate, device.dtype, columns, scales, FULL_SCALE[device.format]
    )


def setup_file(generation: int) -> str:
    return keyed("plan", generation)


def sounds_file(library: int) -> str:
    return keyed("sounds", library)


def notes_log(device: DeviceConfig) -> str:
    return f"{device.key}.notes"


def markers_log(device: DeviceConfig) -> str:
    return f"{device.key}.markers"


class RunSetup(msgspec.Struct, frozen=True):
    uuid: str
    rig: Rig
    seconds: float | None
    metadata: dict[str, dict[str, str]]  # these three: as they stood when this generation began
    running: dict[str, bool]
    tuned: dict[str, dict[str, Any]]
    state_file: str | None = None
    log: list[str] = []
    disks: list[list[str]] = []  # the recorders, by file system
    mount_points: list[str] = []  # nothing is written under one of these unless it is mounted
    sounds: dict[str, list[DecodedSound]] = {}  # by output
    format: int = FORMAT
    disk_names: list[str] = []
    generation: int = 0
    frames: dict[str, int] = {}  # where the last generation's devices were at the reload
    offsets: dict[str, int] = {}  # by log: where a reader that starts at this generation begins
    library: int = 0  # the generation that decoded the sounds
    started: list[str] = []  # an earlier generation's workers, which stay to the run's end
    dropped: list[str] = []  # sentences: what this reload discarded, for each recorder's file
    taken_files: list[str] = []  # an earlier run has yet to store its last samples in these

    @property
    def writers(self) -> dict[str, list[str]]:
        """The names of each writer's recorders, by the name of the writer."""
        groups = enumerate(self.disks or [list(self.rig.recorders)], 1)
        return {"writer" + f".{number}" * (number > 1): names for number, names in groups}

    @property
    def workers(self) -> list[str]:
        """The names of the child processes, other than the capture processes."""
        work = {"detect": self.rig.detectors, "play": self.rig.outputs}
        return [*self.writers, *(name for name in work if work[name] or name in self.started)]

    def first_frame(self, device: DeviceConfig) -> int:
        """Return the frame at which this generation begins on a device.

        If the device has a new ring, return 0, which stands for wherever that ring begins.
        """
        return self.frames.get(device.name, 0) if device.generation < self.generation else 0

    def cell_sizes(self) -> dict[str, int]:
        kinds = ("shun", "swept", "written", "hung", "abandoned")
        of_writers = (f"{name}.{kind}" for name in self.writers for kind in kinds)
        small = (
            "publisher",
            "finished",
            "draining",
            "overtaken",
            "merged",
            "rescue",
            "clock",
            *of_writers,
        )
        checkpoints = (f"{each.key}.checkpoint" for each in self.rig.recorders.values())
        large = ("tuned", "held", "history", "floors", "plays", *checkpoints)
        return dict.fromkeys(small, 4096) | dict.fromkeys(large, _CHECKPOINT_BYTES)

    def device_logs(self, device: DeviceConfig) -> dict[str, int]:
        """Return the sizes of a device's logs of notes and markers, by file name."""
        if self.format < 3 or not device.has_own_clock:
            return {}
        notes = {notes_log(device): _NOTE_BYTES + _NOTE_BYTES_A_CHANNEL * device.channels}
        return notes | ({markers_log(device): _MARKER_BYTES} if device.markers else {})

    def log_sizes(self) -> dict[str, int]:
        rig, sizes = self.rig, {"commands": _REQUEST_BYTES}
        for name in (*self.workers, "supervisor"):
            sizes[f"{name}.board"] = _STATUS_BYTES
            if name != "detect":
                sizes[f"{name}.notices"] = _STATUS_BYTES // 4
        for device in rig.devices.values():
            sizes |= {f"capture.{device.key}.board": _STATUS_BYTES // 16} | self.device_logs(device)
        for output in rig.outputs.values():
            sizes |= {f"{output.key}.{log}": _PLAYBACK_BYTES for log in OutputLogs._fields}
        sizes |= {link.name: _SYNC_BYTES for link in rig.sync_links()}
        for part in rig.detector_parts():
            row = settings_of(part, part.detector.settings).found_dtype(part.device.rate)
            rows = _EVENTS_A_SECOND * len(part.channels) * part.device.ring_s
            sizes[f"{part.name}.events"] = int(rows * row.itemsize) + (2 << 20)
        return sizes

    def files(self) -> set[str]:
        return {
            *(setup_file(self.generation), "bell", *self.log_sizes()),
            *([sounds_file(self.library)] if self.rig.outputs else []),
            *(f"{name}.cell" for name in self.cell_sizes()),
            *(f"{device.key}.ring" for device in self.rig.devices.values()),
            *(f"{name}.lock" for name in self.workers),
            *(f"capture.{name}.lock" for name in self.rig.devices),
        }
