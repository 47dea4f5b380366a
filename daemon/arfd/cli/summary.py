"""`arfd summary`."""

from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import Files
from arfd.errors import ArfdError, UsageError, suggest


def summary(
    paths: Files,
    per: Annotated[
        str, typer.Option(metavar="day|hour", help="The period of each row, in local time.")
    ] = "day",
    events: Annotated[
        str | None, typer.Option(metavar="NAME", help="Count only these events, such as song.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", help="Write a .csv or .png file, instead of printing."),
    ] = None,
) -> None:
    """Add up the time recorded, the events found and the time lost, by animal and day or hour."""
    from arfd.arf.model.clock_tally import ClockTally
    from arfd.arf.read.find import arf_files
    from arfd.offline.summary import output
    from arfd.offline.summary.run import tally_files
    from arfd.offline.summary.totals import PERIOD_FORMATS, FileTally, add_up
    from arfd.support.progress import progress_bar

    if (per := per.lower()) not in PERIOD_FORMATS:
        raise UsageError(f'--per is "{per}", but must be day or hour.')
    if out and out.suffix.lower() not in (".csv", ".png"):
        raise UsageError(f"{out} must end in .csv or .png.")
    failures: list[ArfdError] = []
    with progress_bar() as progress:
        outcomes = tally_files(arf_files(paths, failures.append), per, events, progress)
    tallies = [each for each in outcomes if isinstance(each, FileTally)]
    failures += [each for each in outcomes if isinstance(each, ArfdError)]
    families = sorted({name for tally in tallies for name in tally.families})
    if events and tallies and events not in families:
        raise UsageError(f'There are no events "{events}". {suggest(events, families)}')
    notices: list[str] = []
    rows = add_up(tallies, per, notices)
    if out is None:
        typer.echo("\n".join(output.lines(rows, per)))
    elif tallies and out.suffix.lower() == ".csv":
        output.write_csv(rows, per, out)
    elif tallies:
        output.draw(rows, per, f"events: {events or ', '.join(families)}", out)
    if out and tallies:
        typer.echo(out)
    if not events and len(families) > 1:
        shown = ", ".join(map(repr, families[:10]))
        typer.echo(f"The events are all of these: {shown}. --events counts one kind.", err=True)
    if any(row.during_stimuli for row in rows.values()):
        notices.append("Sounds during stimuli may be the speaker's, and are not counted as events.")
    clocks = ClockTally()
    for tally in tallies:
        clocks.merge(tally.clocks)
    for notice in notices + clocks.notices():
        typer.echo(notice, err=True)
    if failures:
        raise ArfdError("\n".join(f"Left out: {error}" for error in failures))
