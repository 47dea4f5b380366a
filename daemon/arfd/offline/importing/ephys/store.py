"""Write a segment of electrophysiology as an ARF entry."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.layouts import DatasetForm, EventLayout, event_layout
from arfd.arf.model.spec import Datatype
from arfd.arf.write.chunks import Packer
from arfd.arf.write.growing import GrowingDataset
from arfd.arf.write.store import ArfFile, EntryGroup, rate_attr, uuid_attr
from arfd.offline.importing.ephys.names import DatasetNames
from arfd.offline.importing.ephys.pulses import PULSE, LineFollower, pulse_rows
from arfd.offline.importing.ephys.segments import Segment, first_s
from arfd.offline.importing.ephys.session import DigitalLine, GaplessStretch, Signal, Stream
from arfd.offline.importing.ephys.sync import SyncedStream, align_streams

_BLOCK_SAMPLES = 1 << 24
_PACKED_CHANNELS = 32  # for fewer, loading the compiled kernels costs more than it saves


def store_segment(
    arf: ArfFile,
    segment: Segment,
    datatype: int | None,
    metadata: Mapping[str, str],
    on_frames: Callable[[int], None],
) -> None:
    attrs = {**segment.attrs, **metadata}
    entry = arf.create_entry(segment.source.name, segment.start.time_ns, attrs)
    arf.expect_datasets(sum(len(stream.signals) for stream, _ in segment.parts))
    names, began_s = DatasetNames(), first_s(segment.parts)
    writers = [_StreamWriter(entry, names, *part, began_s, datatype) for part in segment.parts]
    # The writers take turns, so that a file with several streams is read from disk only once.
    for done in chain.from_iterable(zip_longest(*(w.copy() for w in writers), fillvalue=0)):
        arf.check_disk()
        on_frames(done)
    for writer in writers:
        writer.add_listed_events(segment)
    if label := segment.session.sync_line:
        streams = [writer.with_pulses(label) for writer in writers]
        segment.notices.extend(align_streams(entry, streams, began_s))


def datatypes(segment: Segment, asked: int | None) -> dict[str, int]:
    """Return the datatype that each of a segment's channels would get, by the channel's name."""
    names = DatasetNames()
    return {
        names.new(stream.device, signal.label): _datatype(signal, asked)
        for stream, _ in segment.parts
        for signal in stream.signals
    }


def _datatype(signal: Signal, asked: int | None) -> int:
    """Return a signal's datatype. --datatype applies to electrodes, but not to other inputs."""
    return int(signal.datatype if asked is None or not signal.datatype else asked)


class _StreamWriter:
    def __init__(
        self,
        entry: EntryGroup,
        names: DatasetNames,
        stream: Stream,
        stretch: GaplessStretch,
        began_s: float,
        datatype: int | None,
    ) -> None:
        self._entry, self._names, self._stream, self._stretch = entry, names, stream, stretch
        self._timing: dict[str, Any] = {spec.DEVICE: stream.device} if stream.device else {}
        if offset := round((stream.seconds(stretch.number) - began_s) * stream.rate, 6):
            self._timing["offset"] = rate_attr(offset)
        longest = min(math.ceil(stream.rate), _BLOCK_SAMPLES // max(len(stream.signals), 1))
        self._chunk = -(-stretch.frames // -(-stretch.frames // longest))  # no waste in the last
        self._dtype = stream.decode(stream.read(stretch.index, stretch.index + 1)).dtype
        self._lines: dict[DigitalLine, GrowingDataset] = {}
        self._channels = [self._create(signal, datatype) for signal in stream.signals]

    def _create(self, signal: Signal, datatype: int | None) -> GrowingDataset:
        stream = self._stream
        attrs = {**self._timing, "units": "", "uuid": uuid_attr(uuid4())}
        attrs |= {"sampling_rate": rate_attr(stream.rate), "datatype": _datatype(signal, datatype)}
        attrs[spec.SOURCE_CHANNEL] = signal.label.replace("\0", "")
        if signal.input and not signal.label.endswith(signal.input):
            attrs[spec.SOURCE_INPUT] = signal.input.replace("\0", "")
        if signal.units or signal.scale != 1:
            attrs |= {spec.SCALE: float(signal.scale), spec.SCALE_UNITS: signal.units}
        if signal.contact:
            attrs[spec.CONTACT] = signal.contact.encoded()
        if stream.measured_rate:
            attrs[spec.MEASURED_RATE] = stream.measured_rate
        if self._dtype == np.uint16:
            attrs[spec.FULL_SCALE] = 1 << 16
        name = self._names.new(stream.device, signal.label)
        return self._entry.create_channel(name, self._dtype, self._chunk, attrs)

    def copy(self) -> Iterator[int]:
        """Store the samples and their digital pulses, and yield the work done for each block."""
        stream, (index, frames) = self._stream, (self._stretch.index, self._stretch.frames)
        append = self._appender()
        followers = [LineFollower(line, frames) for line in stream.lines]
        pulses = self._lines
        pulses |= {line: self._pulses(line.label) for line in stream.lines if line.is_listed}
        for first in range(0, frames, self._chunk):
            block = stream.read(index + first, index + min(first + self._chunk, frames))
            append(stream.decode(block))
            for line, follower in zip(stream.lines, followers, strict=True):
                if len(rows := follower.feed(block, first)):
                    if line not in pulses:
                        pulses[line] = self._pulses(line.label)
                    pulses[line].append(rows)
            done = len(block) * max(len(self._channels), 1)
            del block
            yield done

    def with_pulses(self, label: str) -> SyncedStream:
        """Return the stream with the pulses that `copy` found on one of its lines."""
        found = (pulses.read() for line, pulses in self._lines.items() if line.label == label)
        return SyncedStream(self._stream, self._stretch, next(found, np.zeros(0, PULSE)))

    def _appender(self) -> Callable[[NDArray[Any]], None]:
        channels, packer = self._channels, None
        if len(channels) >= _PACKED_CHANNELS and self._dtype.itemsize <= 4:
            packer = Packer(
                DatasetForm(self._dtype, self._chunk), range(len(channels)), compiled=True
            )

        def append(block: NDArray[Any]) -> None:
            if packer:
                for channel, chunk in zip(channels, packer.pack([block]), strict=True):
                    channel.append_chunk(chunk, len(block))
            else:
                for channel, samples in zip(channels, block.T, strict=False):
                    channel.append(samples)

        return append

    def _pulses(self, label: str) -> GrowingDataset:
        attrs = {**self._timing, spec.SOURCE_CHANNEL: label.replace("\0", "")}
        units = ("samples", "samples", "")
        layout = EventLayout(PULSE, units, Datatype.INTERVAL, self._stream.rate, attrs)
        return self._entry.events(self._names.new(self._stream.device, label), layout)

    def add_listed_events(self, segment: Segment) -> None:
        """Store the pulses and messages of the session's event lists that belong to this stretch.

        An event in a gap or after the last sample goes to the entry before it. An event before the
        first sample goes to the first entry.
        """
        stream, stretch, session = self._stream, self._stretch, segment.session
        own = [pulses for pulses in session.pulses if pulses.stream is stream]
        messages = session.messages
        if not own and not (messages and messages.stream is stream and messages.texts):
            return
        place = bisect_left(stream.stretches, stretch.index, key=lambda other: other.index)
        since = 0 if place else -math.inf
        later = stream.stretches[place + 1 : place + 2]
        until = later[0].number - stretch.number if later else math.inf
        for pulses in own:
            starts, stops = pulses.starts - stretch.number, pulses.stops - stretch.number
            here = ((starts >= since) | (stops > since)) & ((starts < until) | (not later))
            starts, stops = starts[here], stops[here]
            is_early = (starts < since) | np.isinf(starts)
            is_late = (stops > until) | np.isinf(stops)
            starts = np.where(is_early, np.minimum(stops, 0), starts)
            stops = np.where(is_late, np.maximum(starts, stretch.frames), stops)
            self._pulses(pulses.label).append(pulse_rows(starts, stops, is_early | is_late))
        if messages and messages.stream is stream:
            times, marks = messages.numbers - stretch.number, event_layout(spec.MARKS, stream.rate)
            chosen = np.flatnonzero((times >= since) & (times < until)).tolist()
            rows = sorted((round(times[n]), messages.texts[n].replace("\0", "")) for n in chosen)
            if rows:
                layout = replace(marks, attrs=self._timing)
                self._entry.events(spec.MARKS, layout).append(np.array(rows, marks.dtype))
