"""The base class for a detector's settings. Each kind subclasses it, and `kinds.py` lists them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, Self

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.layouts import EventLayout
from arfd.arf.model.spec import Datatype
from arfd.detectors.base import Detector, DetectorInput
from arfd.detectors.events import FOUND_FIELDS

ReadFile = Callable[[str], bytes]  # an error's message is written to follow the file's name


@dataclass(frozen=True)
class Settings(ABC):
    """The settings of one kind of detector, and the facts about that kind.

    The fields are the user's keys, with types from `values.py`. None means "not set".
    """

    kind: ClassVar[str]
    finds: ClassVar[Literal["sounds", "spikes", "pulses"]]
    lowest_rate: ClassVar[float] = 0.0
    waits_s: ClassVar[float] = 0.0  # how long it may hold back an event; 0 if that is brief

    def check(self) -> None:  # noqa: B027
        """Raise if the values conflict. The message starts with the key at fault."""

    def check_channels(self, count: int) -> None:  # noqa: B027
        """Raise if the values need more than `count` channels on one device."""

    @property
    def mixes_channels(self) -> bool:
        """Whether the events on one channel depend on the other channels of the device."""
        return False

    def check_rate(self, rate: float) -> None:  # noqa: B027
        """Raise if the values need another sampling rate, in a way `lowest_rate` cannot state."""

    def with_files(self, read: ReadFile, rate: float) -> Self:
        """Return these settings with the content of the files that they name.

        An error's message starts with the key at fault.
        """
        return self

    def names(self, rate: float) -> tuple[str, ...]:
        """Return the names that the detector's events and early calls can have."""
        return ()

    @abstractmethod
    def defaults(self, rate: float) -> dict[str, Any]: ...

    @abstractmethod
    def build(self, source: DetectorInput) -> Detector:
        """Return a detector with these settings, with its kernels already compiled."""

    def given(self) -> dict[str, Any]:
        values = ((each.name, getattr(self, each.name)) for each in fields(self))
        return {key: value for key, value in values if value is not None}

    def in_force(self, rate: float) -> dict[str, Any]:
        return self.defaults(rate) | self.given()

    def found_dtype(self, rate: float) -> np.dtype[np.void]:
        return np.dtype(FOUND_FIELDS)

    def layout(self, rate: float, channel: str) -> EventLayout:
        """Return the layout in which one channel's events are stored."""
        attrs: dict[str, Any] = {spec.CHANNEL: channel, spec.DETECTOR: self.kind}
        attrs |= {spec.PREFIX + key: value for key, value in self.in_force(rate).items()}
        dtype = np.dtype([("start", "<i8"), ("stop", "<i8"), ("cut", "u1")])
        return EventLayout(dtype, ("samples", "samples", ""), Datatype.INTERVAL, rate, attrs)
