"""Run an export from start to end: choose, plan, measure and write.

The header must list the classes, which are known only at the end. The rows therefore wait in an
unnamed temporary file beside the output, and only the batches in progress are in memory.
"""

import dataclasses
import json
import os
import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import IO
from uuid import uuid4

import numpy as np

from arfd.arf.errors import Crashed
from arfd.arf.isolate import isolated
from arfd.errors import ArfdError
from arfd.offline.export.choose import Selection, unknown_class
from arfd.offline.export.columns import SeenValues, TableColumns, read_baseline
from arfd.offline.export.inventory import Inventory, nothing_written, take_inventory
from arfd.offline.export.measure import Task
from arfd.offline.export.output import write_table
from arfd.offline.export.per import Per
from arfd.offline.export.plan import DURING_STIMULUS, RowBatch, RowPlanner, Step
from arfd.offline.export.request import ExportReport, ExportRequest
from arfd.offline.export.responses import ResponseRows
from arfd.offline.export.workers import workers
from arfd.support.priority import give_way
from arfd.support.progress import Progress, throttled, unshown
from arfd.support.text import count
from arfd.tables.table import Block, Table

_TASK_COST = 200.0  # most of a CPU second, so that starting a process adds little
_TASK_STEPS = 500
_ENTRY_COLUMNS = ("_count", "_rate", "_level")  # which of these exist depends on the files


def export(
    request: ExportRequest, progress: Progress = unshown, skipped: Iterable[ArfdError] = ()
) -> ExportReport:
    """Write the table, and return a report.

    Anything that could not be read is left out, and is named in the report's failures. The errors
    of the `skipped` folders are listed there too.
    """
    request.validate()
    files = list({os.path.realpath(path): path for path in request.files}.values())
    report = ExportReport(failures=list(map(str, skipped)))
    while files:
        attempt = partial(_export, dataclasses.replace(request, files=files), report)
        try:
            return isolated(attempt, files[0], progress)
        except Crashed as crash:  # leave out only the file that caused the crash
            report.fail(str(crash))
            files = [path for path in files if path.absolute() != crash.path.absolute()]
    raise nothing_written(report, "There are no files to export.")


def _export(
    request: ExportRequest, report: ExportReport, _: Path, progress: Progress
) -> ExportReport:
    give_way()
    progress = throttled(progress)
    baseline = read_baseline(request.like) if request.like else None
    seen = SeenValues()
    chosen: Selection | ResponseRows
    if request.per is Per.STIMULUS:
        chosen = ResponseRows(request, baseline, report, progress)
        found, batches = chosen.found, chosen.batches(progress)
    else:
        found = take_inventory(request, report, progress)
        chosen = Selection(request, found, report)
        planner = RowPlanner(request, found, chosen, report)
        batches = _measure(request, found, planner, report, progress)
    try:
        with tempfile.TemporaryFile(dir=request.out.parent) as spool:
            for batch in batches:
                if request.form == "harff":
                    batch = _fit_for_harff(batch, chosen.classes, report)
                if batch.ids:
                    seen.add(batch)
                    report.rows += len(batch.ids)
                    pickle.dump(batch, spool)
            if not report.rows:
                raise nothing_written(report, f'There are no events "{chosen.events}" to export.')
            report.notices.add(*report.clocks.notices())
            if report.during_stimuli:
                report.notices.add(_overlap_notice(request, report.during_stimuli))
            if not all(map(all, seen.classes)):
                report.notices.add(
                    f"Some rows lack {' or '.join(chosen.classes)}, and have no class."
                )
            if request.form == "arff" and not request.like and len(seen.classes) == 1:
                report.notices.add(
                    "All rows have one class, so a learner can cluster them but not classify. "
                    "For classes, see `arfd label` and --classes."
                )

            layout = TableColumns(request, chosen.features, chosen.classes, seen)
            optional = _ENTRY_COLUMNS if request.per is Per.ENTRY else ()
            if baseline and (empty := layout.imitate(baseline, optional)):
                report.notices.add(f"These files have no {', '.join(empty)}: written as missing.")
            report.columns = len(layout.columns)
            relation = baseline.relation if baseline else f"arfd_{chosen.what}"
            comments = _comments(request, found, chosen, report)
            blocks = _blocks(spool, layout, report.rows, progress)
            write_table(request, Table(relation, comments, layout.columns, blocks))
    except OSError as error:
        raise ArfdError(f"Cannot write {request.out}: {error.strerror or error}.") from None
    return report


def _overlap_notice(request: ExportRequest, sounds: int) -> str:
    column = f'The column "{DURING_STIMULUS}" names it' + " (add --context)" * (
        not request.has_context
    )
    remedy = "Add" if request.per is Per.ENTRY else f"{column}. Add"
    return (
        f"{count(sounds, 'sound overlaps', 'sounds overlap')} a stimulus, which the microphone may "
        f"have heard. {remedy} --without-stimuli to leave them out."
    )


def _measure(
    request: ExportRequest,
    found: Inventory,
    planner: RowPlanner,
    report: ExportReport,
    progress: Progress,
) -> Iterator[RowBatch]:
    run = uuid4().hex
    total = sum(map(len, found.entries.values()))
    begun: deque[list[Step]] = deque()

    def tasks() -> Iterator[Task]:
        for steps in _gather(planner.steps()):
            begun.append(steps)
            yield Task(run, [(step.path.absolute(), step.job) for step in steps])

    progress("Measuring", 0, total)
    with workers(run, request.jobs, request.scheduler) as measure:
        for results in measure(tasks()):
            steps = begun.popleft()
            for step, result in zip(steps, results, strict=True):
                if isinstance(result, str):
                    rows, entry = count(len(step.batch.ids), "row"), step.batch.place["entry"]
                    report.failures.append(f'Left out {rows} of entry "{entry}": {result}')
                    continue
                if result is not None:
                    step.batch.values = np.hstack([step.batch.values, result])
                yield step.batch
            progress("Measuring", steps[-1].done, total)


def _gather(steps: Iterable[Step]) -> Iterator[list[Step]]:
    """Yield groups of consecutive steps that are large enough to send to another process."""
    group: list[Step] = []
    cost = 0.0
    for step in steps:
        if cost >= _TASK_COST or len(group) >= _TASK_STEPS:
            yield group
            group, cost = [], 0.0
        group.append(step)
        cost += step.cost
    if group:
        yield group


def _fit_for_harff(batch: RowBatch, classes: Sequence[str], report: ExportReport) -> RowBatch:
    for path in chain(batch.classes, *batch.more_classes.values()):
        if None in path:
            raise unknown_class(
                batch.place["file"], batch.place["entry"], classes[path.index(None)]
            )
    kept = np.flatnonzero(np.isfinite(batch.values).any(axis=1)).tolist()
    report.left_out["with no feature at all, which HARFF forbids"] += len(batch.ids) - len(kept)
    return dataclasses.replace(
        batch,
        ids=[batch.ids[row] for row in kept],
        times=batch.times[kept],
        starts=batch.starts[kept],
        stops=None if batch.stops is None else batch.stops[kept],
        names=[batch.names[row] for row in kept],
        classes=[batch.classes[row] for row in kept],
        values=batch.values[kept],
        texts={key: [column[row] for row in kept] for key, column in batch.texts.items()},
        numbers={key: [column[row] for row in kept] for key, column in batch.numbers.items()},
    )


def _blocks(
    spool: IO[bytes], layout: TableColumns, rows: int, progress: Progress
) -> Iterator[Block]:
    spool.seek(0)
    done = 0
    while done < rows:
        progress("Writing", done, rows)
        batch: RowBatch = pickle.load(spool)
        done += len(batch.ids)
        yield layout.block(batch)


def _comments(
    request: ExportRequest, found: Inventory, chosen: Selection | ResponseRows, report: ExportReport
) -> list[str]:
    """Return the header comments, which say where the rows came from.

    The comments do not depend on when or on which computer the rows were measured.
    """
    settings = {
        "events": chosen.events,
        "channel": request.channel,
        "per": request.per,
        "stimuli": request.stimuli,
        "without_stimuli": request.without_stimuli,
        "classes": ",".join(chosen.classes),
        "context": request.context,
        "sparse": request.sparse,
        "like": request.like and str(request.like),
    }
    lines = [
        f"Made by arfd {version('arfd')}. Its manual's page on export defines the features.",
        f"Settings: {json.dumps({k: v for k, v in settings.items() if v}, ensure_ascii=False)}",
        f"Units: {', '.join(['times in s', 'frequencies in Hz', *chosen.units])}",
        *(f"Detector: {settings}" for settings in chosen.detectors),
        *(f"Source: {path}" for path in found.entries),
        *report.omissions(),
        *sorted(report.notices),
        *sorted(report.failures),
    ]
    # Escaped to ASCII, so that no name can end a comment or trouble a reader's locale.
    return [line.encode("unicode_escape").decode() for line in lines]
