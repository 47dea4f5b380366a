"""The kinds of device."""

from pathlib import Path

from arfd.config.load import load
from arfd.config.rig import Rig
from arfd.live.capture.command.driver import CommandDriver
from arfd.live.capture.driver import Driver
from arfd.live.capture.file import FileDriver
from arfd.live.capture.lsl.driver import LslDriver
from arfd.live.capture.simulated import SimulatedDriver
from arfd.live.capture.sound_card import SoundCardDriver

DRIVERS: dict[str, type[Driver]] = {
    "sound": SoundCardDriver,
    "command": CommandDriver,
    "lsl": LslDriver,
    "file": FileDriver,
    "simulated": SimulatedDriver,
}
DEVICE_KEYS = {kind: driver.keys for kind, driver in DRIVERS.items()}


def load_rig(path: Path, to_run: bool = True) -> Rig:
    return load(path, DEVICE_KEYS, to_run)
