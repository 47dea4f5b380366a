"""The NWB file as pynwb writes it: complete, but for its large datasets, which are left empty."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any
from uuid import uuid4

import numpy as np
from ndx_sound import AcousticWaveformSeries
from pynwb import NWBHDF5IO, H5DataIO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries, SpikeEventSeries
from pynwb.file import Subject
from pynwb.icephys import CurrentClampSeries, VoltageClampSeries

from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.spec import datatype_name
from arfd.offline.nwb.fill import chunk_shape
from arfd.offline.nwb.outline_tables import add_tables, units_table
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import SessionEntry, free_name
from arfd.offline.nwb.signals import (
    SampleSeries,
    SeriesKind,
    device_name,
    group_name,
    si_calibration,
)
from arfd.offline.nwb.spikes import WaveformSeries
from arfd.offline.nwb.tables import dataset_settings


def write_outline(plan: NwbPlan, root: Any) -> None:
    """Into an empty h5py file, which it closes."""
    nwb = _new_file(plan)
    electrodes = _Electrodes(nwb, plan)
    for source, signals in plan.signals.items():
        for name, signal in signals.items():
            nwb.add_acquisition(_series(name, source, signal, electrodes))
    if plan.spikes.series:
        module = nwb.create_processing_module("ecephys", "Detected spikes, with their waveforms.")
        for series in plan.spikes.series.values():
            module.add(_waveforms(series, electrodes))
    if plan.spikes.units:
        nwb.units = units_table(plan.spikes)
    add_tables(nwb, plan)
    with NWBHDF5IO(file=root, mode="w") as io:
        io.write(nwb)


def _new_file(plan: NwbPlan) -> Any:
    details = plan.details
    born = details.get("date_of_birth")
    subject = Subject(
        subject_id=details.get("animal"),
        date_of_birth=datetime.fromisoformat(born).replace(tzinfo=UTC) if born else None,
        description=f"Species as noted: {details.all_of('species')[0]}.",
        **{k: details.get(k) for k in ("species", "sex", "age", "weight", "strain", "genotype")},
    )
    return NWBFile(
        identifier=str(uuid4()),
        session_start_time=plan.session.start,
        session_description=details.get("description") or f"Recording of {details.get('animal')}.",
        subject=subject,
        experimenter=details.all_of("experimenter") or None,
        protocol="; ".join(details.all_of("protocol")) or None,
        was_generated_by=[["arfd", version("arfd")]],
        **{key: details.get(key) for key in ("session_id", "lab", "institution")},
    )


class _Electrodes:
    """Adds each device and electrode when it is first needed."""

    def __init__(self, nwb: Any, plan: NwbPlan) -> None:
        self._nwb, self._details = nwb, plan.details
        self._groups: dict[object, Any] = {}
        self._rows: dict[object, int] = {}

    def _device(self, channel: StoredChannel) -> Any:
        name = free_name(device_name(channel), ("models",))  # NWB keeps that name for itself
        about = "What digitised the signals, by its name in the recording."
        return self._nwb.devices.get(name) or self._nwb.create_device(name=name, description=about)

    def extracellular(self, source: SessionEntry, channels: list[StoredChannel]) -> Any:
        nwb, rows, location = self._nwb, [], self._details.of_entry(source, "location")
        if not self._rows:
            nwb.add_electrode_column("channel_name", "The channel's name in the ARF file.")
        for channel in channels:
            name = group_name(channel) if group_name(channel) != channel.name else None
            if (place := (device_name(channel), name, location)) not in self._groups:
                self._groups[place] = nwb.create_electrode_group(
                    name=free_name(name or device_name(channel), nwb.electrode_groups),
                    description="Channels that were recorded together. Their layout is not known.",
                    location=location,
                    device=self._device(channel),
                )
            if (key := (place, channel.name)) not in self._rows:
                self._rows[key] = len(self._rows)
                group = self._groups[place]
                nwb.add_electrode(group=group, location=location, channel_name=channel.name)
            rows.append(self._rows[key])
        return nwb.create_electrode_table_region(rows, "The electrode of each channel.")

    def intracellular(self, source: SessionEntry, channel: StoredChannel) -> Any:
        cell, location = (self._details.of_entry(source, key) for key in ("cell", "location"))
        if (key := (device_name(channel), channel.name, cell, location)) not in self._groups:
            self._groups[key] = self._nwb.create_icephys_electrode(
                name=free_name(f"{channel.name}_{cell}", self._nwb.icephys_electrodes),
                description=f'The electrode of channel "{channel.name}".',
                device=self._device(channel),
                cell_id=cell,
                location=location,
            )
        return self._groups[key]


def _series(name: str, source: SessionEntry, signal: SampleSeries, electrodes: _Electrodes) -> Any:
    first, stretch = signal.channels[0], signal.stretch
    length, width = stretch.stop - stretch.first, len(signal.channels)
    shape = (length, width) if width > 1 or signal.kind is SeriesKind.ELECTRICAL else (length,)
    scale, units = si_calibration(first)
    worth = f"data * conversion is in {units}" if units else "not calibrated"
    fields = {
        "name": name,
        "data": H5DataIO(
            shape=shape,
            dtype=first.dataset.dtype.newbyteorder("="),
            chunks=chunk_shape(shape),
            compression="gzip",
            compression_opts=1,
            shuffle=True,
            fletcher32=True,
        ),
        "starting_time": stretch.start_s,
        "rate": stretch.rate,
        "conversion": float(scale),
        "description": f'Samples of entry "{source.name}", as they were recorded: '
        f"{datatype_name(first.dataset.datatype)}, nominally at {first.rate:.10g} Hz; {worth}.",
        "comments": f"Channels: {', '.join(channel.name for channel in signal.channels)}",
    }
    match signal.kind:
        case SeriesKind.ELECTRICAL:
            scales = [si_calibration(channel)[0] for channel in signal.channels]
            if len(set(scales)) > 1:
                fields |= {"conversion": 1.0, "channel_conversion": np.array(scales, float)}
                fields["description"] += " Multiply by channel_conversion too."
            region = electrodes.extracellular(source, signal.channels)
            return ElectricalSeries(electrodes=region, **fields)
        case SeriesKind.CURRENT_CLAMP:
            return CurrentClampSeries(electrode=electrodes.intracellular(source, first), **fields)
        case SeriesKind.VOLTAGE_CLAMP:
            return VoltageClampSeries(electrode=electrodes.intracellular(source, first), **fields)
        case SeriesKind.ACOUSTIC:
            return AcousticWaveformSeries(**fields)
    return TimeSeries(unit=units or "a.u.", **fields)


def _waveforms(series: WaveformSeries, electrodes: _Electrodes) -> Any:
    waveform = series.dataset.dtype["waveform"]
    unknown = " Their size in volts is not known." * bool(np.isnan(series.volts))
    return SpikeEventSeries(
        name=series.name,
        data=H5DataIO(shape=(series.length, 1, *waveform.shape), dtype=waveform.base),
        timestamps=H5DataIO(shape=(series.length,), dtype=np.dtype(float)),
        electrodes=electrodes.extracellular(series.source, [series.channel]),
        conversion=float(series.volts),
        description=f'Spikes of channel "{series.channel.name}", sampled at '
        f"{series.channel.rate:.10g} Hz.{unknown}{dataset_settings(series.dataset.attrs)}",
    )
