"""`arfd copy`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.failures import Failures
from arfd.cli.options import Files, local
from arfd.errors import ArfdError, UsageError


def copy(
    files: Files,
    out: Annotated[
        Path,
        typer.Option("-o", "--out", metavar="FOLDER", callback=local, help="Where the copies go."),
    ],
    verify: Annotated[
        bool, typer.Option("--verify", help="Read all of each file and its copy, and compare them.")
    ] = False,
    remove_after: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS",
            help="Delete each closed file that has not changed for this many days, once its "
            "copy on another file system is verified.",
        ),
    ] = None,
) -> None:
    """Back up ARF files, even while they are being recorded.

    Run it again to copy only what is new.
    """
    from arfd.arf.parallel import each_file
    from arfd.offline.backup import BackupRequest, back_up, remove, targets_of
    from arfd.support.progress import progress_bar

    if remove_after is not None and not remove_after >= 0:
        raise UsageError(f"--remove-after is {remove_after:g}, but must be 0 days or more.")
    with Failures() as failures, progress_bar() as progress:
        targets = targets_of(files, out, failures.add)
        work = partial(back_up, BackupRequest(targets, verify, remove_after))
        reports = each_file(work, list(targets), progress, changes=targets.get)
        for (source, target), report in zip(targets.items(), reports, strict=True):
            if isinstance(report, ArfdError):
                failures.add(report)
                continue
            for line in report.lines:
                print(line, flush=True)
            for line in report.failures:
                failures.add(line)
            if report.removable:
                remove(source, target, report.removable, failures.add)
