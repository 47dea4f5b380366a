"""`arfd info` and `check`."""

import json
from pathlib import Path

from arfd.cli.failures import Failures
from arfd.cli.options import Files, Json
from arfd.errors import ArfdError
from arfd.support.progress import Progress, progress_bar

_MOST_PROBLEMS = 50


def info(files: Files, as_json: Json = False) -> None:
    """List a file's entries, channels, events and gaps."""
    from arfd.arf.parallel import each_file
    from arfd.arf.read.find import arf_files
    from arfd.arf.verify.summary import lines, summarise

    with Failures() as failures, progress_bar() as progress:
        paths = arf_files(files, failures.add, missing_ok=True)
        for summary in each_file(summarise, paths, progress):
            if isinstance(summary, ArfdError):
                failures.add(summary)
            else:
                print(json.dumps(summary, indent=2) if as_json else "\n".join(lines(summary)))


def check(files: Files) -> None:
    """Check ARF files for damage and against the specification, or check ARFF and HARFF tables."""
    from arfd.arf.parallel import cores_for_each, each_file
    from arfd.arf.read.find import arf_files
    from arfd.arf.verify.check import check_file
    from arfd.tables.check import check_table

    def work(file: Path, progress: Progress) -> tuple[list[str], str]:
        if file.name.lower().endswith((".arff", ".harff", ".zip")):
            return check_table(file, progress)
        return check_file(file, progress, cores_for_each(len(paths)))

    with Failures() as failures, progress_bar() as progress:
        paths = arf_files(files, failures.add, missing_ok=True)
        for file, outcome in zip(paths, each_file(work, paths, progress), strict=True):
            if isinstance(outcome, ArfdError):
                failures.add(outcome)
                continue
            problems, summary = outcome
            for problem in problems[:_MOST_PROBLEMS]:
                print(f"{file}: {problem}")
            if len(problems) > _MOST_PROBLEMS:
                print(f"{file}: and {len(problems) - _MOST_PROBLEMS} more problems")
            if not problems:
                print(f"{file}: ok, {summary}")
            failures.happened |= bool(problems)
