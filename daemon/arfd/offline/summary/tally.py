"""Count one file's entries, events and gaps."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np

from arfd.arf.errors import Damaged
from arfd.arf.model import spec
from arfd.arf.model.clock_tally import ClockTally
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.read.events import read_events
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from arfd.offline.summary.totals import (
    IDENTITY_BYTES,
    UNDATED,
    EntryTally,
    FileTally,
    Share,
    Span,
    periods,
)
from arfd.responses.overlaps import StimulusSpans, holds_sounds
from arfd.support.progress import Progress

# Counted only if they are asked for.
_ASIDE = {spec.SKIPPED} | {name for name, k in spec.EVENT_KINDS.items() if not k.is_summarised}


def tally_file(per: str, events: str | None, path: Path, progress: Progress) -> FileTally:
    """Tally a file by day or hour, including what has been stored of its open entries."""
    with ArfReader(path) as arf:
        tally, entries, place = FileTally(path, path.stat().st_mtime_ns), [], path.resolve()
        names = [*arf.entry_names, *arf.open_entries]
        for done, name in enumerate(names):
            progress(path.name, done, len(names))
            entry = arf.entry(name, allow_open=True)
            shares = _shares(arf, entry, per, events, tally.clocks)
            key = ascii((entry.uuid or place, name, entry.timestamp)).encode()
            identity = hashlib.blake2b(key, digest_size=IDENTITY_BYTES).digest()
            run = str(entry.attrs.get(spec.RUN, ""))
            recorder = re.sub(r"_\d+$", "", entry.name) if run else path.stem
            animal = spec.animal_in(entry.text_metadata) or recorder
            entries.append(EntryTally(identity, animal, entry.timestamp or 0, shares, run))
            tally.families |= {entry.family(each) for each in _counted(entry, None)}
            tally.families |= {events} if events and entry.event_datasets(events) else set()
            tally.rates |= {str(c.dataset.attrs.get(spec.DEVICE)): c.rate for c in entry.channels}
        tally.gaps = arf.table(spec.GAPS)
        for row in arf.table(spec.LISTENED):
            try:
                animal = spec.animal_in(json.loads(row["metadata"])) or row["recorder"]
                tally.listened.append(Span(animal, float(row["start"]), float(row["stop"])))
                tally.listening_runs.add(row["run"])
            except (AttributeError, KeyError, TypeError, ValueError):
                raise Damaged(f"{path} is damaged: {spec.LISTENED} cannot be read.") from None
    tally.add_entries(entries)
    return tally


def _counted(entry: Entry, events: str | None) -> list[Dataset]:
    found = entry.event_datasets(events)
    return [each for each in found if events or not (each.name in _ASIDE or each.is_derived)]


def _shares(
    arf: ArfReader, entry: Entry, per: str, events: str | None, clocks: ClockTally
) -> list[Share]:
    datasets, clock, stimuli = _counted(entry, events), entry.clock, StimulusSpans(arf, entry)
    pieces = [(UNDATED, 0.0, entry.duration)]
    if entry.timestamp is not None:
        pieces = list(periods(entry.timestamp, clock.unix_time(entry.duration), per))
    if len(pieces) == 1 and not stimuli.spans:
        name, start, stop = pieces[0]
        return [Share(name, stop - start, sum(each.length for each in datasets))]
    counts, heard = np.zeros((2, len(pieces)), int)
    for dataset in datasets:
        if len(pieces) == 1 and not holds_sounds(entry, dataset):
            continue
        try:
            found = read_events(arf, entry, dataset)
        except ArfdError:  # events with no usable times count where their entry begins
            continue
        clocks.add(entry, None, dataset)
        times = clock.unix_time(found.seconds(found.starts))
        places = np.searchsorted([start for _, start, _ in pieces[1:]], times, side="right")
        counts += np.bincount(places, minlength=len(pieces))
        heard += np.bincount(places[stimuli.overlapping(found)], minlength=len(pieces))
    counts[0] += sum(each.length for each in datasets) - counts.sum()
    rows = zip(pieces, counts.tolist(), heard.tolist(), strict=True)
    return [Share(name, b - a, every - apart, apart) for (name, a, b), every, apart in rows]
