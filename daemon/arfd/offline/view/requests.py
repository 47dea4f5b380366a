"""The requests that the page can make. Times are seconds from the entry's start."""

from collections.abc import Mapping
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError, escaped

Seconds = Annotated[float, Meta(ge=-1e9, le=1e9)]
Label = tuple[float, float, str]  # its start, its stop and its name
SoundName = str | None  # None for noise, and "" for a sound that has no name yet

MOST_LANES = 16


class FileRequest(Struct):
    file: str


class EntriesRequest(FileRequest):
    names: Annotated[list[str], Meta(max_length=2000)]


class RowsRequest(EntriesRequest):
    before: str | None  # the entries on either side, which decide which entry a gap belongs to
    after: str | None


class ChannelRequest(FileRequest):
    entry: str
    channel: str

    def find(self, arf: ArfReader) -> tuple[Entry, StoredChannel]:
        entry = arf.entry(self.entry, allow_open=True)
        for channel in entry.channels:
            if channel.name == self.channel:
                return entry, channel
        raise UsageError(f'Entry "{entry.name}" has no channel "{escaped(self.channel)}".')


class EntryRequest(ChannelRequest):
    lanes: Annotated[list[str], Meta(max_length=MOST_LANES)] | None = None  # more channels to show


class SpanRequest(ChannelRequest):
    start: Seconds
    stop: Seconds

    def __post_init__(self) -> None:
        if self.stop <= self.start:
            raise ValueError("stop must come after start")


class PictureRequest(SpanRequest):
    columns: Annotated[int, Meta(ge=1, le=8000)]
    top_hz: Annotated[float, Meta(ge=0, le=1e9)]  # 0 asks for no spectra
    refine_from: Annotated[int, Meta(ge=0)] | None = None  # a column
    window: Literal[0, 64, 128, 256, 512, 1024, 2048, 4096] = 0  # in samples; 0 is about 10 ms
    high_pass: bool = False


class SoundRequest(SpanRequest):
    slower: Annotated[int, Meta(ge=1, le=100)] = 1
    high_pass: bool = False


class SaveRequest(ChannelRequest):
    version: str
    labels: list[Label]
    unanswered: list[list[Label]] = []  # earlier saves that got no reply, and so may be stored


class NamedSounds(Struct):
    entry: str
    channel: str
    names: list[SoundName]
    groups: dict[str, SoundName]
    known: list[list[SoundName] | None]  # what the page has read or sent, and so may replace


class NamingRequest(FileRequest):
    grouping: str
    items: list[NamedSounds]


R = TypeVar("R", bound=FileRequest)


def decode(asked: bytes | Mapping[str, str], kind: type[R]) -> R:
    """Decode a request from a JSON body, or from the fields of a query."""
    try:
        if isinstance(asked, bytes):
            return msgspec.json.decode(asked, type=kind)
        return msgspec.convert(dict(asked), kind, strict=False)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise UsageError(str(error)) from None
