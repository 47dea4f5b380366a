"""Write the NWB file with pynwb, complete except for its large datasets, which are left empty."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any
from uuid import uuid4

import numpy as np
from hdmf.common import DynamicTableRegion, VectorData, VectorIndex
from ndx_sound import AcousticWaveformSeries
from pynwb import NWBHDF5IO, H5DataIO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries, SpikeEventSeries
from pynwb.epoch import TimeIntervals
from pynwb.event import EventsTable, TimestampVectorData
from pynwb.file import Subject
from pynwb.icephys import CurrentClampSeries, VoltageClampSeries
from pynwb.misc import Units

from arfd.arf.model.spec import datatype_name
from arfd.offline.nwb.electrodes import Electrodes
from arfd.offline.nwb.fill import chunk_shape
from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import file_name, free_name
from arfd.offline.nwb.signals import (
    SampleSeries,
    SeriesKind,
    si_calibration,
)
from arfd.offline.nwb.spellings import for_dandi
from arfd.offline.nwb.spikes import SpikePlan, WaveformSeries
from arfd.offline.nwb.tables import Columns, TimeTable, dataset_settings

_MEANINGS = {
    "entry": "The ARF entry, as named in the epochs.",
    "file": "The ARF file.",
    "channel": "The channel, by its name in the ARF file.",
    "name": "The name of the label, mark or stimulus.",
    "cut": "1 if the event continued past the entry's edge, or never ended.",
    "lost_frames": "How many frames were lost; 0 if that is not known.",
    "exact": "Whether the count or the onset is exact to the frame.",
    "outcome": "What became of the trial. A sound came only if this is played or cut.",
    "aligned_by": "How the entry's devices were aligned: by sync pulses, or only by clocks.",
    "gain": "In dB.",
    "pitch": "What the feedback rule measured, in Hz.",
    "pitch_low": "The bottom of the pitch range that triggered the rule, in Hz.",
    "pitch_high": "The top of the pitch range that triggered the rule, in Hz.",
}
# NWB or pynapple gives these a meaning, or stores something else under the name.
_RESERVED = {"id", "tags", "timeseries", "meanings_tables", "start_time", "stop_time", "end"}
_RESERVED |= {"namespace", "neurodata_type", "object_id", "source_description"}
_OF_EVENTS = {"timestamp", "duration", "annotation"}


def write_outline(plan: NwbPlan, root: Any) -> None:
    """Write the outline into the empty h5py file `root`, and close that file."""
    nwb = _new_file(plan)
    electrodes = Electrodes(nwb, plan)
    for name, signal in plan.series.items():
        nwb.add_acquisition(_series(name, signal, electrodes))
    if plan.spikes.series:
        module = nwb.create_processing_module("ecephys", "Detected spikes, with their waveforms.")
        for series in plan.spikes.series.values():
            module.add(_waveforms(series, electrodes))
    if plan.spikes.units:
        nwb.units = _units_table(nwb, plan.spikes, electrodes)
    _add_tables(nwb, plan)
    with NWBHDF5IO(file=root, mode="w") as io:
        io.write(nwb)


def _new_file(plan: NwbPlan) -> Any:
    details = plan.details
    born = details.get("date_of_birth")
    subject = Subject(
        subject_id=details.get("animal"),
        date_of_birth=datetime.fromisoformat(born).replace(tzinfo=UTC) if born else None,
        description=f"Species: {details.get('species')}. As noted: {details.all_of('species')[0]}.",
        species=for_dandi(details.get("species") or ""),
        **{k: details.get(k) for k in ("sex", "age", "weight", "strain", "genotype")},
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


def _series(name: str, signal: SampleSeries, electrodes: Electrodes) -> Any:
    source, channels = signal.pieces[0].source, signal.pieces[0].channels
    first, length, width = channels[0], signal.length, len(channels)
    whose = f'entry "{source.name}"'
    if signal.pieces[1:]:
        whose = f'the entries from "{source.name}" to "{signal.pieces[-1].source.name}"'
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
        "starting_time": signal.start_s,
        "rate": signal.rate,
        "conversion": float(scale),
        "description": f"Samples of {whose}, as they were recorded: "
        f"{datatype_name(first.dataset.datatype)}, nominally at {first.rate:.10g} Hz; {worth}.",
        "comments": f"Channels: {', '.join(channel.name for channel in channels)}",
    }
    match signal.kind:
        case SeriesKind.ELECTRICAL:
            scales = [si_calibration(channel)[0] for channel in channels]
            if len(set(scales)) > 1:
                fields |= {"conversion": 1.0, "channel_conversion": np.array(scales, float)}
                fields["description"] += " Multiply by channel_conversion too."
            region = electrodes.extracellular(source, channels)
            return ElectricalSeries(electrodes=region, **fields)
        case SeriesKind.CURRENT_CLAMP:
            return CurrentClampSeries(electrode=electrodes.intracellular(source, first), **fields)
        case SeriesKind.VOLTAGE_CLAMP:
            return VoltageClampSeries(electrode=electrodes.intracellular(source, first), **fields)
        case SeriesKind.ACOUSTIC:
            return AcousticWaveformSeries(**fields)
    return TimeSeries(unit=units or "a.u.", **fields)


def _waveforms(series: WaveformSeries, electrodes: Electrodes) -> Any:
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
        is_reserved = key in _RESERVED | _OF_EVENTS or key.endswith(("_time", "_index"))
        name = name_as if key == "name" else key + "_" * (is_reserved or hasattr(kind, key))
        name = free_name(name, found)
        found[name] = _column(name, _MEANINGS.get(key, f'"{key}" in the ARF file.'), values)
    return list(found.values())


def _trial_fields(columns: Columns) -> list[Any]:
    """Return a user's own columns, which keep their names wherever NWB allows that."""
    found: dict[str, Any] = {}
    for key, values in columns.items():
        is_index = key.endswith("_index") and key.removesuffix("_index") in {*columns, *_RESERVED}
        name = key + "_" * (key in _RESERVED or is_index or hasattr(TimeIntervals, key))
        name = free_name("label" if key == "name" and "label" not in columns else name, found)
        found[name] = _column(name, f'"{key}" in the table of trials.', values)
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
    own = _trial_fields(columns) if name == "trials" else _fields(TimeIntervals, columns, "label")
    return TimeIntervals(
        name=name,
        description=table.description,
        id=np.arange(len(starts)),
        columns=times + own,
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


def _units_table(nwb: Any, spikes: SpikePlan, electrodes: Electrodes) -> Any:
    def ragged(column: Any, lengths: list[int]) -> list[Any]:
        ends = np.cumsum(lengths, dtype=np.uint64)
        return [column, VectorIndex(name=f"{column.name}_index", data=ends, target=column)]

    units = list(spikes.units.values())
    lengths, spans = [unit.length for unit in units], [spikes.observed(unit) for unit in units]
    times = H5DataIO(shape=(sum(lengths),), dtype=np.dtype(float))
    observed = _column("obs_intervals", "The sorted entries.", np.concatenate(spans))
    more = []
    if any(qualities := [unit.quality for unit in units]):
        more.append(_column("quality", "Its curation, such as good or mua.", qualities))
    rows = [electrodes.row(*unit.electrode) for unit in units if unit.electrode]
    if len(rows) == len(units):
        about = "The electrode on which it is largest."
        region = DynamicTableRegion(
            name="electrodes", data=rows, description=about, table=nwb.electrodes
        )
        more += ragged(region, [1] * len(rows))
    return Units(
        name="units",
        description="Spikes that were given a name, by a sorter or otherwise.",
        resolution=spikes.resolution_s,
        id=np.arange(len(units)),
        columns=[
            *ragged(_column("spike_times", "In seconds.", times), lengths),
            *ragged(observed, list(map(len, spans))),
            _column("label", "The unit's name in its file.", [unit.name for unit in units]),
            _column("channel", _MEANINGS["channel"], [unit.channel for unit in units]),
            _column("file", _MEANINGS["file"], [file_name(unit.path) for unit in units]),
            *more,
        ],
    )
