"""Find a sound device by name, and recognise it again when it is reconnected."""

import re
from collections.abc import Sequence
from pathlib import Path

import msgspec

from arfd.errors import UsageError

_ALSA_NUMBER = re.compile(r" ?\(hw:(\d+),(\d+)\)")
_SERVERS = ("pipewire", "pulse", "default")  # the most direct first


class Absent(UsageError):
    """The device is not available now, but may become available later."""


class Input(msgspec.Struct, frozen=True):
    index: int
    name: str
    host_api: str
    channels: int
    rate: float
    is_default: bool = False
    card_id: str = ""
    usb_port: str = ""
    has_twin: bool = False  # a card of the same model, even a busy one that PortAudio omits
    source: str = ""  # if set, the only PipeWire source that this device may record
    outputs: int = 0

    @property
    def is_jack(self) -> bool:
        return self.host_api.startswith("JACK")

    @property
    def is_sound_server(self) -> bool:
        """Whether this is a sound server that is free to choose which input it delivers."""
        return not self.source and (self.name in _SERVERS or self.host_api == "PulseAudio")

    @property
    def is_virtual(self) -> bool:
        return self.host_api == "ALSA" and not _ALSA_NUMBER.search(self.name)

    @property
    def alsa_name(self) -> str:
        number = _ALSA_NUMBER.search(self.name)
        return f"hw:{number[1]},{number[2]}" if number else self.name

    @property
    def mixer(self) -> str:
        """ALSA's name for the card's mixer, or an empty string.

        A sound server gets none, because its mixer may control another source.
        """
        if self.card_id:
            return f"hw:{self.card_id}"
        return self.name if self.is_virtual and not (self.source or self.is_sound_server) else ""

    @property
    def exact_format(self) -> str:
        return "float32" if self.is_jack else "int16"

    @property
    def usual_channels(self) -> int:
        """The number of channels to open by default.

        That is all of a real card's channels. ALSA's "default" and similar devices claim dozens
        that they do not have, and get at most two.
        """
        return min(self.channels, 2) if self.is_virtual and not self.source else self.channels

    @property
    def steady_name(self) -> str:
        """The name without ALSA's card number, which depends on the order in which cards appear."""
        if self.source:
            return f"{self.name} source={'_'.join(self.source.split())}"
        return _ALSA_NUMBER.sub(lambda hw: f" dev={hw[2]}" * (hw[2] != "0"), self.name)

    @property
    def tags(self) -> list[str]:
        pairs = (("port", self.usb_port), ("card", self.card_id))
        return [f"{key}={value}" for key, value in pairs if value]

    @property
    def identity(self) -> str:
        """A name by which to recognise this input again.

        It uses the USB port if there is one, since identical cards can swap card IDs when they are
        plugged in again.
        """
        return " ".join([self.steady_name, self.host_api.split()[0], *self.tags[:1]])


def alsa_card(name: str, sysfs: Path = Path("/sys/class/sound")) -> tuple[str, str, bool]:
    """Return the card ID and USB port for a PortAudio hardware name, and whether it has a twin.

    A twin is another card of the same model.
    """
    if not (number := _ALSA_NUMBER.search(name)):
        return "", "", False
    card = sysfs / f"card{number[1]}"
    try:
        card_id = (card / "id").read_text().strip()
    except OSError:
        return "", "", False
    ports = [p for p in (card / "device").resolve().parts if re.fullmatch(r"\d+-[\d.]+", p)]
    models = {
        path.parents[1].name: path.read_text() for path in sysfs.glob("card*/device/modalias")
    }
    alike = list(models.values()).count(models.get(card.name, ""))
    return card_id, ports[-1] if ports else "", alike > 1


def _words(text: str) -> list[str]:
    return re.findall(r"source=\S+|hw:\d+,\d+|[\w=.-]+", text.lower())


def names_source(query: str) -> bool:
    return any(word.startswith("source=") for word in _words(query))


def offered(inputs: Sequence[Input]) -> list[Input]:
    """Return the inputs, listing each PipeWire source once even if several devices reach it."""
    names = {item.name for item in inputs if item.source}
    best = next((name for name in _SERVERS if name in names), min(names, default=""))
    return [item for item in inputs if not item.source or item.name == best]


def _matches(query: str, inputs: Sequence[Input]) -> list[Input]:
    """Return the inputs that match every word of `query`.

    Only whole words match, so "mic" is never taken for "mic2". A match of the full name is
    preferred to a match of part of a name.
    """
    wanted = set(_words(query))
    found, full = [], []
    for item in inputs:
        if item.source and not names_source(query):
            continue
        known = _words(" ".join([item.name, item.steady_name, item.host_api, *item.tags]))
        if wanted and wanted <= {*known, *_words(item.card_id), item.usb_port}:
            found.append(item)
            if set(_words(item.steady_name)) <= wanted:
                full.append(item)
    return offered(full or found)


def _is_specific(query: str, item: Input) -> bool:
    """Return whether `query` would still select this card if its twin were not in use."""
    own = {item.usb_port, *_words(" ".join(item.tags))}
    if item.card_id.lower() not in _words(item.name):
        own.add(item.card_id.lower())
    return not item.has_twin or any(word in own or word[:3] == "hw:" for word in _words(query))


def config_name(item: Input, inputs: Sequence[Input]) -> str:
    """Return the shortest name that selects this input and no other."""
    for name in (item.steady_name, f"{item.steady_name} {item.host_api.split()[0]}", item.identity):
        if _matches(name, inputs) == [item] and _is_specific(name, item):
            return name
    return item.identity if item.source else f"{item.name} {item.host_api}"


def _listed(items: Sequence[Input], inputs: Sequence[Input]) -> str:
    return ", ".join(f'"{config_name(item, inputs)}"' for item in offered(items)) or "none"


def choose(query: str, inputs: Sequence[Input], identity: str = "", what: str = "Inputs") -> Input:
    """Return the one input that `query` selects, or raise.

    If this run has already used a card, pass its `identity`. Only that card is then accepted.
    """
    if identity:
        found = [item for item in inputs if item.identity == identity]
        if not found:
            raise Absent(f'"{identity}" is gone. Reconnect it as before, and recording resumes.')
    else:
        found = _matches(query, inputs)
    if not found:
        raise Absent(
            f'No sound device matches "{query}": it is unplugged, in use or misspelt. '
            f"{what} found: {_listed(inputs, inputs)}."
        )
    if len(found) > 1:
        raise UsageError(f'"{query}" is ambiguous. Use one of: {_listed(found, inputs)}.')
    item = found[0]
    if not (identity or _is_specific(query, item)):
        raise UsageError(
            f'"{query}" is ambiguous: it has a twin (another card of the same model). '
            f"Use {_listed(found, inputs)}."
        )
    # PortAudio connects to the ports of every JACK client whose name ends in this one's.
    for other in inputs:
        if item.is_jack and other.is_jack and other != item and other.name.endswith(item.name):
            raise Absent(
                f'PortAudio would mistake "{other.name}" for "{item.name}". '
                "Rename one of these JACK clients."
            )
    return item
