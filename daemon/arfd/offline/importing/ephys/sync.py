"""Align SpikeGLX's streams, using the sync pulses that each of them records."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from arfd.arf.model.times import crystal_of
from arfd.arf.write.store import EntryGroup
from arfd.arf.write.sync import store_pairs
from arfd.detectors.pairing import Pulse
from arfd.detectors.stored_pairing import WHY_UNPAIRED, pair_all
from arfd.offline.importing.ephys.session import GaplessStretch, Stream

_WORST_DRIFT = 2e-4  # of a stream whose rate was never calibrated


class SyncedStream(NamedTuple):
    stream: Stream
    stretch: GaplessStretch
    pulses: NDArray[Any]

    def seconds(self, sample: float = 0) -> float:
        """Return a sample's time since the acquisition began, by the stream's own count."""
        return self.stream.seconds(self.stretch.number + sample)

    def line(self, late_s: float = 0.0) -> list[Pulse]:
        return [
            Pulse(start, stop - start, self.seconds(start) - late_s, self.stream.rate, 0)
            for start, stop, _ in self.pulses.tolist()
            if start > 0
        ]


def align_streams(
    entry: EntryGroup, streams: Sequence[SyncedStream], began_s: float
) -> Iterator[str]:
    """Pair each stream's sync pulses with the first probe's, store the pairs, and yield notices.

    A probe's two bands share a crystal, so the faster band's pulses are used for both.
    """
    crystals: dict[str | None, list[SyncedStream]] = {}
    for each in sorted(streams, key=lambda each: each.stream.device):
        crystals.setdefault(crystal_of(each.stream.device), []).append(each)
    groups = [sorted(own, key=lambda each: -each.stream.rate) for own in crystals.values()]
    (primary, *_), *others = sorted(groups, key=lambda own: not len(own[0].pulses))
    for bands in others:
        fast, rate = bands[0], primary.stream.rate
        # SpikeGLX starts a trigger's files together, but their counts drift apart over hours.
        late_s = fast.seconds() - primary.seconds()
        late_s *= abs(late_s) <= _WORST_DRIFT * primary.seconds()
        pairs, doubt = pair_all((primary.line(), fast.line(late_s)), (rate, fast.stream.rate))
        for band in bands:
            rows = []
            for ours, theirs in pairs:
                at_s = fast.seconds(theirs.frame)
                sample = round((at_s - band.seconds()) * band.stream.rate)
                moment_s = primary.seconds(ours.frame) + band.seconds(sample) - at_s
                rows.append((round((moment_s - began_s) * rate), sample))
            store_pairs(entry, primary.stream.device, rate, band.stream.device, rows)
        names = f"{fast.stream.device} with {primary.stream.device}"
        if pairs:
            drift_s = max(abs(fast.seconds(b.frame) - primary.seconds(a.frame)) for a, b in pairs)
            yield (
                f"aligned {names} by {len(pairs):,} sync pulses. "
                f"By their stated rates they were up to {drift_s * 1000:.1f} ms apart."
            )
        else:
            yield (
                f"no sync pulses align {names}, since {WHY_UNPAIRED[doubt]}. They are aligned by "
                "the clocks, which here are their stated sampling rates, and so may drift apart."
            )
