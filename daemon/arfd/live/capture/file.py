"""An audio file as a device."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from arfd.config.rig import DeviceConfig
from arfd.config.schema import expand
from arfd.errors import ArfdError, UsageError
from arfd.live.capture.intake import Intake
from arfd.live.capture.replay import ReplayDriver, ReplayKeys
from arfd.live.capture.reporter import Reporter


class FileKeys(ReplayKeys, kw_only=True):
    path: str
    loop: bool = False

    def resolve(self, folder: Path) -> dict[str, Any]:
        from arfd.support.audio import AudioFile  # only a rig that needs it pays for libsndfile

        values, path = super().resolve(folder), folder / expand(self.path)
        try:
            with AudioFile(path) as audio:
                if not audio.frames or audio.format == "float64":
                    raise ArfdError("the file is empty, or holds 64-bit floats. Save it as 32-bit.")
        except ArfdError as error:
            raise UsageError(f"path: {error}") from None
        found = {"rate": audio.rate, "channels": audio.channels, "format": audio.format}
        return values | found | {"path": str(path)}


class FileDriver(ReplayDriver):
    keys = FileKeys

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        from arfd.support.audio import AudioFile

        path, self._loop = device.settings["path"], device.settings["loop"]
        self._audio = audio = AudioFile(Path(path))
        self._next = self._first = 0
        found = (audio.rate, audio.channels, audio.format)
        if found != (device.rate, device.channels, device.format) or not audio.frames:
            raise ArfdError(f"{path} has changed since the daemon started. Restart it.")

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
