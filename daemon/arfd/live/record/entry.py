"""Write the current entry: copy samples from the rings, and events from the readers, into it."""

import json
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.layouts import EventLayout, event_layout
from arfd.arf.write.growing import DatasetTemplates, GrowingDataset
from arfd.arf.write.store import EntryGroup, entry_name, rate_attr
from arfd.config.rig import ChannelConfig
from arfd.config.tuning import values_for
from arfd.detectors.events import rows_by_channel
from arfd.live.memory.messages import DeviceFacts, StreamChannel
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of
from arfd.live.record.days import DayCounter
from arfd.live.record.decide.actions import Row, Table
from arfd.live.record.decide.planner import MOST_CLOSED
from arfd.live.record.decide.state import EntryState
from arfd.live.record.feeds.devices import DeviceReader
from arfd.live.record.feeds.events import EventReader
from arfd.live.record.feeds.sync import SyncReader
from arfd.live.record.file import RecorderFile
from arfd.live.record.sample_writer import SampleWriter
from arfd.support.formats import FULL_SCALE

_MEAN_RATE_S = 10  # for a shorter entry, the fit of the last minutes is better than the mean
_RATE_EVERY_S = 60
_MOST_SYNC_TABLES = 512  # that wait for later pulses, in the checkpoint


def _device_attrs(ring: Ring, first: int) -> dict[str, Any]:
    return {
        "sampling_rate": rate_attr(ring.device.rate),
        "units": "",
        spec.DEVICE: ring.device.name,
        spec.FRAME: first,
        spec.FULL_SCALE: FULL_SCALE[ring.device.format],
        spec.MEASURED_RATE: ring.anchor(first).rate,
    }


def _facts_attrs(facts: dict[str, DeviceFacts]) -> dict[str, str]:
    found = {
        spec.MIXERS: {device: each.mixer for device, each in facts.items() if each.mixer},
        spec.STREAMS: {device: each.stream for device, each in facts.items() if each.stream},
    }
    return {key: json.dumps(value, ensure_ascii=False) for key, value in found.items() if value}


def _channel_attrs(channel: ChannelConfig, facts: DeviceFacts) -> dict[str, Any]:
    """Return a channel's attributes. A calibration in the configuration overrides a stream's."""
    attrs: dict[str, Any] = {"datatype": channel.datatype, "uuid": np.bytes_(channel.uuid)}
    told = facts.channels[channel.column] if facts.channels else StreamChannel()
    if told.label:
        attrs[spec.SOURCE_CHANNEL] = told.label
    if channel.contact:
        attrs[spec.CONTACT] = channel.contact
    if channel.scale is not None:
        return attrs | {spec.SCALE: channel.scale, spec.SCALE_UNITS: channel.units}
    return attrs | ({spec.SCALE: told.scale, spec.SCALE_UNITS: told.units} if told.units else {})


class EntryWriter:
    def __init__(
        self,
        run: Run,
        name: str,
        file: RecorderFile,
        sample_writers: dict[str, SampleWriter],
        readers: list[EventReader],
        syncs: dict[str, SyncReader],
        devices: dict[str, DeviceReader],
        days: DayCounter,
    ) -> None:
        self._syncs, self._devices, self._days = syncs, devices, days
        self._song_detector = run.rig.song_detector_of(run.rig.recorders[name])
        self._run, self._name, self._file, self._state = run, name, file, file.state
        self._writers, self._readers = (
            sample_writers,
            [reader for reader in readers if reader.stored_channels],
        )
        self._primary = next(iter(sample_writers.values())).ring
        self._group: EntryGroup | None = None
        self._templates = DatasetTemplates()
        self._layouts: dict[tuple[str, str], tuple[dict[str, Any], EventLayout]] = {}
        self._rated_at: dict[str, int] = {}

    def group(self, name: str) -> EntryGroup:
        arf, entry = self._file.edit(), self._state.entry
        if entry is None or entry.name != name:
            return arf.entry(name)
        if self._group is None:
            self._group = arf.entry(name)
        return self._group

    def open(self, start: int, metadata: dict[str, str], devices: Container[str]) -> None:
        """Begin an entry at the cursor, with the channels of `devices`."""
        state, primary, arf = self._state, self._primary, self._file.edit()
        firsts = {d: position.cursor for d, position in state.positions.items() if d in devices}
        began_ns = {d: self._writers[d].ring.utc_at(first) for d, first in firsts.items()}
        state.number += 1
        state.entry = entry = EntryState(
            entry_name(self._name, state.number), start, firsts, began_ns, spec.animal_in(metadata)
        )
        state.names = dict(list(state.names.items())[-MOST_CLOSED:]) | {start: entry.name}
        attrs = {spec.RUN: self._run.setup.uuid, spec.FRAME: start, spec.OPEN: 1}
        facts = {device: self._devices[device].facts_at(first) for device, first in firsts.items()}
        attrs |= _facts_attrs(facts)
        time_ns = primary.utc_at(start) + self._delay_for_order(start, entry.name)
        self._group = group = arf.create_entry(
            entry.name, time_ns, metadata | attrs, self._templates
        )
        arf.set_newest(entry.name)
        for device, first in firsts.items():
            writer = self._writers[device]
            ring = writer.ring
            after_s = (ring.steady_at(first) - primary.steady_at(start)) / 1e9
            offset = {} if ring is primary else {"offset": round(after_s * ring.device.rate, 3)}
            shared = _device_attrs(ring, first) | offset
            for channel in writer.channels:
                attrs = shared | _channel_attrs(channel, facts[device])
                group.create_channel(
                    channel.name, writer.dtype, writer.chunk, attrs, writer.compress
                )
            for reader in self._readers_on(device):
                for name in reader.stored_channels.values():
                    layout = self._layout(reader, name)
                    if offset:
                        layout = replace(layout, attrs={**layout.attrs, **offset})
                    group.events(f"{name}_{reader.part.detector.name}", layout)
            if device in self._syncs and primary.device.name in firsts:
                both = (firsts[primary.device.name], first)
                state.sync_tables.append(self._syncs[device].begin(group, entry.name, both))
        self._announce("open", 0)

    def _delay_for_order(self, start: int, name: str) -> int:
        """Return the nanoseconds to add to an entry's timestamp, so that it follows the last entry.

        On an overloaded computer a device's blocks arrive late, and so get late timestamps. When
        the blocks catch up, the clock of the device steps back.
        """
        steady_ns, delay_ns = self._primary.steady_at(start), 0
        if self._state.last_began and start > self._state.last_began[0]:
            delay_ns = max(self._state.last_began[1] + 1000 - steady_ns, 0)
        if delay_ns:
            self._file.log(
                f"{name} is timestamped {delay_ns / 1e9:.6f} s later than its device's clock says, "
                "so that it follows the previous entry, whose timestamp was too late."
            )
        self._state.last_began = (start, steady_ns + delay_ns)
        return delay_ns

    def _readers_on(self, device: str) -> list[EventReader]:
        return [reader for reader in self._readers if reader.part.device.name == device]

    def _layout(self, reader: EventReader, channel: str) -> EventLayout:
        """Return the layout of a channel's events, which is cached until a `tune` changes it."""
        part, key = reader.part, (reader.part.name, channel)
        values = values_for(self._state.tuned, part.detector.name, channel)
        if key not in self._layouts or self._layouts[key][0] != values:
            self._layouts[key] = values, settings_of(part, values).layout(part.device.rate, channel)
        return self._layouts[key][1]

    def flush(self, closing: bool = False) -> None:
        """Write the whole chunks that are ready, and their events. If `closing`, write everything.

        Raises Lapped if the ring has overwritten the frames.
        """
        if (entry := self._state.entry) is None:
            return
        for device in entry.firsts:
            writer, position = self._writers[device], self._state.positions[device]
            while (frames := min(position.cursor - position.written, writer.chunk)) and (
                closing or frames == writer.chunk
            ):
                writer.store(self._file.edit(), self.group(entry.name), position.written, frames)
                position.written += frames
                self._file.check_disk()
                self._file.beat()
            rated_at = max(self._rated_at.get(device, 0), entry.firsts[device])
            if position.written - rated_at > _RATE_EVERY_S * writer.ring.device.rate:
                self._store_rate(entry, device)  # a power cut would leave it as it is
        for device in entry.firsts:
            self._store_events(entry, device, closing)

    def _store_events(self, entry: EntryState, device: str, closing: bool) -> None:
        first, written = entry.firsts[device], self._state.positions[device].written
        for reader in self._readers_on(device):
            if not len(found := reader.take(written, closing)):
                continue
            layout = self._layout(reader, "")  # for the fields, which tuning never changes
            tables = {
                f"{reader.stored_channels[channel]}_{reader.part.detector.name}": rows
                for channel, rows in rows_by_channel(found, layout, first, written)
            }
            self.group(entry.name).append_events(tables)
            if reader.part.detector.name == self._song_detector:
                # A sound that began before this entry belongs to the entry before.
                onsets = found["start"][found["start"] >= first].tolist()
                frames = (self._primary.frame_of(reader.ring, onset) for onset in onsets)
                self._days.add_sounds(entry.animal, frames)

    def _store_rate(self, entry: EntryState, device: str) -> None:
        """Store a device's measured sampling rate on its channels.

        Unless the entry is short, this is the mean rate by UTC, so that the time of the last sample
        follows from the time of the first.
        """
        writer, last = self._writers[device], self._state.positions[device].written - 1
        ring, frames = writer.ring, last - entry.firsts[device]
        self._rated_at[device], rate = last, ring.anchor(last).rate
        if frames > _MEAN_RATE_S * rate and device in entry.began_ns:
            rate = round(frames * 1e9 / (ring.utc_at(last) - entry.began_ns[device]), 5)
        if rate != ring.device.rate or frames > _RATE_EVERY_S * rate:
            for channel in writer.channels:
                self.group(entry.name).column(channel.name).set_attr(spec.MEASURED_RATE, rate)

    def store_sync(self, closing: str | None = None) -> None:
        """Store new sync pairs in the open entry and in the entries that closed recently.

        `closing` is the name of an entry that is being closed now.
        """
        state = self._state
        if not (state.sync_tables and self._file.has_open(None)):
            return
        written = state.positions[self._primary.device.name].written
        for table in state.sync_tables:
            sync, is_closing = self._syncs[table.device], table.entry == closing
            if is_closing:
                table.stop = written
            if written > table.firsts[0] and ((rows := sync.take(table, written)) or is_closing):
                sync.store(self.group(table.entry), table, rows)
        state.sync_tables = [
            table
            for table in state.sync_tables[-_MOST_SYNC_TABLES:]
            if table.stop != table.firsts[0] and not self._syncs[table.device].is_done(table)
        ]

    def _table(self, entry: int, name: Table) -> tuple[GrowingDataset, np.dtype[Any]]:
        layout = event_layout(name, self._primary.device.rate)
        is_taken = name in self._run.rig.channels or name in self._run.rig.detectors
        stored = spec.SPARE_FEEDBACK if name == spec.FEEDBACK and is_taken else name
        return self.group(self._state.names[entry]).events(stored, layout), layout.dtype

    def insert_rows(self, entry: int, name: Table, new: list[Row]) -> None:
        """Add rows to a table of the entry that begins at the frame `entry`, sorted by `start`."""
        table, dtype = self._table(entry, name)
        rows, at = np.array(new, dtype), table.length
        first = rows["start"].min()
        if at and table.read(at - 1)["start"][0] > first:  # a new row is earlier than the last
            at = int(np.searchsorted(table.read()["start"], first, side="right"))
            rows = np.array([*table.read(at).tolist(), *new], dtype)
        table.put(at, rows[np.argsort(rows["start"], kind="stable")])

    def put_row(self, entry: int, name: Table, index: int, row: Row) -> None:
        table, dtype = self._table(entry, name)
        table.put(index, np.array([row], dtype))

    def has_events(self) -> bool:
        """Return whether all the entry's events are known, or waiting would lose samples."""
        entry, positions = self._state.entry, self._state.positions
        return all(
            reader.settled > positions[device].cursor or reader.is_overdue
            for device in (entry.firsts if entry else ())
            for reader in self._readers_on(device)
        )

    def close(self, frames: int) -> bool:
        """Close the entry. Return False if it had no samples, and so was removed."""
        state, entry = self._state, self._state.entry
        assert entry is not None
        self.flush(closing=True)
        for device in entry.firsts:
            self._store_rate(entry, device)
        self.store_sync(closing=entry.name)
        self.group(entry.name).finish()
        self._announce("closed", frames)
        self.forget()
        if is_kept := any(state.positions[d].written > first for d, first in entry.firsts.items()):
            state.entries += 1
        else:
            self._file.edit().discard_empty(entry.name, self._primary.utc_at(entry.start))
            state.number -= 1
            state.sync_tables = [table for table in state.sync_tables if table.entry != entry.name]
            state.plan.closed = [each for each in state.plan.closed if each.start != entry.start]
        if frames <= 0 or not is_kept:
            state.names.pop(entry.start, None)
        return is_kept

    def forget(self) -> None:
        self._state.entry = self._group = None

    def _announce(self, what: str, frames: int) -> None:
        entry = self._state.entry
        assert entry is not None
        body = {
            "recorder": self._name,
            "state": what,
            "file": self._state.path,
            "entry": entry.name,
        }
        when = {
            "frame": entry.start,
            "frames": frames,
            "time": self._primary.utc_at(entry.start) / 1e9,
        }
        self._file.announce(f"entry.{self._name}", body | when)
