"""Plan the contents of the NWB file and their sizes, before anything is written."""

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import StoredChannel
from arfd.arf.read.events import read_events, require_times
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from arfd.offline.nwb.details import Details
from arfd.offline.nwb.epochs import entry_tables
from arfd.offline.nwb.session import NwbSession, SessionEntry, free_name
from arfd.offline.nwb.signals import (
    EXTRACELLULAR,
    INTRACELLULAR,
    SampleSeries,
    SeriesKind,
    group_name,
    plan_signals,
)
from arfd.offline.nwb.spikes import SpikePlan
from arfd.offline.nwb.tables import EventTableSet, gap_table, stray_table
from arfd.offline.nwb.trials import TrialRows
from arfd.support.notices import Notices
from arfd.support.progress import Progress
from arfd.support.text import count

_YEAR_S = 365.25 * 86400


class NwbPlan:
    def __init__(
        self, session: NwbSession, details: Details, notices: Notices, progress: Progress
    ) -> None:
        self.session, self.details, self._notices = session, details, notices
        self.series: dict[str, SampleSeries] = {}  # by their names in the file
        self._latest: dict[object, SampleSeries] = {}  # of each set of electrodes
        self.spikes = SpikePlan(details)
        self._events = EventTableSet()
        self._trials = TrialRows()
        self._last_events_s: dict[SessionEntry, float] = {}
        for done, (arf, source) in enumerate(session.opened()):
            progress("Reading events", done, len(session.entries))
            self._add_signals(source)
            channels = {channel.name: channel for channel in source.entry.channels}
            for dataset in source.entry.datasets.values():
                # Count an empty dataset too, since finding no spikes is a result.
                if spec.SORTED in dataset.attrs and (own := _channel_of(source, dataset, channels)):
                    self.spikes.add_sorted(source, dataset, own)
                if dataset.length and not dataset.is_sampled:
                    self._add_events(arf, source, dataset, channels)
        epochs, *entries = entry_tables(session, self._last_events_s, details.others, notices)
        self.own_tables = [epochs, *gap_table(session), *self._trials.tables()]
        self.event_tables = [*self._events.tables.values(), *stray_table(session), *entries]
        notices.add(*(f"Left out {each}, which NWB cannot hold." for each in self._events.dropped))
        if session.entries[-1].start_s > _YEAR_S:
            notices.add("The entries span more than a year, which DANDI takes for a mistake.")

    def _add_signals(self, source: SessionEntry) -> None:
        for signal in plan_signals(source):
            first = (channels := signal.pieces[0].channels)[0]
            if first.dataset.datatype in EXTRACELLULAR:
                alike = ((c.name, c.dataset.dtype, c.calibration, c.contact) for c in channels)
                key = (self.details.of_entry(source, "location"), *alike)
                if key in self._latest and self._latest[key].extend(signal):
                    continue
                self._latest[key] = signal
            self.series[free_name(signal.name, self.series)] = signal
            is_electrode = first.dataset.datatype in EXTRACELLULAR | INTRACELLULAR
            if signal.kind is SeriesKind.PLAIN and is_electrode:
                unit = "amperes" if first.dataset.datatype == spec.Datatype.INTRAC_VC else "volts"
                self._notices.add(
                    f'"{group_name(first)}" has no calibration in {unit}, so it is a plain '
                    "TimeSeries. A channel gets one from `scale` and `units`."
                )

    def _add_events(
        self,
        arf: ArfReader,
        source: SessionEntry,
        dataset: Dataset,
        channels: dict[str, StoredChannel],
    ) -> None:
        try:
            require_times(dataset)
        except ArfdError as error:
            why = error if dataset.is_events else "It is neither events nor samples with a rate."
            self._notices.add(f'{source.path}: left out "{dataset.name}". {why}')
            return
        events = read_events(arf, source.entry, dataset)
        if events.unusable:
            self._notices.add(
                f"{source.path}: left out {count(events.unusable, 'event')} of "
                f'"{source.entry.name}/{dataset.name}" with times that are NaN or run backwards.'
            )
        if not len(events.rows):
            return
        last = float((events.starts if events.stops is None else events.stops).max())
        last_s = source.times(events.timebase, last)
        self._last_events_s[source] = max(last_s, self._last_events_s.get(source, last_s))
        if dataset.is_trials:
            self._trials.add(arf, source, events)
        elif not self.spikes.add(arf, source, events, _channel_of(source, dataset, channels)):
            self._events.add(arf, source, events)


def _channel_of(
    source: SessionEntry, events: Dataset, channels: dict[str, StoredChannel]
) -> StoredChannel | None:
    only = next(iter(channels)) if len(channels) == 1 else ""
    return channels.get(source.entry.owner(events) or only)
