"""Choose a device's LSL stream from a list of streams. This module uses no library or network."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from arfd.config.rig import DeviceConfig
from arfd.errors import UsageError, shown
from arfd.live.capture.naming import Absent

# The `format` in which each LSL format is stored. Only `double64` loses precision.
STORED_AS = {"int8": "int16", "int16": "int16", "int32": "int32", "float32": "float32"}
STORED_AS |= {"double64": "float32"}

_MOST_LISTED = 8
_SAME_RATE = 1e-4


@dataclass(frozen=True)
class Stream:
    name: str
    source_id: str
    host: str
    uid: str  # new each time that its outlet is made
    rate: float
    channels: int
    format: str
    handle: Any = field(default=None, compare=False)  # the library's

    @property
    def identity(self) -> str:
        return f"{self.host} {self.source_id}"


def sources(streams: Sequence[Stream]) -> str:
    ordered = sorted(streams, key=lambda each: each.identity)[:_MOST_LISTED]
    return ", ".join(f"{shown(each.source_id)} on {shown(each.host)}" for each in ordered)


class Lost(Absent):
    def __init__(self, stream: Stream) -> None:
        super().__init__(f"The connection to its stream {shown(stream.name)} is lost.")


def no_markers(wanted: str) -> Absent:
    return Absent(f"no LSL stream is named {shown(wanted)}, so its markers are not stored.")


def named(device: DeviceConfig, streams: Sequence[Stream]) -> list[Stream]:
    """Return the streams that the device's keys allow."""
    name, source_id = device.settings["stream"], device.settings["source_id"]
    return [s for s in streams if s.name == name and source_id in (None, s.source_id)]


class Claim:
    """Remembers which stream a run has used, so that no twin takes its place.

    A twin is another stream with the same name. Many programs generate a new `source_id` at each
    start, so a stream with a different `source_id` is accepted. It is refused if it is on another
    computer, or has been seen at the same time as our stream.
    """

    def __init__(self, identity: str = "") -> None:
        self.identity = identity
        self._twins: set[str] = set()  # their uids, and the identities that are not ours

    def note_twins(self, twins: Iterable[Stream]) -> None:
        self._twins |= {key for each in twins for key in (each.uid, each.identity)} - {
            self.identity
        }

    def narrowed(self, found: list[Stream]) -> list[Stream]:
        """Return only the claimed stream if it is in `found`, and otherwise all of `found`."""
        ours = [s for s in found if s.identity == self.identity and s.uid not in self._twins]
        return ours or found

    def is_other(self, stream: Stream, is_configured: bool) -> bool:
        """Return whether a stream is a twin, or comes from another computer.

        Pass `is_configured` if the configuration names the stream's `source_id`. It may then be on
        any computer.
        """
        is_elsewhere = bool(self.identity) and not self.identity.startswith(f"{stream.host} ")
        is_twin = not self._twins.isdisjoint((stream.uid, stream.identity))
        return is_twin or (is_elsewhere and not is_configured)


def choose(device: DeviceConfig, streams: Sequence[Stream], claim: Claim) -> Stream:
    """Return the device's stream, or raise."""
    name, found = shown(device.settings["stream"]), claim.narrowed(named(device, streams))
    if not found and (others := [s for s in streams if s.name == device.settings["stream"]]):
        raise Absent(f"No LSL stream {name} has that `source_id`. Found: {sources(others)}.")
    if not found:
        names = ", ".join(map(shown, sorted({each.name for each in streams})[:_MOST_LISTED]))
        raise Absent(
            f"No LSL stream is named {name}. Is its program running, and does the firewall let it "
            f"through? Other streams: {names or 'none'}."
        )
    if len(found) > 1:
        raise UsageError(
            f"{len(found)} LSL streams are named {name}. Choose one with `source_id`, which must "
            f"differ between them: {sources(found)}."
        )
    if claim.is_other(found[0], device.settings["source_id"] is not None):
        raise Absent(
            f"Its stream is gone, and the stream now named {name} is another: {sources(found)}. "
            "To record that stream, restart the daemon."
        )
    _check_shape(device, found[0])
    return found[0]


def _check_shape(device: DeviceConfig, stream: Stream) -> None:
    name = shown(stream.name)
    if stream.format not in STORED_AS or not stream.rate:
        what = f"{stream.format} values" if stream.rate else "no regular rate"
        raise Absent(
            f"The stream {name} has {what}, so it cannot be a device. Is it for `markers`?"
        )
    keys = {
        f"rate = {stream.rate:.10g}": abs(stream.rate / device.rate - 1) < _SAME_RATE,
        f"channels = {stream.channels}": stream.channels == device.channels,
        f'format = "{STORED_AS[stream.format]}"': STORED_AS[stream.format] == device.format,
    }
    if wrong := [key for key, fits in keys.items() if not fits]:
        raise Absent(
            f"The stream {name} is not as configured: it has {' and '.join(wrong)}. "
            "Change the stream in its program, or edit the device's configuration to match."
        )


def named_markers(wanted: str, streams: Sequence[Stream]) -> list[Stream]:
    """Return the streams that have that name, or else that `source_id`."""
    return [s for s in streams if s.name == wanted] or [s for s in streams if s.source_id == wanted]


def choose_markers(wanted: str, streams: Sequence[Stream], claim: Claim) -> Stream:
    if not (found := claim.narrowed(named_markers(wanted, streams))):
        raise no_markers(wanted)
    if len(found) > 1:
        raise UsageError(
            f"{len(found)} LSL streams are named {shown(wanted)}, so no markers are stored. "
            f"Give a source_id in `markers` instead: {sources(found)}."
        )
    if claim.is_other(found[0], found[0].name != wanted):
        raise Absent(
            f"its stream {shown(wanted)} is gone, and no markers are stored from the other one: "
            f"{sources(found)}. To store those, restart the daemon."
        )
    if found[0].rate and found[0].format != "string":
        raise UsageError(f"the stream {shown(wanted)} has samples, not markers. Make it a device.")
    return found[0]
