"""The NWB file as pynwb writes it: complete, but for its large datasets, which are left empty."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any
from uuid import uuid4

import numpy as np
from hdmf.common import VectorData, VectorIndex
from ndx_sound import AcousticWaveformSeries
from pynwb import NWBHDF5IO, H5DataIO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries, SpikeEventSeries
from pynwb.epoch import TimeIntervals
from pynwb.event import EventsTable, TimestampVectorData
from pynwb.file import Subject
from pynwb.icephys import CurrentClampSeries, VoltageClampSeries
from pynwb.misc import Units

from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.spec import datatype_name
from arfd.offline.nwb.fill import chunk_shape
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import SessionEntry, file_name, free_name
from arfd.offline.nwb.signals import (
    SampleSeries,
    SeriesKind,
    device_name,
    group_name,
    si_calibration,
)
from arfd.offline.nwb.spikes import SpikePlan, WaveformSeries
from arfd.offline.nwb.tables import Columns, TimeTable, dataset_settings

_MEANINGS = {
    "entry": "The ARF entry, as named in the epochs.",
    "file": "The ARF file.",
    "channel": "The channel, by its name in the ARF file.",
    "name": "The name of the label, mark or stimulus.",
    "cut": "1 if it went on past the entry's edge, or never ended.",
    "lost_frames": "How many frames were lost; 0 if that is not known.",
    "exact": "Whether the count or the onset is exact to the frame.",
    "outcome": "Only played and cut have sounded.",
    "gain": "In dB.",
    "pitch": "What the feedback rule measured, in Hz.",
    "pitch_low": "The lowest pitch that the rule answered, in Hz.",
    "pitch_high": "The highest pitch that the rule answered, in Hz.",
}
# NWB gives these a meaning, or stores something else under the name.
_RESERVED = ("id", "tags", "timeseries", "timestamp", "duration", "annotation", "meanings_tables")
_RESERVED_TOO = ("namespace", "neurodata_type", "object_id", "source_description")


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
        nwb.units = _units_table(plan.spikes)
    _add_tables(nwb, plan)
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


def _add_tables(nwb: Any, plan: NwbPlan) -> None:
    for table in plan.own_tables:
        setattr(nwb, table.name, _intervals(table.name, table))
    for table in plan.event_tables:
        if "stop" in table.parts[0]:
            taken = {*nwb.intervals, "epochs", "trials", "invalid_times"}
            nwb.add_time_intervals(_intervals(free_name(table.name, taken), table))
        else:
            nwb.add_events_table(_points(free_name(table.name, nwb.events), table))


def _column(name: str, about: str, values: Any) -> Any:
    is_text = isinstance(values, np.ndarray) and values.dtype == object
    return VectorData(name=name, description=about, data=values.tolist() if is_text else values)


def _fields(kind: type, columns: Columns, name_as: str) -> list[Any]:
    found: dict[str, Any] = {}
    for key, values in columns.items():
        is_reserved = key in _RESERVED + _RESERVED_TOO or key.endswith(("_time", "_index"))
        name = name_as if key == "name" else key + "_" * (is_reserved or hasattr(kind, key))
        name = free_name(name, found)
        found[name] = _column(name, _MEANINGS.get(key, f'"{key}" in the ARF file.'), values)
    return list(found.values())


def _intervals(name: str, table: TimeTable) -> Any:
    columns = table.columns()
    starts, stops = columns.pop("start"), columns.pop("stop")
    if len(starts) > 1 and starts[0] == starts[-1]:
        # As when two devices fail at once. DANDI would reject the column as never filled in.
        starts[1:] = np.nextafter(starts[0], np.inf)
    times = [
        _column("start_time", "Its start, in seconds.", starts),
        _column("stop_time", "Its end, in seconds; NaN if that is not known.", stops),
    ]
    return TimeIntervals(
        name=name,
        description=table.description,
        id=np.arange(len(starts)),
        columns=times + _fields(TimeIntervals, columns, "label"),
    )


def _points(name: str, table: TimeTable) -> Any:
    columns = table.columns()
    starts = columns.pop("start")
    times = TimestampVectorData(name="timestamp", description="In seconds.", data=starts)
    return EventsTable(
        name=name,
        description=table.description,
        id=np.arange(len(starts)),
        columns=[times, *_fields(EventsTable, columns, "annotation")],
    )


def _units_table(spikes: SpikePlan) -> Any:
    def ragged(name: str, about: str, values: Any, lengths: list[int]) -> list[Any]:
        column, ends = _column(name, about, values), np.cumsum(lengths, dtype=np.uint64)
        return [column, VectorIndex(name=f"{name}_index", data=ends, target=column)]

    units = list(spikes.units.values())
    lengths, spans = [unit.length for unit in units], [spikes.observed(unit) for unit in units]
    times = H5DataIO(shape=(sum(lengths),), dtype=np.dtype(float))
    observed = np.concatenate(spans)
    return Units(
        name="units",
        description="Spikes that were given a name, by a sorter or otherwise.",
        resolution=spikes.resolution_s,
        id=np.arange(len(units)),
        columns=[
            *ragged("spike_times", "In seconds.", times, lengths),
            *ragged("obs_intervals", "The sorted entries.", observed, list(map(len, spans))),
            _column("label", "The unit's name in its file.", [unit.name for unit in units]),
            _column("channel", _MEANINGS["channel"], [unit.channel for unit in units]),
            _column("file", _MEANINGS["file"], [file_name(unit.path) for unit in units]),
        ],
    )
