"""The `file` kind of device, which replays an audio file or ARF recordings."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from arfd.config.rig import DeviceConfig
from arfd.config.schema import expand
from arfd.errors import ArfdError, UsageError
from arfd.live.capture.intake import Intake
from arfd.live.capture.replay import ReplayDriver, ReplayKeys
from arfd.live.capture.reporter import Reporter

if TYPE_CHECKING:
    from arfd.live.capture.stored import StoredEntries
    from arfd.support.audio import AudioFile


class FileKeys(ReplayKeys, kw_only=True):
    path: str
    loop: bool = False

    def resolve(self, folder: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
        values, path = super().resolve(folder, inputs), folder / expand(self.path)
        try:
            return values | _survey(path, inputs) | {"path": str(path)}
        except ArfdError as error:
            raise UsageError(f"path: {error}") from None


def _survey(path: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
    # Only a rig that needs them pays for HDF5 or libsndfile.
    if path.is_dir() or path.suffix.lower() == ".arf":
        from arfd.live.capture.stored import survey

        return survey(path, inputs)
    from arfd.support.audio import AudioFile

    with AudioFile(path) as audio:
        if not audio.frames or audio.format == "float64":
            raise ArfdError("the file is empty, or holds 64-bit floats. Save it as 32-bit.")
    return {"rate": audio.rate, "channels": audio.channels, "format": audio.format}


def _open(device: DeviceConfig) -> "AudioFile | StoredEntries":
    if device.replayed_entries:
        from arfd.live.capture.stored import StoredEntries

        return StoredEntries(device)
    from arfd.support.audio import AudioFile

    audio = AudioFile(Path(path := device.settings["path"]))
    found = (audio.rate, audio.channels, audio.format)
    if found != (device.rate, device.channels, device.format) or not audio.frames:
        raise ArfdError(f"{path} has changed since the daemon started. Restart it.")
    return audio


class FileDriver(ReplayDriver):
    keys = FileKeys

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        self._audio, self._loop = _open(device), device.settings["loop"]
        self._next = self._first = 0

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        self._first = intake.ring.first_frame  # a reopened file starts again
        super().deliver(intake, origin_ns)

    def read(self, start: int, frames: int) -> NDArray[Any]:
        start -= self._first
        at = start % self._audio.frames if self._loop else min(start, self._audio.frames)
        if at != self._next:
            self._audio.seek(at)
        block = self._audio.read(frames)
        self._next = at + len(block)
        return block
