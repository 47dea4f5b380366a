"""Pair a sync line's stored pulses, across all the entries that a file has from one run."""

import time
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.sync import PAIRS_AROUND, REACH_S
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.arf.write.sync import store_pairs
from arfd.detectors.pairing import Pair, Pulse
from arfd.detectors.stored_pairing import WHY_UNPAIRED, pair_all
from arfd.errors import UsageError
from arfd.support.text import count


class _Stretch(NamedTuple):
    """One device's sync channel in one entry."""

    entry: Entry
    channel: StoredChannel

    @property
    def first(self) -> int:
        """The run's frame at the first sample. An imported entry has no run, and counts from 0."""
        return int(self.channel.dataset.attrs.get(spec.FRAME, 0))

    def clock_s(self, frame: int) -> float:
        return (self.entry.timestamp or 0) + self.channel.elapsed_s(frame - self.first)


def check_channels(entry: Entry, channels: Sequence[StoredChannel]) -> bool:
    """Return whether an entry has a sync line to pair. Raise if the channels cannot form one."""
    devices = Counter(channel.device for channel in channels)
    for device in (device for device, number in devices.items() if number > 1):
        names = [channel.name for channel in channels if channel.device == device]
        raise UsageError(
            f'sync needs one channel on each device, but "{names[0]}" and "{names[1]}" are on the '
            "same device. Use --channel to name only the channels that carry the sync pulses."
        )
    primary = entry.clock.primary
    if len(devices) > 1 and primary is not None and primary not in devices:
        raise UsageError(
            f'Entry "{entry.name}" takes its times from device "{primary}". '
            "Add that device's sync channel with --channel."
        )
    return len(devices) > 1 and primary in devices


class StoredLine:
    """Pairs the pulses that a detector has just stored, within the file's open transaction."""

    def __init__(self, arf: ArfReader, store: ArfFile, name: str, replace: bool) -> None:
        self._arf, self._store, self._name, self._replace = arf, store, name, replace
        # Only a gap whose length was guessed upsets the count of frames.
        self._gaps: dict[tuple[str, str], list[int]] = defaultdict(list)
        for gap in sorted(arf.table(spec.GAPS), key=lambda gap: gap["frame"]):
            self._gaps[gap["run"], gap["device"]] += [] if gap["exact"] else [gap["frame"]]
        self._outcomes: dict[str, Counter[str]] = defaultdict(Counter)  # entries, by device

    def pair(self, channels: Mapping[str, Sequence[StoredChannel]]) -> list[str]:
        """Store the pairs of these channels, which are given by entry. Return notices."""
        runs: dict[str, dict[str, list[_Stretch]]] = defaultdict(lambda: defaultdict(list))
        for name, own in channels.items():
            entry = self._arf.entry(name)
            for channel in own:
                run = str(entry.attrs.get(spec.RUN, f"/{name}"))
                runs[run][channel.device].append(_Stretch(entry, channel))
        for run, devices in runs.items():
            primaries = {each.entry.clock.primary for own in devices.values() for each in own}
            for primary in (device for device in devices if device in primaries):
                for device in (device for device in devices if device != primary):
                    self._pair_devices(run, devices[primary], devices[device])
        notices = [
            f'Device "{device}": {count(number, "entry", "entries")} {outcome}.'
            for device, outcomes in self._outcomes.items()
            for outcome, number in outcomes.most_common()
        ]
        for notice in notices:
            self._store.log(
                time.time_ns(), f'Sync line "{self._name}", paired afterwards. {notice}'
            )
        return notices

    def _lost(self, run: str, stretch: _Stretch) -> int:
        return bisect_right(self._gaps[run, stretch.channel.device], stretch.first)

    def _pulses(self, run: str, stretches: list[_Stretch]) -> list[Pulse]:
        """Return the pulses whose onset was recorded, rejoining those cut by an entry's end."""
        pulses: list[Pulse] = []
        for each in sorted(stretches, key=lambda each: each.first):
            group, lost = self._store.entry(each.entry.name), self._lost(run, each)
            rows: NDArray[Any] = group.column(f"{each.channel.name}_{self._name}").read()
            rate = each.channel.dataset.measured_rate or each.channel.rate
            for start, stop in (rows[["start", "stop"]]).tolist():
                frame = each.first + start
                if start > 0:
                    pulses.append(Pulse(frame, stop - start, each.clock_s(frame), rate, lost))
                elif pulses and pulses[-1].frame + pulses[-1].frames == frame:
                    pulses[-1] = pulses[-1]._replace(frames=pulses[-1].frames + stop)
        return pulses

    def _pair_devices(self, run: str, ours: list[_Stretch], theirs: list[_Stretch]) -> None:
        rates, device = (ours[0].channel.rate, theirs[0].channel.rate), theirs[0].channel.device
        pairs, doubt = pair_all((self._pulses(run, ours), self._pulses(run, theirs)), rates)
        frames = np.array([pair[0].frame for pair in pairs], np.int64)
        others = {each.entry.name: each for each in theirs}
        for own in ours:
            entry, other = own.entry, others.get(own.entry.name)
            if other is None or entry.clock.primary != own.channel.device:
                continue
            rows = list(self._rows(run, own, other, pairs, frames))
            had = device in entry.sync and len(entry.sync[device].samples) > 0
            if had and not (self._replace and rows):
                outcome = "kept the pairs that were there"
            else:
                group = self._store.entry(entry.name)
                store_pairs(group, own.channel.device, rates[0], device, rows)
                unpaired = (
                    "aligned only by the clocks. "
                    f"No pulses were paired, since {WHY_UNPAIRED[doubt]}"
                )
                outcome = "aligned by sync pulses" if rows else unpaired
            self._outcomes[device][outcome] += 1

    def _rows(
        self, run: str, own: _Stretch, other: _Stretch, pairs: list[Pair], frames: NDArray[Any]
    ) -> Iterator[tuple[int, int]]:
        """Yield the pairs in an entry and near it, as a recorder would store them."""
        dataset, reach = own.channel.dataset, REACH_S * own.channel.rate
        ends = own.first, own.first + dataset.length
        first, stop = (bisect_left(frames, end) for end in ends)
        lost = self._lost(run, own), self._lost(run, other)
        low, high = ends[0] - reach, ends[1] + reach
        for ours, theirs in pairs[max(first - PAIRS_AROUND, 0) : stop + PAIRS_AROUND]:
            if (ours.lost, theirs.lost) == lost and low <= ours.frame <= high:
                yield round(ours.frame - own.first + dataset.offset), theirs.frame - other.first
