"""The entry that is being recorded: from the rings and the feeds into its datasets."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from arfd.arf import spec
from arfd.arf.store import EntryGroup, rate_attr
from arfd.arf.tables import Layout
from arfd.detect.events import table_layout, table_rows
from arfd.formats import FULL_SCALE
from arfd.record.feed import Feed
from arfd.record.output import Output
from arfd.record.state import Extent, OpenEntry
from arfd.record.track import Track
from arfd.rig import Channel
from arfd.shared.ring import Ring
from arfd.shared.run import Run, settings_of

_LATE_MARK_S = 60


def _channel_attrs(channel: Channel, ring: Ring, first: int) -> dict[str, Any]:
    attrs = {
        "sampling_rate": rate_attr(ring.device.rate),
        "datatype": channel.datatype,
        "units": "",
        "uuid": np.bytes_(channel.uuid),
        "arfd_device": channel.device,
        "arfd_frame": first,
        "arfd_full_scale": FULL_SCALE[ring.device.format],
        "arfd_measured_rate": ring.anchor(first).rate,
    }
    if channel.scale is not None:
        attrs |= {"arfd_scale": channel.scale, "arfd_scale_units": channel.units}
    return attrs


class EntryWriter:
    def __init__(
        self, run: Run, name: str, output: Output, tracks: dict[str, Track], feeds: list[Feed]
    ) -> None:
        self._run, self._name, self._output, self._state = run, name, output, output.state
        self._tracks, self._feeds = tracks, [feed for feed in feeds if feed.stored_channels]
        self._primary = next(iter(tracks.values())).ring
        self._group: EntryGroup | None = None
        self._layouts: dict[str, Layout] = {}
        self.notices: list[dict[str, Any]] = []  # to publish once they are committed

    def group(self, name: str) -> EntryGroup:
        arf, entry = self._output.edit(), self._state.entry
        if entry is None or entry.name != name:
            return arf.entry(name)
        if self._group is None:
            self._group = arf.entry(name)
        return self._group

    def open(self, devices: Iterable[str]) -> None:
        """Begin an entry at the cursor, with the channels of those devices."""
        state, primary, arf = self._state, self._primary, self._output.edit()
        firsts = {device: state.lanes[device].cursor for device in devices}
        start = firsts.get(primary.device.name, state.cursor)
        state.number += 1
        state.entry = entry = OpenEntry(f"{self._name}_{state.number:06d}", start, firsts, {})
        attrs = {"arfd_run": self._run.plan.uuid, "arfd_frame": start, spec.OPEN: 1}
        self._group = group = arf.create_entry(
            entry.name, primary.utc_at(start), state.metadata | attrs
        )
        for device, first in firsts.items():
            track = self._tracks[device]
            ring = track.ring
            if ring is not primary:
                after_s = (ring.steady_at(first) - primary.steady_at(start)) / 1e9
                entry.offsets[device] = round(after_s * ring.device.rate, 3)
            offset = {"offset": entry.offsets[device]} if device in entry.offsets else {}
            for channel in track.channels:
                attrs = _channel_attrs(channel, ring, first) | offset
                group.create_channel(channel.name, track.dtype, track.chunk, attrs)
            for feed in self._feeds_on(device):
                for name in feed.stored_channels.values():
                    layout = self._layout(feed, name)
                    layout = replace(layout, attrs={**layout.attrs, **offset})
                    group.events(f"{name}_{feed.watch.detector.name}", layout)
        self._notice("open")

    def _feeds_on(self, device: str) -> list[Feed]:
        return [feed for feed in self._feeds if feed.watch.device.name == device]

    def _layout(self, feed: Feed, channel: str) -> Layout:
        watch = feed.watch
        settings = settings_of(watch, self._state.tuned[watch.detector.name])
        return table_layout(settings, watch.device.rate, channel)

    def flush(self, closing: bool = False) -> None:
        """Write whole chunks, and when closing the rest. Raises Lapped if they are gone."""
        if (entry := self._state.entry) is None:
            return
        for device in entry.firsts:
            track, lane = self._tracks[device], self._state.lanes[device]
            while (frames := min(lane.cursor - lane.written, track.chunk)) and (
                closing or frames == track.chunk
            ):
                track.store(self.group(entry.name), lane.written, frames)
                lane.written += frames
                self._output.check_disk()
                self._run.beat("writer")
        for device in entry.firsts:
            self._store_events(entry, device, closing)

    def _store_events(self, entry: OpenEntry, device: str, closing: bool) -> None:
        first, written = entry.firsts[device], self._state.lanes[device].written
        for feed in self._feeds_on(device):
            if feed.watch.name not in self._layouts:  # the fields, which tuning never changes
                self._layouts[feed.watch.name] = self._layout(feed, "")
            layout = self._layouts[feed.watch.name]
            for channel, found in feed.take(written, closing):
                name = f"{feed.stored_channels[channel]}_{feed.watch.detector.name}"
                rows = table_rows(found, layout, first, written)
                self.group(entry.name).column(name).append(rows)

    def can_close(self) -> bool:
        """Whether all of the entry's events are known, or waiting for them would cost samples."""
        entry, lanes = self._state.entry, self._state.lanes
        return all(
            feed.settled > lanes[device].cursor or feed.is_overdue
            for device in (entry.firsts if entry else ())
            for feed in self._feeds_on(device)
        )

    def close(self) -> None:
        state, entry = self._state, self._state.entry
        if entry is None:
            return
        self.flush(closing=True)
        group = self.group(entry.name)
        for device in entry.firsts:
            track = self._tracks[device]
            rate = track.ring.anchor(state.lanes[device].written).rate
            if rate != track.ring.device.rate:
                for channel in track.channels:
                    group.column(channel.name).set_attr("arfd_measured_rate", rate)
        group.finish()
        self._notice("closed")
        state.entry = self._group = None
        empty = all(state.lanes[device].written == first for device, first in entry.firsts.items())
        if empty and self._output.edit().discard_if_empty(entry.name):
            state.number -= 1
            return
        state.entries += 1
        since = state.cursor - _LATE_MARK_S * self._primary.device.rate
        state.recent = [extent for extent in state.recent if extent.stop > since][-32:]
        state.recent.append(Extent(entry.name, entry.start, state.cursor))

    def _notice(self, what: str) -> None:
        state, entry = self._state, self._state.entry
        assert entry is not None
        self.notices.append(
            {
                "recorder": self._name,
                "state": what,
                "file": state.path,
                "entry": entry.name,
                "frame": entry.start,
                "frames": state.cursor - entry.start,
                "time": self._primary.utc_at(entry.start) / 1e9,
            }
        )
