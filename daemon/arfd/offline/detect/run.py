"""Store a detector's events. For each file, several processes search and one writes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from arfd.arf.model.entry import StoredChannel
from arfd.arf.parallel import FileTask, cores_for_each, each_file, in_parallel, results
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.growing import DatasetTemplates, GrowingDataset
from arfd.arf.write.labels import adding
from arfd.arf.write.store import ArfFile
from arfd.detectors.events import Found, rows_by_channel
from arfd.errors import ArfdError
from arfd.offline.detect.empty import EmptyChannels
from arfd.offline.detect.plan import DetectJob, DetectRequest, FilePlan, entry_jobs
from arfd.offline.detect.search import new_detector, search
from arfd.offline.detect.sync import StoredLine
from arfd.support.allocator import keep_freed_memory
from arfd.support.jit import without_linalg
from arfd.support.progress import Progress

# A task takes about a second, so that starting a process for it costs comparatively little.
_TASK_SAMPLES, _TASK_JOBS = 1 << 25, 400
_MESSAGE_BYTES, _MESSAGE_SAMPLES = 1 << 20, 1 << 22

Rows = list[tuple[int, int, Found]]  # the job's number in its task, the channel's, and events


def detect_files(
    plans: Mapping[Path, FilePlan], request: DetectRequest, progress: Progress
) -> Iterator[tuple[int, list[str]] | ArfdError]:
    """Store each file's events, and yield their number and any notices, or the file's error."""

    def work(path: Path, progress: Progress) -> tuple[int, list[str]]:
        return _detect_file(plans[path], request, cores_for_each(len(plans)), path, progress)

    if example := next((each.example for each in plans.values() if each.example), None):
        with without_linalg():
            new_detector(example)  # here, so that each file's process need not load its code
    return each_file(work, list(plans), progress, changes=lambda path: path)


def _detect_file(
    planned: FilePlan, request: DetectRequest, processes: int, path: Path, progress: Progress
) -> tuple[int, list[str]]:
    if not planned.entries:
        return 0, []
    with ArfFile(path) as store, ArfReader(path) as arf, adding(store, "events"):
        writer = _EventWriter(
            arf, store, request, lambda n: progress(path.name, n, planned.samples)
        )
        jobs = (job for _, jobs in entry_jobs(arf, request) for job in jobs)
        empty = EmptyChannels()
        outcomes = in_parallel(map(writer.task, _gather(jobs)), processes)
        for part in results(outcomes):
            empty.merge(part)
        notices = empty.notices()
        if request.sync:
            notices += StoredLine(arf, store, request.name, request.replace).pair(writer.lines)
    return writer.count, notices


def _gather(jobs: Iterable[DetectJob]) -> Iterator[list[DetectJob]]:
    batch: list[DetectJob] = []
    samples = 0
    for job in jobs:
        batch.append(job)
        if (samples := samples + job.samples) >= _TASK_SAMPLES or len(batch) >= _TASK_JOBS:
            yield batch
            batch, samples = [], 0
    if batch:
        yield batch


def _search_all(
    arf: ArfReader, jobs: list[DetectJob], _: Path, send: Callable[[Rows, int], None]
) -> EmptyChannels:
    """Search the jobs' samples, and send the events in batches with the number of samples done."""
    keep_freed_memory()
    empty = EmptyChannels()
    rows: Rows = []
    size = samples = 0
    for number, job in enumerate(jobs):
        layout, length = job.settings.layout(job.rate, ""), job.channels[0].dataset.length
        for found, searched in search(arf, job, empty):
            if len(found):
                rows += [(number, *each) for each in rows_by_channel(found, layout, 0, length)]
            size, samples = size + found.nbytes, samples + searched
            if size >= _MESSAGE_BYTES or samples >= _MESSAGE_SAMPLES:
                send(rows, samples)
                rows, size, samples = [], 0, 0
    send(rows, samples)
    return empty


class _EventWriter:
    def __init__(
        self, arf: ArfReader, store: ArfFile, request: DetectRequest, show: Callable[[int], object]
    ) -> None:
        self._arf, self._store, self._request, self._show = arf, store, request, show
        self._templates, self._samples = DatasetTemplates(), 0
        self.count = 0
        self.lines: dict[str, list[StoredChannel]] = {}  # by entry, if pulses are to be paired

    def task(self, jobs: list[DetectJob]) -> FileTask[EmptyChannels]:
        """Make the jobs' datasets, in their order, and return the task that fills them."""
        new_detector(jobs[0])  # here, so that each process need not load its code
        tables = [self._tables(job) for job in jobs]
        work = partial(_search_all, self._arf, jobs)
        return FileTask(work, self._arf.path, [partial(self._append, tables)])

    def _tables(self, job: DetectJob) -> list[GrowingDataset]:
        group, tables = self._store.entry(job.entry, self._templates), []
        if self._request.sync:
            self.lines.setdefault(job.entry, []).extend(job.channels)
        for channel in job.channels:
            if (target := f"{channel.name}_{self._request.name}") in group:
                if target not in job.replaces:
                    raise ArfdError(
                        f"{self._arf.path}: {job.entry}/{target} exists, and holds no events. "
                        "Choose another --name."
                    )
                group.delete(target)
            layout = job.settings.layout(job.rate, channel.name)
            offset = {"offset": channel.dataset.offset} if channel.dataset.offset else {}
            layout = replace(layout, attrs={**layout.attrs, **offset, **channel.attrs})
            tables.append(group.events(target, layout))
        return tables

    def _append(self, tables: list[list[GrowingDataset]], rows: Rows, samples: int) -> None:
        for job, channel, events in rows:
            tables[job][channel].append(events)
            self.count += len(events)
        self._store.check_disk()
        self._samples += samples
        self._show(self._samples)
