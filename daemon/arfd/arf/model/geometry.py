"""The position of each channel on a probe. A contact is one recording site."""

from collections.abc import Sequence
from functools import lru_cache

import msgspec

_APART_UM = 1000.0


class Contact(msgspec.Struct, frozen=True, omit_defaults=True):
    """A channel's contact, as its `arfd_contact` attribute holds it. Lengths are micrometres."""

    probe: str
    position: tuple[float, ...]  # x and y on the probe, and perhaps z
    shank: str = ""
    id: str = ""
    shape: str = ""
    size: tuple[tuple[str, float], ...] = ()  # such as its radius
    side: str = ""
    axes: tuple[tuple[float, ...], ...] = ()  # of its plane, unless they are x and y
    sample_shift: float | None = None  # how late it is sampled, as a share of one sample
    model: str = ""  # these three describe the probe
    manufacturer: str = ""
    serial_number: str = ""

    def encoded(self) -> str:
        return msgspec.json.encode(self).decode()


@lru_cache(4096)  # every entry repeats them
def decode_contact(text: str) -> Contact | None:
    """Return the contact in an attribute, or None if it holds none."""
    try:
        contact = msgspec.json.decode(text, type=Contact)
    except msgspec.DecodeError:
        return None
    return contact if len(contact.position) in (2, 3) else None


def side_by_side(contacts: Sequence[Contact]) -> list[Contact]:
    """Return the contacts, with overlapping probes moved apart.

    A probe that would overlap an earlier one moves to 1 mm to the right of all earlier probes.
    Positions are relative to their own probe, so a sorter would otherwise treat two probes as one.
    """
    shifts: dict[str, float] = {}
    boxes: list[tuple[float, float, float, float]] = []
    for probe in dict.fromkeys(each.probe for each in contacts):
        xs, ys = zip(*(c.position[:2] for c in contacts if c.probe == probe), strict=True)
        left, right, low, high = min(xs), max(xs), min(ys), max(ys)
        overlaps = any(
            left <= r and l_ <= right and low <= t and b <= high for l_, r, b, t in boxes
        )
        shifts[probe] = shift = max(box[1] for box in boxes) + _APART_UM - left if overlaps else 0
        boxes.append((left + shift, right + shift, low, high))
    return [
        msgspec.structs.replace(c, position=(c.position[0] + shifts[c.probe], *c.position[1:]))
        for c in contacts
    ]
