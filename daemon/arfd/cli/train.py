"""`arfd train`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from arfd.errors import ArfdError, UsageError, missing_extra

if TYPE_CHECKING:
    from arfd.offline.train.run import Trained


def train(
    files: Annotated[list[Path], typer.Argument(help="ARF files of one bird, or folders of them.")],
    out: Annotated[
        Path,
        typer.Option("-o", "--out", metavar="MODEL", help="The file to write, such as bu38.model."),
    ],
    channel: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The channel to learn from, if several have labels."),
    ] = None,
) -> None:
    """Train a model on a bird's labelled syllables, for the `syllables` detector."""
    from arfd.arf.read.find import arf_files
    from arfd.detectors.syllable_model import encode_model
    from arfd.offline.train import run
    from arfd.support.files import replacing
    from arfd.support.progress import progress_bar, unshown

    if find_spec("sklearn") is None:
        raise ArfdError(missing_extra("Training", "scikit-learn", "train"))
    _check_target(out)
    paths, stages = arf_files(files), set()
    with progress_bar() as bar:

        def show(stage: str, done: float, total: float) -> None:
            if bar is unshown and stage not in stages:  # a log gets a line for each stage
                stages.add(stage)
                typer.echo(f"{stage}...", err=True)
            bar(stage, done, total)

        trained = run.train(paths, channel, show)
    with replacing(out) as file:
        file.write(encode_model(trained.model))
    for notice in trained.notices:
        typer.echo(notice, err=True)
    typer.echo(_report(out, trained))


def _check_target(out: Path) -> None:
    from arfd.detectors.syllable_model import is_model

    if out.is_dir() or not out.parent.is_dir():
        raise UsageError(f"Cannot write {out}. Name a file in a folder that exists.")
    if out.exists() and out.suffix.lower() != ".model":
        with out.open("rb") as file:
            if (head := file.read(100)) and not is_model(head):
                raise UsageError(f"{out} exists, and is not a model. Choose another name.")


def _report(out: Path, trained: "Trained") -> str:
    from arfd.support.text import count

    def entries(number: int) -> str:
        return count(number, "entry", "entries")

    score, counts = trained.held_out, trained.counts
    confused = [f"{a!r} as {b!r} ({n})" for (a, b), n in score.confused.most_common(10)]
    return (
        f"{out}: {count(len(counts), 'name')} from {counts.total():,} labels in "
        f"{entries(trained.entries)}: {', '.join(f'{k!r} ({n})' for k, n in counts.items())}\n"
        f"Syllable error rate on held-out song: {score.errors / score.labels:.1%} "
        f"({count(score.labels, 'label')} of {entries(trained.held_out_entries)}; "
        f"{score.missed} missed, {score.extra} extra, {score.confused.total()} misnamed)\n"
        f"Confused names: {', '.join(confused) or 'none'}"
    )
