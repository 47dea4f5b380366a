"""`arfd run` and `recover`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from arfd.cli.options import local
from arfd.cli.serving import run_rig
from arfd.errors import ArfdError, UsageError
from arfd.support.system import require_linux


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not (seconds > 0 and math.isfinite(seconds)):
        raise UsageError(f"--seconds is {seconds:g}, but must be above 0.")
    return seconds


Seconds = Annotated[
    float | None, typer.Option(callback=_positive, help="Stop after this many seconds.")
]


def run(
    config: Annotated[Path, typer.Argument(help="The rig's configuration, such as rig.toml.")],
    seconds: Seconds = None,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Check the configuration, devices and disks, but do not record."
        ),
    ] = False,
) -> None:
    """Start recording with a rig's configuration, until Ctrl-C or `arfctl shutdown`."""
    require_linux("Recording")
    from arfd.live.capture.kinds import load_rig
    from arfd.live.control.requests import saved
    from arfd.live.control.startup import disks, preflight, sounds
    from arfd.support.text import count

    if not check:
        return run_rig(config, seconds)
    rig = load_rig(config)
    changes = saved.load(saved.state_path(rig.source))
    found_sounds = sounds.load_sounds(rig).by_output
    dropped, kept = changes.reconcile(rig, found_sounds)
    metadata = changes.metadata(rig)
    found = disks.check(rig, metadata, changes.mount_points)
    report = preflight.check_devices(rig)
    for warning in dropped + kept + found.warnings + preflight.warnings(rig, report, found_sounds):
        typer.echo(f"Warning: {warning}", err=True)
    preflight.refuse_absent(config, found.absent, report.absent)
    print(f"{config}: ok")
    for name, recorder in rig.recorders.items():
        print(f"  {name}: {recorder.mode}, to {disks.first_path(rig, recorder, metadata[name])}")
        if rig.outputs:
            print(f"    outputs: {', '.join(recorder.outputs) or 'none, so it stores no playback'}")
        if lacking := rig.unstored_sync_channels(recorder):
            print(f"    sync: store {', '.join(lacking)} too, so that pulses can be paired later")
    for name, each in found_sounds.items():
        print(f"  {name}: {count(len(each), 'sound')}, from {rig.outputs[name].folder}")


def recover(
    targets: Annotated[
        list[Path],
        typer.Argument(metavar="FILE.arf|CONFIG...", help="ARF files, or rigs' configurations."),
    ],
    to: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            callback=local,
            help="Store waiting samples here, if their own disk has failed for good.",
        ),
    ] = None,
    discard: Annotated[
        bool, typer.Option("--discard", help="Delete the waiting samples instead of storing them.")
    ] = False,
) -> None:
    """Repair a file after a crash, or store the samples that a crashed rig left in memory.

    `arfd run` does this by itself when it starts.
    """
    from arfd.support import logs

    logs.start("INFO")
    if (to and discard) or ((to or discard) and any(map(_is_recording, targets))):
        raise UsageError("Give the rig's configuration, and either --to or --discard.")
    status = 0
    for target in targets:
        try:
            _recover(target, to, discard)
        except ArfdError as error:
            typer.echo(error, err=True)
            status = max(status, error.exit_status)
    if status:
        raise typer.Exit(status)


def _recover(target: Path, to: Path | None, discard: bool) -> None:
    from arfd.live.control.recovery import recover_arf, recover_rig

    if not target.exists() and not target.with_name(f"{target.name}.journal").exists():
        raise ArfdError(f"{target} does not exist.")
    if not _is_recording(target):
        require_linux("Recovering a rig")
    found = recover_arf(target) if _is_recording(target) else recover_rig(target, to, discard)
    done = "nothing waits in memory any more" if discard else "recovered"
    print(f"{target}: {done if found else 'nothing to recover'}")


def _is_recording(path: Path) -> bool:
    if path.suffix.lower() in (".arf", ".toml") or not path.is_file():
        return path.suffix.lower() != ".toml"
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"
