"""Create the NWB file's devices, electrode groups and electrodes."""

import math
from typing import Any

from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.geometry import Contact
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import SessionEntry, free_name
from arfd.offline.nwb.signals import device_name, group_name

_AXES = ("rel_x", "rel_y", "rel_z")
_SHIFT = "inter_sample_shift"  # as SpikeInterface calls it


class Electrodes:
    """Adds each device and electrode when it is first needed."""

    def __init__(self, nwb: Any, plan: NwbPlan) -> None:
        self._nwb, self._details = nwb, plan.details
        self._groups: dict[object, Any] = {}
        self._rows: dict[object, int] = {}
        channels = (channel for each in plan.session.entries for channel in each.entry.channels)
        contacts = {contact for channel in channels if (contact := channel.contact)}
        self._axes = _AXES[: max((len(each.position) for each in contacts), default=0)]
        self._has_shifts = any(each.sample_shift is not None for each in contacts)

    def _device(self, name: str, about: str) -> Any:
        name = free_name(name, ("models",))  # NWB keeps that name for itself
        return self._nwb.devices.get(name) or self._nwb.create_device(name=name, description=about)

    def _digitiser(self, channel: StoredChannel) -> Any:
        about = "What digitised the signals, by its name in the recording."
        return self._device(device_name(channel), about)

    def _group(self, channel: StoredChannel, location: str) -> Any:
        """Return the group of a probe's shank, or else of the channels that share a name."""
        contact = channel.contact
        name = group_name(channel) if group_name(channel) != channel.name else device_name(channel)
        key = (contact.probe, contact.shank) if contact else (device_name(channel), name, None)
        if (key, location) not in self._groups:
            about = "Channels that were recorded together. Their layout is not known."
            if contact:
                name = contact.probe + f"_shank{contact.shank}" * bool(contact.shank)
                about = "Contacts on one shank. Their positions are micrometres on the probe."
            self._groups[key, location] = self._nwb.create_electrode_group(
                name=free_name(name, self._nwb.electrode_groups),
                description=about,
                location=location,
                device=self._probe(contact) if contact else self._digitiser(channel),
            )
        return self._groups[key, location]

    def _probe(self, contact: Contact) -> Any:
        facts = filter(None, (contact.manufacturer, contact.model, contact.serial_number))
        return self._device(
            contact.probe, f"A probe: {' '.join(facts) or 'its model is not known'}."
        )

    def row(self, source: SessionEntry, channel: StoredChannel) -> int:
        """Return an extracellular channel's row in the table of electrodes."""
        nwb, contact = self._nwb, channel.contact
        location = self._details.of_entry(source, "location")
        if not self._rows:
            nwb.add_electrode_column("channel_name", "The channel's name in the ARF file.")
            if self._has_shifts:
                nwb.add_electrode_column(_SHIFT, "How late it is sampled, as a share of a sample.")
        if (key := (device_name(channel), channel.name, contact, location)) not in self._rows:
            self._rows[key] = len(self._rows)
            position = (*contact.position, 0.0) if contact else (math.nan,) * 3
            fields = dict(zip(self._axes, position, strict=False))
            if self._has_shifts:
                shift = contact.sample_shift if contact else None
                fields[_SHIFT] = math.nan if shift is None else shift
            group = self._group(channel, location)
            nwb.add_electrode(group=group, location=location, channel_name=channel.name, **fields)
        return self._rows[key]

    def extracellular(self, source: SessionEntry, channels: list[StoredChannel]) -> Any:
        rows = [self.row(source, channel) for channel in channels]
        return self._nwb.create_electrode_table_region(rows, "The electrode of each channel.")

    def intracellular(self, source: SessionEntry, channel: StoredChannel) -> Any:
        cell, location = (self._details.of_entry(source, key) for key in ("cell", "location"))
        if (key := (device_name(channel), channel.name, cell, location)) not in self._groups:
            self._groups[key] = self._nwb.create_icephys_electrode(
                name=free_name(f"{channel.name}_{cell}", self._nwb.icephys_electrodes),
                description=f'The electrode of channel "{channel.name}".',
                device=self._digitiser(channel),
                cell_id=cell,
                location=location,
            )
        return self._groups[key]
