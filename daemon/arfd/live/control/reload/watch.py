"""Notice changes on disk to the configuration, or to a file that it names."""

import os
import threading
from collections.abc import Iterable
from pathlib import Path

from arfd.config.rig import Rig

Stamps = dict[bytes, tuple[int, int, int] | None]  # by path; None for a file that is not there

_LOOK_EVERY_S = 1.0


def files_read_for(rig: Rig) -> list[bytes]:
    """Return the files and folders, besides the configuration, that a start needs."""
    names = [name for detector in rig.detectors.values() for name in detector.files]
    names += [*rig.probes, *(output.folder for output in rig.outputs.values())]
    for settings in (device.settings for device in rig.devices.values()):
        names += [settings.get("path", ""), *settings.get("command", [])[:1]]
    folder, names = Path(rig.source).parent, [*names, rig.control.secret_key or ""]
    return [os.fsencode(folder / os.path.expanduser(name)) for name in names if name]  # noqa: PTH111


def stamps_of(paths: Iterable[bytes]) -> Stamps:
    stamps: Stamps = {}
    for path in paths:
        try:
            found = Path(os.fsdecode(path)).stat()
            stamps[path] = (found.st_ino, found.st_size, found.st_ctime_ns)
        except (OSError, ValueError):
            stamps[path] = None
    return stamps


class Watch:
    """Watches files from its own thread, since they may be on a network share that hangs."""

    def __init__(self, stamps: Stamps) -> None:
        self.stamps = stamps  # of the files as they were last checked
        self._outdated: Stamps | None = None
        self._closing = threading.Event()
        threading.Thread(target=self._loop, daemon=True).start()

    @property
    def has_changed(self) -> bool:
        """Whether the files differ from `stamps`, and have stopped changing."""
        return self._outdated is self.stamps

    def _loop(self) -> None:
        last: Stamps = {}
        while not self._closing.wait(_LOOK_EVERY_S):
            checked = self.stamps
            found = stamps_of(checked)
            self._outdated, last = checked if checked != found == last else None, found

    def close(self) -> None:
        self._closing.set()
