"""The work of `arfd copy`: choose each file's target, copy it, verify it and remove the source."""

import sys
from collections.abc import Callable, Iterator, Sequence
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
    failures: list[str] = field(default_factory=list)
    removable: Verified | None = None  # set if the source is due and its copy is verified


def targets_of(paths: Sequence[Path], folder: Path, skip: Skip) -> dict[Path, Path]:
    """Return the path of each source's copy.

    A file below a folder in `paths` keeps its path relative to that folder.
    """
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. -o names the folder that the copies go in.")
    sources: dict[Path, Path] = {}
    named, backup = set(paths), folder.resolve()
    # One missing file must not prevent the backup of the others.
    for file in arf_files(paths, skip, missing_ok=True):
        top = next((above for above in file.parents if above in named), file.parent)
        if top.resolve() in backup.parents and file.resolve().is_relative_to(backup):
            continue  # an earlier copy: the backup folder is inside the source folder
        target = folder / file.relative_to(top)
        if (first := sources.setdefault(target, file)) != file:
            raise UsageError(
                f"{first} and {file} have the same name. Copy them to different folders."
            )
        with suppress(OSError):  # one file is missing, or else copying will report the error
            if target.samefile(file):
                raise UsageError(f"{file} would be copied onto itself. Choose another folder.")
    if not sources:
        raise UsageError(f"There are no .arf files other than the copies in {folder}.")
    return {source: target for target, source in sources.items()}


def back_up(request: BackupRequest, source: Path, progress: Progress) -> BackupReport:
    """Bring one file's copy up to date. Verify it if asked, or if the source is to be removed."""
    target, days = request.targets[source], request.remove_after_days
    progress(f"Copying {source.name}", 0, 1)
    copied = copy_file(source, target)
    report, is_removable = BackupReport(failures=list(copied.failures)), False
    if days is not None and is_due(source, days):
        with _keeping(source, report.failures.append):
            if copied.failures:
                raise ArfdError("some of it could not be copied.")
            require_removable(source, target)
            is_removable = True
    try:
        verified = verify_copy(source, target, progress) if request.verify or is_removable else None
    except ArfdError as error:
        report.failures.append(str(error))
        return report
    new = count(copied.new, "new entry", "new entries")
    counts = f"{new}, {copied.updated:,} updated, {copied.unchanged:,} unchanged"
    report.lines = [
        f"{target}: {counts}{', verified' * bool(verified and not copied.failures)}",
        *(f'Left out the open entry "{name}". {CLOSE_IT}' for name in copied.open_entries),
    ]
    report.removable = verified if is_removable else None
    return report


def remove(source: Path, target: Path, verified: Verified, fail: Callable[[str], object]) -> None:
    """Remove a source whose copy is verified and print that, or pass `fail` the reason to keep it.

    This runs in the command's own process, so that the user sees the line even after an
    interruption.
    """
    try:
        with _keeping(source, fail):
            remove_source(source, target, verified)
    finally:
        if not source.exists():
            print(f"Removed {source}.", flush=True)
    if not source.exists() and mounts.is_in_memory(target):
        print(f"Warning: {target} is in memory. A restart would erase it.", file=sys.stderr)


@contextmanager
def _keeping(source: Path, fail: Callable[[str], object]) -> Iterator[None]:
    """Catch an error, and pass it to `fail` as the reason why the source was kept."""
    try:
        yield
    except (ArfdError, OSError) as error:
        fail(f"Kept {source}: {from_os_error(error) if isinstance(error, OSError) else error}")
