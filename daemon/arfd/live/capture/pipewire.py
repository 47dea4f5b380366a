"""Find which PipeWire source feeds our stream, and keep it there. PortAudio can do neither.

By default, the session manager moves a stream when its source disappears, when the default source
changes, and when the sound settings ask. A stream that forbids moving is ended instead, so it never
receives samples from another source. ALSA's `pipewire` and `pulse` plugins take the stream's
properties from the environment.
"""

import json
import os
import subprocess
import uuid
from typing import Any

from arfd.live.capture.naming import Absent, Input, alsa_card

_TIMEOUT_S = 5
_MONITOR = ".monitor"  # PulseAudio's name for what an output plays
_PLACEHOLDER = "auto_null"  # the output that stands in while there is no card
_OURS = f"arfd-{uuid.uuid4().hex}"
_STAY = {
    "arfd.stream": _OURS,
    "node.dont-reconnect": "true",
    "node.dont-fallback": "true",  # this and the next from WirePlumber 0.5 on
    "node.dont-move": "true",
    "state.restore-target": "false",  # where some other Python program was once moved to
}


class PipeWireGraph:
    """A snapshot of PipeWire's objects. It is empty if PipeWire is not running."""

    def __init__(self) -> None:
        try:
            done = subprocess.run(["pw-dump"], capture_output=True, timeout=_TIMEOUT_S)
            text = done.stdout.decode(errors="replace").strip() or "[]"
            # What changes meanwhile follows in further arrays.
            self.objects: list[Any] = json.JSONDecoder(strict=False).raw_decode(text)[0]
        except FileNotFoundError:
            self.objects = []
        except (OSError, subprocess.TimeoutExpired, ValueError):
            raise Absent("PipeWire does not answer pw-dump. Restart it.") from None
        self._nodes = {key: info.get("props", {}) for key, info in self._infos("Node").items()}

    def _infos(self, kind: str) -> dict[int, Any]:
        items = (item for item in self.objects if item.get("type") == f"PipeWire:Interface:{kind}")
        return {item["id"]: item["info"] for item in items if item.get("info")}

    def _setting(self, key: str) -> Any:
        rows = (row for item in self.objects for row in item.get("metadata") or [])
        return next((row["value"] for row in rows if row["key"] == key), None)

    def sources(self, device: Input) -> list[Input]:
        """Return a copy of the device for each PipeWire source, with the default source first."""
        ports = [info["props"] for info in self._infos("Port").values()]
        outputs = [port["node.id"] for port in ports if port["port.direction"] == "out"]
        rate = float(self._setting("clock.rate") or device.rate)
        found = []
        for key, node in self._nodes.items():
            if (name := _source_name(node)) and key in outputs:
                card = alsa_card(f"(hw:{node.get('alsa.card')},0)")
                channels = min(outputs.count(key), device.channels)
                found.append(
                    Input(device.index, device.name, "ALSA", channels, rate, False, *card, name)
                )
        default = self._setting("default.audio.source")
        return sorted(found, key=lambda item: default != {"name": item.source})

    def _links(self) -> list[Any]:
        """Return the links into this process's stream."""
        ours = [key for key, node in self._nodes.items() if node.get("arfd.stream") == _OURS]
        return [link for link in self._infos("Link").values() if link["input-node-id"] in ours]

    def _feeding(self) -> list[Any]:
        keys = {link["output-node-id"] for link in self._links()}
        return [self._nodes.get(key, {}) for key in keys]

    def is_in_order(self, channels: int) -> bool:
        """Return whether each of our inputs is linked to the source's port of the same number."""
        numbers = {key: info["props"]["port.id"] for key, info in self._infos("Port").items()}
        pairs = [(numbers[k["output-port-id"]], numbers[k["input-port-id"]]) for k in self._links()]
        return sorted(pairs) == [(number, number) for number in range(channels)]

    def is_fed_by(self, source: str) -> bool:
        return [_source_name(node) for node in self._feeding()] == [source]

    def narrowed(self, device: Input) -> Input:
        """Return the device with the source that feeds it, or unchanged if no known source does."""
        if any(node.get("node.name") == _PLACEHOLDER for node in self._feeding()):
            raise Absent("PipeWire has no input. Is the card plugged in?")
        return next((item for item in self.sources(device) if self.is_fed_by(item.source)), device)


def _source_name(node: Any) -> str:
    kind, name = str(node.get("media.class")), str(node.get("node.name", ""))
    if not kind.startswith("Audio/") or name == _PLACEHOLDER:
        return ""
    return name + _MONITOR * (kind == "Audio/Sink")


def pin(source: str, unmixed: bool) -> None:
    """Tie streams opened from now on to `source` or, if that is empty, to their first source.

    Unless `unmixed` is true, PipeWire treats the channels as loudspeakers, and mixes them to fit.
    """
    properties = _STAY | {"stream.dont-remix": json.dumps(unmixed)}
    if source:
        node = source.removesuffix(_MONITOR)
        os.environ.update(PIPEWIRE_NODE=node, PULSE_SOURCE=source)
        properties["stream.capture.sink"] = json.dumps(node != source)
    before = os.environ.get("PIPEWIRE_PROPS", "").strip().removeprefix("{").removesuffix("}")
    ours = " ".join(f"{key}={value}" for key, value in properties.items())
    os.environ["PIPEWIRE_PROPS"] = f"{{ {before} {ours} }}"
    os.environ.update({f"PULSE_PROP_{key}": value for key, value in properties.items()})
