"""`arfd plot`."""

import math
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.arf.model.spec import FEEDBACK, SPARE_FEEDBACK
from arfd.cli.options import Channels
from arfd.cli.responses import (
    BinWidth,
    Stimuli,
    WindowText,
    need_per_stimulus,
    parse_classes,
    parse_window,
)
from arfd.errors import UsageError


class PlotPer(StrEnum):
    ENTRY = "entry"
    STIMULUS = "stimulus"
    NAME = "name"


def plot(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="One ARF file. With --per name or --events feedback, any files or folders."
        ),
    ],
    out: Annotated[Path, typer.Option("-o", "--out", help="The PNG file to write.")],
    entry: Annotated[
        str | None,
        typer.Option(help="The entry to draw. Default: the first, or all with --per stimulus."),
    ] = None,
    channel: Channels = None,
    start: Annotated[
        float | None,
        typer.Option(metavar="S", help="Where to begin, in seconds from the entry's start."),
    ] = None,
    stop: Annotated[
        float | None,
        typer.Option(metavar="S", help="Where to end, in seconds. Default: the entry's end."),
    ] = None,
    per: Annotated[
        PlotPer,
        typer.Option(
            case_sensitive=False,
            help="What to draw: one entry, rasters for each stimulus, or the mean spectrogram "
            "of each name.",
        ),
    ] = PlotPer.ENTRY,
    window: WindowText = None,
    bin_s: BinWidth = None,
    stimuli: Stimuli = None,
    classes: Annotated[
        str | None,
        typer.Option(
            metavar="FIELD,...",
            help="With --per stimulus: draw a panel for each value of these fields. Default: name.",
        ),
    ] = None,
    events: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Which spikes or sounds to draw. Give feedback for the learning curve.",
        ),
    ] = None,
    names: Annotated[
        list[str] | None,
        typer.Option("--name", metavar="NAME", help="With --per name: only this name. Repeatable."),
    ] = None,
    rules: Annotated[
        list[str] | None,
        typer.Option(
            "--rule",
            metavar="NAME",
            help="With --events feedback: only this rule. Give several to compare them.",
        ),
    ] = None,
) -> None:
    """Draw an entry, each syllable, the responses to each stimulus, or a learning curve."""
    if names and per is not PlotPer.NAME:
        raise UsageError("--name needs --per name.")
    is_curve = per is PlotPer.ENTRY and events in (FEEDBACK, SPARE_FEEDBACK)
    if rules and not is_curve:
        raise UsageError("--rule needs --events feedback.")
    if per is PlotPer.NAME or is_curve:
        flags = (
            "--entry",
            "--channel",
            "--start",
            "--stop",
            "--window",
            "--bin",
            "--stimuli",
            "--classes",
        )
        values = (entry, channel or None, start, stop, window, bin_s, stimuli, classes)
        if given := [flag for flag, value in zip(flags, values, strict=True) if value is not None]:
            raise UsageError(f"This picture is of whole files. Leave out {', '.join(given)}.")
        return _plot_files(files, out, per, events, names or [], rules or [])
    file, *more = files
    if more:
        raise UsageError("Give one file. Only --per name and --events feedback take several.")
    from arfd.arf.isolate import isolated
    from arfd.offline.plot import Excerpt, plot_entry
    from arfd.offline.raster import RasterRequest, plot_responses
    from arfd.responses.survey import TrialRequest
    from arfd.support.progress import progress_bar

    if per is PlotPer.STIMULUS:
        if start is not None or stop is not None:
            raise UsageError("With --per stimulus, give --window in place of --start and --stop.")
        fields = parse_classes(classes) if classes else ()
        trials = TrialRequest(events, stimuli, channel or (), fields)
        request = RasterRequest(trials, entry, parse_window(window), bin_s)
        with progress_bar() as progress:
            notices = isolated(partial(plot_responses, request, out), file, progress)
        print(out, *notices, sep="\n")
        return
    need_per_stimulus(
        {
            "--window": window,
            "--bin": bin_s,
            "--stimuli": stimuli,
            "--events": events,
            "--classes": classes,
        }
    )
    times = -math.inf if start is None else start, math.inf if stop is None else stop
    part = Excerpt(channel or (), *times)
    with progress_bar() as progress:
        said = isolated(lambda path, show: plot_entry(path, entry, out, show, part), file, progress)
    print(out, *said, sep="\n")


def _plot_files(
    files: list[Path],
    out: Path,
    per: PlotPer,
    events: str | None,
    names: list[str],
    rules: list[str],
) -> None:
    from arfd.arf.read.find import arf_files
    from arfd.support.figures import check_png
    from arfd.support.progress import progress_bar

    for path in (paths := arf_files(files)):
        check_png(out, path)
    with progress_bar() as progress:
        if per is PlotPer.NAME:
            from arfd.offline.gallery import plot_names

            lines = plot_names(paths, events, names, out, progress)
        else:
            from arfd.offline.learning_curve.run import plot_learning_curve

            lines = plot_learning_curve(paths, rules, out, progress)
    print(out, *lines, sep="\n")
