"""Describe an entry for the page: the channel to label, the lanes of other channels, and events."""

from collections import defaultdict
from itertools import islice
from typing import Any

from arfd.arf.model import spec
from arfd.arf.model.clock_tally import clock_notices
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import default_channel
from arfd.errors import ArfdError
from arfd.offline.view.labels import ChannelLabels, labels_dataset, read_labels, why_locked
from arfd.offline.view.listing import entry_row
from arfd.offline.view.requests import EntryRequest
from arfd.offline.view.signals import LOWEST_HIGH_PASS_RATE

Json = dict[str, Any]

_USUAL_LANES = 4


def describe_entry(arf: ArfReader, request: EntryRequest) -> Json:
    """Describe an entry with the requested channel, or else with its default channel."""
    entry = arf.entry(request.entry, allow_open=True)
    channel = next((c for c in entry.channels if c.name == request.channel), None)
    if channel is None and entry.channels:
        channel = default_channel(entry)
    lanes = _lanes(entry, channel, request.lanes)
    shown = [channel, *lanes] if channel else []
    notices = [notice for each in shown for notice in clock_notices(entry, None, each.dataset)]
    others = {c.name for c in entry.channels if c is not channel}
    edited = channel and labels_dataset(entry, channel)
    tracks: dict[str | None, list[Json]] = defaultdict(list)  # by lane
    for events in entry.event_datasets():
        lane = owner if (owner := entry.owner(events)) in others else None
        if events is not edited and (lane is None or any(c.name == lane for c in lanes)):
            try:
                tracks[lane].append(_track(arf, entry, events, channel))
            except ArfdError as error:
                notices.append(f"Not drawn: {error}")
    ends = (max(track["stops"], default=0) for track in tracks[None])
    return {
        **entry_row(entry),
        **_editing(arf, entry, channel),
        "duration": entry.duration or max(ends, default=0),
        "channels": [c.name for c in entry.channels],
        "channel": channel and _channel(entry, channel),
        "tracks": tracks[None],
        "lanes": [{"channel": _channel(entry, c), "tracks": tracks[c.name]} for c in lanes],
        "notes": list(dict.fromkeys(notices)),
    }


def _lanes(
    entry: Entry, main: StoredChannel | None, wanted: list[str] | None
) -> list[StoredChannel]:
    """Return the channels to show under the main one. By default, the first few electrodes."""
    others = [each for each in entry.channels if each is not main]
    if wanted is not None:
        return [each for each in others if each.name in wanted]
    return list(islice((each for each in others if _is_electrode(entry, each)), _USUAL_LANES))


def _editing(arf: ArfReader, entry: Entry, channel: StoredChannel | None) -> Json:
    if channel is None:
        return {
            "labels": [],
            "version": "",
            "locked": "This entry has no sampled channel to label.",
        }
    found = ChannelLabels.read(arf, entry, channel)
    return {
        "labels": found.labels,
        "version": found.version,
        "locked": why_locked(arf) or found.locked,
    }


def _is_electrode(entry: Entry, channel: StoredChannel) -> bool:
    """Return whether a channel is neural. Many rigs leave its `datatype` unset."""
    spikes = (events for events in entry.event_datasets() if events.says_spikes)
    return channel.is_neural or any(entry.owner(events) == channel.name for events in spikes)


def _channel(entry: Entry, channel: StoredChannel) -> Json:
    may_be_sound = channel.dataset.datatype == spec.Datatype.UNDEFINED and channel.rate >= 16_000
    is_sound = channel.is_acoustic or (may_be_sound and not _is_electrode(entry, channel))
    return {
        "name": channel.name,
        "rate": channel.rate,
        "units": channel.calibration[1],
        "is_sound": is_sound,
        "can_high_pass": not is_sound and channel.rate >= LOWEST_HIGH_PASS_RATE,
        "start": channel.timebase.seconds(0),
        "stop": channel.timebase.seconds(channel.dataset.length),
    }


def _track(arf: ArfReader, entry: Entry, dataset: Dataset, main: StoredChannel | None) -> Json:
    rows = read_labels(arf, entry, dataset)
    return {
        "name": dataset.name,
        "is_detected": spec.DETECTOR in dataset.attrs,
        "grouping": dataset.attrs.get(spec.GROUPING),
        # Points among an electrode's labels would be counted in place of its detected spikes.
        "is_source": not (main is None or _is_electrode(entry, main) or dataset.says_spikes),
        "starts": [row[0] for row in rows],
        "stops": [row[1] for row in rows],
        "names": [row[2] for row in rows] if dataset.name_field and rows else None,
    }
