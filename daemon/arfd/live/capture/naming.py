"""Finding a sound device by name, and knowing it again when it comes back."""

import re
from collections.abc import Sequence
from pathlib import Path

import msgspec

from arfd.errors import UsageError

_ALSA_NUMBER = re.compile(r" ?\(hw:(\d+),(\d+)\)")
_SERVERS = ("pipewire", "pulse", "default")  # the most direct first


class Absent(UsageError):
    """The device may yet turn up."""


class Input(msgspec.Struct, frozen=True):
    index: int
    name: str
    host_api: str
    channels: int
    rate: float
    is_default: bool = False
    card_id: str = ""
    usb_port: str = ""
    has_twin: bool = False  # even one that is in use, which PortAudio does not list
    source: str = ""  # PipeWire's, the only one that this device may then take
    outputs: int = 0

    @property
    def is_jack(self) -> bool:
        return self.host_api.startswith("JACK")

    @property
    def is_sound_server(self) -> bool:
        """And one that is left to choose the input."""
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
        """ALSA's name for the card's mixer. A sound server's own may be another source's."""
        if self.card_id:
            return f"hw:{self.card_id}"
        return self.name if self.is_virtual and not (self.source or self.is_sound_server) else ""

    @property
    def exact_format(self) -> str:
        return "float32" if self.is_jack else "int16"

    @property
    def usual_channels(self) -> int:
        """All of a card's. ALSA's "default" and its like claim dozens that they do not have."""
        return min(self.channels, 2) if self.is_virtual and not self.source else self.channels

    @property
    def steady_name(self) -> str:
        """Without ALSA's card number, which depends on the order in which cards appear."""
        if self.source:
            return f"{self.name} source={'_'.join(self.source.split())}"
        return _ALSA_NUMBER.sub(lambda hw: f" dev={hw[2]}" * (hw[2] != "0"), self.name)

    @property
    def tags(self) -> list[str]:
        pairs = (("port", self.usb_port), ("card", self.card_id))
        return [f"{key}={value}" for key, value in pairs if value]

    @property
    def identity(self) -> str:
        """Twins swap card IDs when they are plugged in again, so the port comes first."""
        return " ".join([self.steady_name, self.host_api.split()[0], *self.tags[:1]])


def alsa_card(name: str, sysfs: Path = Path("/sys/class/sound")) -> tuple[str, str, bool]:
    """The card ID and USB port behind one of PortAudio's hardware names, and if it has a twin."""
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
    """Each of PipeWire's sources once, though several devices reach it."""
    names = {item.name for item in inputs if item.source}
    best = next((name for name in _SERVERS if name in names), min(names, default=""))
    return [item for item in inputs if not item.source or item.name == best]


def _matches(query: str, inputs: Sequence[Input]) -> list[Input]:
    """Whole words only, so that "mic" is never taken for "mic2". A full name beats a part."""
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
    """Whether it would still pick this card, were its twin free."""
    own = {item.usb_port, *_words(" ".join(item.tags))}
    if item.card_id.lower() not in _words(item.name):
        own.add(item.card_id.lower())
    return not item.has_twin or any(word in own or word[:3] == "hw:" for word in _words(query))


def config_name(item: Input, inputs: Sequence[Input]) -> str:
    """The shortest name that picks this input and no other."""
    for name in (item.steady_name, f"{item.steady_name} {item.host_api.split()[0]}", item.identity):
        if _matches(name, inputs) == [item] and _is_specific(name, item):
            return name
    return item.identity if item.source else f"{item.name} {item.host_api}"


def _listed(items: Sequence[Input], inputs: Sequence[Input]) -> str:
    return ", ".join(f'"{config_name(item, inputs)}"' for item in offered(items)) or "none"


def choose(query: str, inputs: Sequence[Input], identity: str = "", what: str = "Inputs") -> Input:
    """`identity` is that of the card which this run has used so far."""
    if identity:
        found = [item for item in inputs if item.identity == identity]
        if not found:
            raise Absent(f'"{identity}" is gone. Connect it as it was; recording then goes on.')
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
        raise UsageError(f'"{query}" is ambiguous: it has a twin. Use {_listed(found, inputs)}.')
    # PortAudio connects to the ports of every JACK client whose name ends in this one's.
    for other in inputs:
        if item.is_jack and other.is_jack and other != item and other.name.endswith(item.name):
            raise Absent(f'PortAudio would take "{other.name}" for "{item.name}". Rename one.')
    return item
