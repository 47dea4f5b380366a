"""`arfd detect`."""

import dataclasses
from contextlib import suppress
from typing import Annotated

import typer

from arfd.cli.failures import Failures
from arfd.cli.options import Files, key_values
from arfd.errors import ArfdError, UsageError, suggest


def detect(
    files: Files,
    kind: Annotated[
        str, typer.Option(help="The detector: sound, song, ultrasound, syllables, spikes or edges.")
    ],
    name: Annotated[
        str | None,
        typer.Option(
            help="A name for the events, which are stored as CHANNEL_NAME. Default: the kind."
        ),
    ] = None,
    channel: Annotated[
        list[str] | None, typer.Option(help="Only this channel. Repeatable. Default: all.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A setting, such as band=500,8000. Repeatable."
        ),
    ] = None,
    fit: Annotated[
        bool,
        typer.Option(
            "--fit", help="Choose the settings that best match the entries that have labels."
        ),
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite events of the same name.")
    ] = False,
) -> None:
    """Find sounds, spikes or pulses in ARF files, and store them beside the samples."""
    from arfd.detectors.kinds import KINDS
    from arfd.offline.detect.plan import DetectRequest, plan
    from arfd.offline.detect.run import detect_files
    from arfd.support.progress import progress_bar
    from arfd.support.text import count

    if kind not in KINDS:
        raise UsageError(f'--kind "{kind}" is not a kind of detector. {suggest(kind, KINDS)}')
    values = {key: _value(text) for key, text in key_values("--set", settings).items()}
    sync = _asks_for_sync(kind, values.pop("sync", "false"))
    name = kind if name is None else name
    request = DetectRequest(kind, values, name, channel or (), replace, sync)
    with Failures() as failures, progress_bar() as progress:
        planned = plan(files, request, failures.add, progress)
        if fit:
            from arfd.offline.detect.fit import fit as fit_settings

            fitted = fit_settings(list(planned), request, progress)
            print(*fitted.report, sep="\n")
            request = dataclasses.replace(request, values=values | fitted.values)
            planned = plan(list(planned), request, failures.add, progress)
        for path, outcome in zip(planned, detect_files(planned, request, progress), strict=True):
            if isinstance(outcome, ArfdError):
                failures.add(outcome)
                continue
            found, entries = count(outcome[0], "event"), planned[path].entries
            print(f"{path}: {found} in {count(entries, 'entry', 'entries')}", *outcome[1], sep="\n")


def _asks_for_sync(kind: str, value: object) -> bool:
    if (word := str(value).lower()) not in ("true", "false"):
        raise UsageError(f"sync is {value!r}, but must be true or false.")
    if word == "true" and kind != "edges":
        raise UsageError(f"sync is for --kind edges, not {kind}. Leave it out.")
    return word == "true"


def _value(text: str) -> object:
    """Parse a setting's value: a number, a list of numbers with or without brackets, or text."""
    with suppress(ValueError):
        numbers = [float(part) for part in text.strip(" []").split(",")]
        return numbers if len(numbers) > 1 else numbers[0]
    return text.strip(" \"'")
