"""Choosing a device's stream among those on the network. Knows no library or network."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import Any

from arfd.config.rig import DeviceConfig
from arfd.errors import UsageError, shown
from arfd.live.capture.naming import Absent

# The `format` that holds each of LSL's. Only `double64` loses anything by it.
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


def _sources(streams: Sequence[Stream]) -> str:
    ordered = sorted(streams, key=lambda each: each.identity)[:_MOST_LISTED]
    return ", ".join(f"{shown(each.source_id)} on {shown(each.host)}" for each in ordered)


def lost(stream: Stream) -> Absent:
    return Absent(f"The connection to its stream {shown(stream.name)} is lost.")


def no_markers(wanted: str) -> Absent:
    return Absent(f"no LSL stream is named {shown(wanted)}, so its markers are not stored.")


def named(device: DeviceConfig, streams: Sequence[Stream]) -> list[Stream]:
    """Return the streams that the device's keys allow."""
    name, source_id = device.settings["stream"], device.settings["source_id"]
    return [s for s in streams if s.name == name and source_id in (None, s.source_id)]


def choose(
    device: DeviceConfig, streams: Sequence[Stream], identity: str = "", twins: Container[str] = ()
) -> Stream:
    """Return the device's stream, or raise. `identity` is that of the one that this run has used.

    Many programs make up a new `source_id` at each start. So a stream with another one is taken,
    unless it is on another computer, or its `uid` is among the `twins` that ran beside ours.
    """
    name, source_id = shown(device.settings["stream"]), device.settings["source_id"]
    found = named(device, streams)
    found = [each for each in found if each.source_id and each.identity == identity] or found
    if not found and (others := [s for s in streams if s.name == device.settings["stream"]]):
        raise Absent(f"No LSL stream {name} has that `source_id`. There is {_sources(others)}.")
    if not found:
        names = ", ".join(map(shown, sorted({each.name for each in streams})[:_MOST_LISTED]))
        raise Absent(
            f"No LSL stream is named {name}. Is its program running, and does the firewall let it "
            f"through? Other streams: {names or 'none'}."
        )
    if len(found) > 1:
        raise UsageError(
            f"{len(found)} LSL streams are named {name}. Choose one with `source_id`, which must "
            f"differ between them: {_sources(found)}."
        )
    (stream,) = found
    is_known = source_id or (stream.source_id and stream.identity == identity)
    if (
        identity
        and not is_known
        and (stream.uid in twins or not identity.startswith(f"{stream.host} "))
    ):
        raise Absent(
            f"Its stream is gone, and the one named {name} is another: {_sources(found)}. "
            "To record that, set `source_id` and reload."
        )
    _check_shape(device, stream)
    return stream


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
            "Change its program back, or the device's keys."
        )


def choose_markers(wanted: str, streams: Sequence[Stream]) -> Stream:
    """Return the stream of markers that has that name, or else that `source_id`."""
    found = [s for s in streams if s.name == wanted] or [
        s for s in streams if s.source_id == wanted
    ]
    if not found:
        raise no_markers(wanted)
    if len(found) > 1:
        raise UsageError(
            f"{len(found)} LSL streams are named {shown(wanted)}, so no markers are stored. "
            f"Give a source_id in `markers` instead: {_sources(found)}."
        )
    if found[0].rate and found[0].format != "string":
        raise UsageError(f"the stream {shown(wanted)} has samples, not markers. Make it a device.")
    return found[0]
