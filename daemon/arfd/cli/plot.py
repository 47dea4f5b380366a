"""`arfd plot`."""

import math
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Channels
from arfd.cli.responses import BinWidth, Stimuli, WindowText, need_per_stimulus, parse_window
from arfd.errors import UsageError


class PlotPer(StrEnum):
    ENTRY = "entry"
    STIMULUS = "stimulus"


def plot(
    file: Path,
    out: Annotated[Path, typer.Option("-o", "--out", help="The PNG file to write.")],
    entry: Annotated[
        str | None, typer.Option(help="Default: the first; per stimulus, all.")
    ] = None,
    channel: Channels = None,
    start: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds from the entry's start.")
    ] = None,
    stop: Annotated[float | None, typer.Option(metavar="S", help="Default: its end.")] = None,
    per: Annotated[
        PlotPer, typer.Option(case_sensitive=False, help="stimulus: rasters and histograms.")
    ] = PlotPer.ENTRY,
    window: WindowText = None,
    bin_s: BinWidth = None,
    stimuli: Stimuli = None,
    events: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Per stimulus. Default: sorted units, else the spikes."),
    ] = None,
) -> None:
    """Draw an entry's samples with their events, or the responses to each stimulus."""
    from arfd.arf.isolate import isolated
    from arfd.offline.plot import Excerpt, plot_entry
    from arfd.offline.raster import RasterRequest, plot_responses
    from arfd.responses.survey import TrialRequest
    from arfd.support.progress import progress_bar

    if per is PlotPer.STIMULUS:
        if start is not None or stop is not None:
            raise UsageError("With --per stimulus, give --window in place of --start and --stop.")
        trials = TrialRequest(events, stimuli, channel or ())
        request = RasterRequest(trials, entry, parse_window(window), bin_s)
        with progress_bar() as progress:
            notices = isolated(partial(plot_responses, request, out), file, progress)
        print(out, *notices, sep="\n")
        return
    need_per_stimulus(
        {"--window": window, "--bin": bin_s, "--stimuli": stimuli, "--events": events}
    )
    times = -math.inf if start is None else start, math.inf if stop is None else stop
    part = Excerpt(channel or (), *times)
    with progress_bar() as progress:
        isolated(lambda path, show: plot_entry(path, entry, out, show, part), file, progress)
    print(out)
