"""What a kind of device must provide. `kinds.py` lists the kinds."""

from abc import ABC, abstractmethod
from typing import ClassVar

from arfd.config.rig import DeviceConfig
from arfd.config.schema import DeviceKeys
from arfd.live.capture.intake import Intake
from arfd.live.capture.reporter import Reporter


class Driver(ABC):
    """Opens one device and delivers its frames.

    If a driver raises an ArfdError, a new capture process tries again. The time in between is
    recorded as a gap.
    """

    keys: ClassVar[type[DeviceKeys]]  # its table in a configuration, and whether it has a clock
    when_silent = "Check its cable, or its sound server."  # these two end a problem's message
    when_lossy = "Is the computer overloaded?"

    @staticmethod  # noqa: B027
    def check(device: DeviceConfig) -> None:
        """Check the device before a run. Raise UsageError for what only the user can fix."""

    @abstractmethod
    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        """Open the device."""

    @abstractmethod
    def deliver(self, intake: Intake, origin_ns: int) -> None:
        """Pass blocks and losses to `intake` until it is time to stop.

        Stop when the supervisor wakes this process, the source ends, or the ring reaches its limit.
        """
