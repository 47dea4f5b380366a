"""`arfd copy` for each file: where its copy goes, then copying, verifying and removing it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.errors import CLOSE_IT
from arfd.arf.read.find import Skip, arf_files
from arfd.arf.verify.compare import Verified, verify_copy
from arfd.arf.verify.copy import copy_file
from arfd.arf.verify.remove import is_due, remove_source, require_removable
from arfd.errors import ArfdError, UsageError, from_os_error
from arfd.support import mounts
from arfd.support.progress import Progress
from arfd.support.text import count


@dataclass(frozen=True)
class BackupRequest:
    targets: dict[Path, Path]  # by source
    verify: bool
    remove_after_days: float | None


@dataclass
class BackupReport:
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def targets_of(paths: Sequence[Path], folder: Path, skip: Skip) -> dict[Path, Path]:
    """Return each source's copy. What lies below a folder that was named keeps its place."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. -o names the folder that the copies go in.")
    sources: dict[Path, Path] = {}
    named, backup = set(paths), folder.resolve()
    # One file that is missing must not keep the others from their backup.
    for file in arf_files(paths, skip, missing_ok=True):
        top = next((above for above in file.parents if above in named), file.parent)
        if top.resolve() in backup.parents and file.resolve().is_relative_to(backup):
            continue  # an earlier copy, where the backup lies within its source
        target = folder / file.relative_to(top)
        if (first := sources.setdefault(target, file)) != file:
            raise UsageError(f"{first} and {file} have one name. Copy them to different folders.")
        with suppress(OSError):  # either is missing, or the copying will say what is wrong
            if target.samefile(file):
                raise UsageError(f"{file} would be copied onto itself. Choose another folder.")
    if not sources:
        raise UsageError(f"There are no .arf files but the copies in {folder}.")
    return {source: target for target, source in sources.items()}


def back_up(request: BackupRequest, source: Path, progress: Progress) -> BackupReport:
    """Bring one file's copy up to date. Then verify it and remove the source, as far as asked."""
    target, days, report = request.targets[source], request.remove_after_days, BackupReport()
    progress(f"Copying {source.name}", 0, 1)
    copied = copy_file(source, target)
    report.failures += copied.failures
    try:
        verified = verify_copy(source, target, progress) if request.verify else None
        if days is not None and is_due(source, days):
            verified = _remove(source, target, verified, report, progress)
    except ArfdError as error:
        report.failures.append(str(error))
        return report
    new = count(copied.new, "new entry", "new entries")
    counts = f"{new}, {copied.updated:,} updated, {copied.unchanged:,} unchanged"
    report.lines[:0] = [
        f"{target}: {counts}{', verified' * bool(verified and not copied.failures)}",
        *(f'Left out the open entry "{name}". {CLOSE_IT}' for name in copied.open_entries),
    ]
    return report


def _remove(
    source: Path, target: Path, verified: Verified | None, report: BackupReport, progress: Progress
) -> Verified | None:
    """Remove the source, or report why it is kept. Verifies the copy if that was not done."""
    if report.failures:
        report.failures.append(f"Kept {source}: some of it could not be copied.")
        return verified
    with _keeping(source, report):
        require_removable(source, target)
    if not report.failures:
        verified = verified or verify_copy(source, target, progress)
        with _keeping(source, report):
            remove_source(source, target, verified)
            report.lines.append(f"Removed {source}.")
            if mounts.is_in_memory(target):
                report.warnings.append(f"Warning: {target} is in memory. A restart would erase it.")
    return verified


@contextmanager
def _keeping(source: Path, report: BackupReport) -> Iterator[None]:
    """Report an error as the reason for which the source is still there."""
    try:
        yield
    except (ArfdError, OSError) as error:
        reason = from_os_error(error) if isinstance(error, OSError) else error
        report.failures.append(f"Kept {source}: {reason}")
