"""Run an import: examine every file, skip what the ARF files already have, and add the rest."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from arfd.arf.isolate import isolated
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError
from arfd.offline.importing.ephys.segments import NEEDS_NEO, Examiner, Segment, has_neo
from arfd.offline.importing.ephys.session import UnreadableSession
from arfd.offline.importing.ephys.store import store_segment
from arfd.offline.importing.recording import examine, store
from arfd.offline.importing.repeats import StoredSources
from arfd.offline.importing.request import ImportReport, ImportRequest, Item
from arfd.offline.importing.sources import find_sources
from arfd.offline.importing.targets import Targets
from arfd.offline.importing.times import GIVEN
from arfd.support.audio import UnreadableAudio
from arfd.support.progress import Progress
from arfd.support.text import count

# Commit this often, so that an interruption loses no more work than this.
_COMMIT_FILES, _COMMIT_FRAMES = 500, 1 << 28
_UNREADABLE = (UnreadableAudio, UnreadableSession)


def import_sources(request: ImportRequest, out: Path, progress: Progress) -> ImportReport:
    """Add the recordings to `out`, which is an ARF file or a pattern for several."""
    targets, report = Targets(out, request), ImportReport()
    recordings = _examine_all(request, report, progress)
    stored = _read_stored(targets, recordings, request, report, progress)
    new = stored.new_among(recordings, report, progress)
    files = targets.sort(new)
    for path, own in files.items():
        stored.require_free_names(path, own)
    frames, total = 0, sum(recording.frames for recording in new)

    def advance(more: int) -> None:
        nonlocal frames
        progress("Importing", frames := frames + more, total)

    for path, own in files.items():
        try:
            report = isolated(partial(_add_all, own, request, report), path, advance, changes=path)
        except ArfdError as error:
            if not report.added:
                raise
            done = count(len(report.added), "file was", "files were")
            report.failure = (
                f"{error}\n{done} finished before {path}. Repeat the command to add the rest."
            )
            break
    return report


def _read_stored(
    targets: Targets,
    recordings: list[Item],
    request: ImportRequest,
    report: ImportReport,
    progress: Progress,
) -> StoredSources:
    """Return the sources that the target files already contain.

    The files of other days are read too, since an import with another --zone or --time may have put
    these recordings there.
    """
    stored, (own, others) = StoredSources(request), targets.existing(recordings)
    names = {recording.source.name for recording in recordings}
    total = len(own) + len(others)
    for done, file in enumerate(own):
        progress("Reading entries", done, total)
        stored.read(file)
    for done, file in enumerate(others, len(own)):
        progress("Reading entries", done, total)
        try:
            stored.read(file, only=names)
        except ArfdError:
            report.left_out.append(
                f"{file} cannot be read, so it was not checked for recordings that are already "
                "imported."
            )
    return stored


def _examine_all(request: ImportRequest, report: ImportReport, progress: Progress) -> list[Item]:
    sources, refusals = find_sources(request.sources, request.prefix), []
    recordings: list[Item] = []
    examiner = Examiner(request.rule)
    if (others := [source for source in sources if source.format]) and not has_neo():
        if len(others) == len(sources) or not all(source.is_from_folder for source in others):
            raise ArfdError(NEEDS_NEO)
        report.left_out.append(f"Left out {count(len(others), 'recording')}. {NEEDS_NEO}")
        report.unreadable += len(others)
        sources = [source for source in sources if not source.format]
    for done, source in enumerate(sources):
        progress("Examining", done, len(sources))
        try:
            if source.format:
                recordings += examiner.segments(source)
            else:
                recordings.append(examine(source, request.rule))
        except _UNREADABLE as error:
            if source.is_from_folder:
                report.leave_out(error)
            else:
                refusals.append(str(error))
    if refusals:
        advice = "Nothing was imported. Leave such files out, or name their folder instead."
        raise ArfdError("\n".join([*refusals, advice]))
    if not recordings:
        raise ArfdError("\n".join([*report.left_out, "Nothing was imported."]))
    names = Counter(recording.source.name for recording in recordings)
    if shared := [str(r.source.path) for r in recordings if names[r.source.name] > 1]:
        raise ArfdError(f"Entries of {' and '.join(shared[:2])} would share a name. Rename one.")
    return recordings


def _add_all(
    recordings: list[Item],
    request: ImportRequest,
    report: ImportReport,
    path: Path,
    on_frames: Callable[[int], None],
) -> ImportReport:
    """Add the recordings to one ARF file, and return the updated report.

    This runs in a process of its own, so the caller's copy of the report does not change.
    """
    report.added[path] = kept = frames = 0  # entries committed, and frames since that commit
    with ArfFile(path, create=True) as arf:
        for recording in recordings:
            source = recording.source
            is_due = report.added[path] - kept >= _COMMIT_FILES or frames >= _COMMIT_FRAMES
            if is_due and not arf.has_write_flag:
                arf.commit()
                kept, frames = report.added[path], 0
            if source.name in arf:
                raise ArfdError(f'Another command has just added "{source.name}" to {path}.')
            frames += recording.frames
            try:
                if isinstance(recording, Segment):
                    store_segment(arf, recording, request.datatype, request.metadata, on_frames)
                else:
                    store(arf, recording, request.audio_datatype, request.metadata, on_frames)
            except _UNREADABLE as error:
                if not source.is_from_folder:
                    done = count(kept, "entry was", "entries were")
                    message = f"{error}\n{done} added to {path}. Repeat this without that file."
                    raise ArfdError(message) from None
                if source.name in arf:
                    arf.discard(source.name)
                report.leave_out(error)
            else:
                _record(arf, recording, report)
    return report


def _record(arf: ArfFile, recording: Item, report: ImportReport) -> None:
    """Count a stored recording in the report, and log its notices."""
    report.added[arf.path] += 1
    report.origins[recording.start.origin] += 1
    if recording.start.origin == GIVEN:
        report.given_times.add(recording.start.time_ns)
    report.assumed_zone += recording.start.assumes_zone
    for notice in recording.notices:
        report.notices.append(f"{recording.source.path}: {notice}")
        arf.log(time.time_ns(), report.notices[-1])
