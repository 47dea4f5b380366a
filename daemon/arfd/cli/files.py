"""`arfd info` and `check`."""

import json
from pathlib import Path

import typer

from arfd.cli.options import Json
from arfd.errors import ArfdError
from arfd.support.progress import Progress, progress_bar

_MOST_PROBLEMS = 50


def info(files: list[Path], as_json: Json = False) -> None:
    """List a file's entries, channels, events and gaps."""
    from arfd.arf.isolate import isolated
    from arfd.arf.verify.summary import lines, summarise

    for file in files:
        with progress_bar() as progress:
            summary = isolated(summarise, file, progress)
        print(json.dumps(summary, indent=2) if as_json else "\n".join(lines(summary)))


def check(files: list[Path]) -> None:
    """Check ARF files (specification and checksums), and ARFF or HARFF tables."""
    failed = False
    for file in files:
        try:
            with progress_bar() as progress:
                problems, summary = _check(file, progress)
        except ArfdError as error:
            typer.echo(error, err=True)
            failed = True
            continue
        for problem in problems[:_MOST_PROBLEMS]:
            print(f"{file}: {problem}")
        if len(problems) > _MOST_PROBLEMS:
            print(f"{file}: and {len(problems) - _MOST_PROBLEMS} more problems")
        if not problems:
            print(f"{file}: ok, {summary}")
        failed |= bool(problems)
    if failed:
        raise typer.Exit(1)


def _check(file: Path, progress: Progress) -> tuple[list[str], str]:
    if file.name.lower().endswith((".arff", ".harff", ".zip")):
        from arfd.tables.check import check_table

        return check_table(file, progress)

    from arfd.arf.isolate import isolated
    from arfd.arf.verify.check import check_file

    return isolated(check_file, file, progress)
