"""Build the rows for `--per stimulus`: one for each presentation and each channel or unit."""

from collections.abc import Iterator, Sequence

import numpy as np

from arfd.arf.errors import naming
from arfd.arf.model.entry import Entry
from arfd.arf.read.events import id_part
from arfd.arf.read.reader import ArfReader, text
from arfd.errors import ArfdError, UsageError
from arfd.offline.export.choose import check_classes, chosen_classes
from arfd.offline.export.columns import QUALITY, Baseline
from arfd.offline.export.inventory import Repeats, take_inventory
from arfd.offline.export.plan import RowBatch
from arfd.offline.export.request import ExportReport, ExportRequest
from arfd.responses.bins import bin_counts, bin_edges, bin_names, edges_named
from arfd.responses.survey import TrialRequest, TrialSurvey
from arfd.responses.trials import TrialReader, Trials
from arfd.support.progress import Progress

ALIGNED_BY = "aligned_by"

_BATCH_VALUES = 1 << 18


class ResponseRows:
    what = "responses"
    detectors: Sequence[str] = ()
    units: Sequence[str] = ("bins in spikes, named by their edges after the onset",)

    def __init__(
        self,
        request: ExportRequest,
        baseline: Baseline | None,
        report: ExportReport,
        progress: Progress,
    ) -> None:
        self._report, self._repeats = report, Repeats(report)
        channels = () if request.channel is None else (request.channel,)
        wanted = TrialRequest(request.events, request.stimuli, channels, request.classes or ())
        self._survey = survey = TrialSurvey(wanted)
        self.found = take_inventory(request, report, progress, self._add)
        try:
            plan = survey.plan()
        except UsageError as error:  # the cause may be something that was left out
            raise UsageError("\n".join([*report.failures, *report.notices, str(error)])) from None
        check_classes(request, self.found, {*survey.fields, "unit", QUALITY, ALIGNED_BY})
        self.classes, self.events = chosen_classes(request, self.found), ",".join(plan.families)
        edges = None
        if baseline and request.window is None and request.bin_s is None:
            edges = edges_named([column.name for column in baseline.columns])
        if edges is None:
            every = (each for found in plan.presentations.values() for each in found)
            edges = bin_edges(request.window, request.bin_s, every)
        self._edges, self.features = edges, bin_names(edges)
        widths = np.diff(edges)
        last = (
            "" if np.isclose(widths[-1], widths[0], 1e-3, 0) else f" The last has {widths[-1]:g} s."
        )
        report.notices.add(f"Bins of {widths[0]:g} s, from {edges[0]:g} to {edges[-1]:g} s.{last}")
        self._reader = TrialReader(plan, request.events, edges[0], edges[-1])

    def _add(self, arf: ArfReader, entry: Entry) -> None:
        try:
            if self._repeats.is_new(arf.path, entry):
                self._survey.add(arf, entry)
        except ArfdError as error:
            self._report.fail(f'Left out entry "{entry.name}": {naming(arf.path, error)}')

    def batches(self, progress: Progress) -> Iterator[RowBatch]:
        size = max(_BATCH_VALUES // len(self.features), 1)
        for trials in self._reader.read(progress):
            for first in range(0, len(trials.onsets), size):
                yield self._batch(trials, slice(first, first + size))
        self._report.notices.add(*self._reader.notices)
        self._report.failures += self._reader.failures

    def _batch(self, trials: Trials, part: slice) -> RowBatch:
        entry, rows, channel = trials.entry, trials.presentations[part], trials.spike_list.channel
        place: dict[str, str | None] = {
            "file": text(str(trials.key.path)),
            "entry": entry.name,
            "events": trials.spike_list.family,
            "channel": channel or None,
            "unit": trials.unit or None,
        }
        metadata = entry.text_metadata
        own = {QUALITY: trials.quality, ALIGNED_BY: trials.aligned_by}
        shared = {**own, **metadata, **{key: value for key, value in place.items() if value}}
        fields = ({**shared, **row.fields, "name": row.name} for row in rows)
        whose = "".join(f":{id_part(name)}" for name in (channel, trials.unit) if name)
        batch = RowBatch(
            place=place,
            metadata=metadata,
            ids=[row.id + whose for row in rows],
            times=entry.clock.unix_time(trials.onsets[part]),
            starts=trials.onsets[part],
            stops=np.array([row.stop_s for row in rows]),
            names=[row.name for row in rows],
            classes=[tuple(each.get(name) or None for name in self.classes) for each in fields],
            features=self.features,
            values=bin_counts(trials, self._edges, part),
            texts={key: [value] * len(rows) for key, value in own.items() if value},
        )
        for name in dict.fromkeys(name for row in rows for name in row.columns):
            batch.add_column(
                f"trial_{name}" if name in own else name, [row.columns.get(name) for row in rows]
            )
        return batch
