"""The tag in a file's name that links it to one channel of one entry, from any day."""

import re
from dataclasses import dataclass

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import entry_id

_TAG = re.compile(r"(?<![^\W_])([0-9a-f]{12})c([1-9][0-9]{0,4})(?![^\W_])", re.IGNORECASE)


@dataclass(frozen=True)
class ChannelTag:
    entry: str  # as `entry_tag` gives it
    number: int  # of the channel, from 1


def entry_tag(entry: Entry) -> str:
    return entry_id(entry).replace("-", "")[:12]


def channel_tag(entry: Entry, channel: StoredChannel) -> str:
    number = [other.name for other in entry.channels].index(channel.name) + 1
    return f"{entry_tag(entry)}c{number}"


def parse_tag(name: str) -> ChannelTag | None:
    """Return the last tag in a file's name, or None. An editor may have added text after it."""
    found = _TAG.findall(name)
    return ChannelTag(found[-1][0].lower(), int(found[-1][1])) if found else None
