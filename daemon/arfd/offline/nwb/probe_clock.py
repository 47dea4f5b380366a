"""Time entries by a probe's own samples, wherever the samples continue from entry to entry.

Each entry has its own timestamp and measured rates, so its times disagree a little with the next
entry's. A probe that lost nothing is a better clock. Its samples get evenly spaced times across
those entries, and everything else in the entries keeps its position relative to the samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import accumulate
from math import ceil

from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.neighbours import follows_on
from arfd.offline.nwb.session import NwbSession, ProbeClock, SessionEntry
from arfd.offline.nwb.signals import EXTRACELLULAR

_STEP_S = 3.0  # two entries disagree this much only if the computer's clock was set between them

_Run = list[tuple[SessionEntry, StoredChannel]]


def on_probe_clocks(session: NwbSession) -> NwbSession:
    """Return the session with its entries retimed by their probes, where that is possible.

    If an entry has two probes, the probe that continues through more entries is used.
    """
    clocks: dict[SessionEntry, ProbeClock] = {}
    for run in sorted(_runs(session.entries), key=lambda run: (-len(run), -run[0][1].rate)):
        if len(run) > 1 and not any(source in clocks for source, _ in run):
            clocks |= _clocks(run)
    if not clocks:
        return session
    entries = [replace(each, probe=clocks.get(each)) for each in session.entries]
    firsts_s = (min(each.start_s, each.first_sample_s) for each in entries)
    # NWB needs times that are not negative, and the session's start is a whole microsecond.
    lead_s = ceil(-1e6 * min(0.0, *firsts_s) * 1.000001) / 1e6
    entries = [replace(each, dated_s=each.dated_s + lead_s) for each in entries]
    return replace(session, start=session.start - timedelta(seconds=lead_s), entries=entries)


def _runs(entries: Sequence[SessionEntry]) -> Iterator[_Run]:
    """Yield the runs of entries through which one device's electrodes continue without a gap."""
    latest: dict[str, _Run] = {}  # by the device's first electrode
    for source in entries:
        electrodes = [c for c in source.entry.channels if c.dataset.datatype in EXTRACELLULAR]
        for channel in {c.device: c for c in reversed(electrodes) if c.dataset.length}.values():
            run = latest.setdefault(channel.name, [])
            if run and not _goes_on(*run[-1], source, channel):
                yield run
                run = latest[channel.name] = []
            run.append((source, channel))
    yield from latest.values()


def _goes_on(
    before: SessionEntry, old: StoredChannel, source: SessionEntry, new: StoredChannel
) -> bool:
    step_s = source.times(new.timebase, 0) - before.times(old.timebase, old.dataset.length)
    return follows_on((before.entry, old), (source.entry, new)) and abs(step_s) < _STEP_S


def _clocks(run: _Run) -> dict[SessionEntry, ProbeClock]:
    """Return a clock for each entry of a run, such that the probe's samples are evenly spaced.

    The first sample keeps its time, and the rate is the mean of the entries' rates.
    """
    lengths = [channel.dataset.length for _, channel in run]
    starts_s = [source.times(channel.timebase, 0) for source, channel in run]
    stops_s = [source.times(c.timebase, c.dataset.length) for source, c in run]
    rate = round(sum(lengths) / (sum(stops_s) - sum(starts_s)), 6)
    return {
        source: ProbeClock(channel.timebase, starts_s[0] + first / rate - source.dated_s, rate)
        for (source, channel), first in zip(run, accumulate(lengths, initial=0), strict=False)
    }
