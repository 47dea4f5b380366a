"""What a kind of device must provide. `kinds.py` lists the kinds."""

from abc import ABC, abstractmethod
from typing import ClassVar

from arfd.config.rig import DeviceConfig
from arfd.config.schema import DeviceKeys
from arfd.live.capture.intake import Intake
from arfd.live.capture.reporter import Reporter


class Driver(ABC):
    """After an ArfdError, a new capture process tries again, and the time away is counted."""

    keys: ClassVar[type[DeviceKeys]]  # its table in a configuration, and whether it has a clock
    when_silent = "Check its cable, or its sound server."  # these two end a problem's message
    when_lossy = "Is the computer overloaded?"

    @staticmethod  # noqa: B027
    def check(device: DeviceConfig) -> None:
        """Before a run. Raises UsageError for what only a person can mend."""

    @abstractmethod
    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        """Open the device."""

    @abstractmethod
    def deliver(self, intake: Intake, origin_ns: int) -> None:
        """Hand over blocks and losses, until woken, or the source or the ring's limit ends it."""
