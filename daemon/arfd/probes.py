"""Convert between probeinterface's probes and arfd's contacts. This needs the `probe` extra."""

import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.model.geometry import Contact, side_by_side
from arfd.errors import ArfdError, UsageError, escaped, missing_extra
from arfd.support.text import read_text

NEEDS_PROBEINTERFACE = missing_extra("A probe's geometry", "probeinterface", "probe")

_MOST_BYTES = 64 << 20
_MICROMETRES = {"um": 1.0, "mm": 1e3, "m": 1e6}
_LONGEST_TEXT = 100


def read_probe_file(path: Path, name: str, channels: int) -> list[Contact | None]:
    """Return the contact of each of `channels` channels, or None where a channel is not wired.

    The probe is given `name`. If the file has several probes, each gets `name` and a number.
    """
    if find_spec("probeinterface") is None:
        raise ArfdError(NEEDS_PROBEINTERFACE)
    from probeinterface import ProbeGroup

    text = read_text(path, _MOST_BYTES)
    if "\ufffd" in text:
        raise UsageError(f"{path} is in an unknown encoding. Save it as UTF-8.")
    try:
        probes = ProbeGroup.from_dict(json.loads(text)).probes
        names = [f"{name}{n + 1}" if probes[1:] else name for n in range(len(probes))]
        found = [contacts_of(probe, each) for probe, each in zip(probes, names, strict=True)]
    except Exception as error:  # probeinterface checks little, so a wrong file can raise anything
        cause = f"it has no {error}" if isinstance(error, KeyError) else escaped(str(error))[:200]
        raise UsageError(
            f"{path} is not a probe in probeinterface's JSON format: {cause.rstrip('.')}. "
            "Save one with probeinterface.write_probeinterface."
        ) from None
    wired: dict[int, Contact] = {}
    for own in found:
        if twice := own.keys() & wired.keys():
            raise UsageError(f"{path} wires two contacts to device channel {min(twice)}.")
        wired |= own
    if not wired or not all(each.device_channel_indices is not None for each in probes):
        raise UsageError(
            f"{path} does not say which channel each contact is wired to. Call the probe's "
            "set_device_channel_indices or wiring_to_device, and save it again."
        )
    if max(wired) >= channels:
        raise UsageError(
            f"{path} wires a contact to device channel {max(wired)}, but there are only channels "
            f"0 to {channels - 1}. Use channel -1 for a contact that is not recorded."
        )
    return [wired.get(channel) for channel in range(channels)]


def contacts_of(probe: Any, name: str) -> dict[int, Contact]:
    """Return the wired contacts of a probeinterface probe, by device channel."""
    unit, wiring = _MICROMETRES[probe.si_units], probe.device_channel_indices
    about = {key: _text(probe.annotations.get(key)) for key in ("manufacturer", "serial_number")}
    shifts, found = _sample_shifts(probe), {}

    def text(values: Any, index: int) -> str:
        return "" if values is None else _text(values[index])

    for index, channel in enumerate([] if wiring is None else wiring.tolist()):
        if channel < 0:
            continue
        position = tuple(round(x * unit, 6) for x in probe.contact_positions[index].tolist())
        if channel in found:
            raise ValueError(f"two contacts are wired to device channel {channel}")
        axes = np.asarray(probe.contact_plane_axes[index], float)
        sizes = {key: float(size) for key, size in probe.contact_shape_params[index].items()}
        if not np.isfinite([*position, *axes.flat, *sizes.values()]).all():
            raise ValueError("a contact's position, size or direction is not a number")
        found[channel] = Contact(
            name,
            position,
            shank=text(probe.shank_ids, index),
            id=text(probe.contact_ids, index),
            shape=text(probe.contact_shapes, index),
            size=tuple((_text(key), round(size * unit, 6)) for key, size in sizes.items()),
            side=text(probe.contact_sides, index),
            axes=() if np.array_equal(axes, np.eye(2)) else tuple(map(tuple, axes.tolist())),
            sample_shift=None if shifts is None else float(shifts[index]),
            model=_text(probe.annotations.get("model_name") or probe.annotations.get("name")),
            manufacturer=about["manufacturer"],
            serial_number=about["serial_number"],
        )
    return found


def _text(value: object) -> str:
    return "" if value is None else escaped(str(value)[:_LONGEST_TEXT])


def _sample_shifts(probe: Any) -> Any:
    """Return how late a Neuropixels probe samples each contact, or None for another probe.

    Each converter samples its channels in turn. A probe with an LFP band uses one more turn for
    that band.
    """
    about, order = probe.annotations, probe.contact_annotations.get("adc_sample_order")
    if order is None or not about.get("num_channels_per_adc"):
        return None
    return np.asarray(order) / (
        about["num_channels_per_adc"] + bool(about["lf_sample_frequency_hz"])
    )


def probe_group(contacts: Sequence[Contact]) -> Any:
    """Return a probeinterface group in which contact n is wired to device channel n."""
    from probeinterface import ProbeGroup

    by_probe: dict[str, dict[int, Contact]] = {}
    for channel, contact in enumerate(side_by_side(contacts)):
        by_probe.setdefault(contact.probe, {})[channel] = contact
    group = ProbeGroup()
    for wired in by_probe.values():
        group.add_probe(_probe(wired))
    return group


def _probe(wired: Mapping[int, Contact]) -> Any:
    from probeinterface import Probe

    contacts = list(wired.values())
    first = contacts[0]

    def if_any(texts: list[str]) -> list[str] | None:
        return texts if any(texts) else None

    probe = Probe(
        ndim=len(first.position),
        name=first.probe,
        model_name=first.model or None,
        manufacturer=first.manufacturer or None,
        serial_number=first.serial_number or None,
    )
    probe.set_contacts(
        [each.position for each in contacts],
        shapes=[each.shape or "circle" for each in contacts],
        shape_params=[dict(each.size) or {"radius": 5.0} for each in contacts],
        plane_axes=[each.axes or np.eye(2) for each in contacts],
        contact_ids=if_any([each.id for each in contacts]),
        shank_ids=if_any([each.shank for each in contacts]),
        contact_sides=if_any([each.side for each in contacts]),
    )
    probe.set_device_channel_indices(list(wired))
    return probe
