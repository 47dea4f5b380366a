"""What a kind of device must provide. `kinds.py` lists the kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from arfd.config.rig import DeviceConfig
from arfd.config.schema import DeviceKeys
from arfd.live.capture.intake import Intake


class Driver(ABC):
    """After an ArfdError, a new capture process tries again, and the time away is counted."""

    keys: ClassVar[type[DeviceKeys]]  # its table in a configuration, and whether it has a clock
    identity = ""  # of the hardware that it opened, so that no other takes its place later
    warn: Callable[[str], None]  # sets a problem in the status while it delivers; "" ends that

    @staticmethod  # noqa: B027
    def check(device: DeviceConfig) -> None:
        """Before a run. Raises UsageError for what only a person can mend."""

    @abstractmethod
    def __init__(self, device: DeviceConfig, last_identity: str) -> None:
        """Open the device."""

    @abstractmethod
    def deliver(self, intake: Intake, origin_ns: int) -> None:
        """Hand over blocks and losses, until woken, or the source or the ring's limit ends it."""
