"""The table of commands."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from arfd.cli import (
    cards,
    copy,
    daemon,
    demo,
    detect,
    edit,
    export,
    extract,
    files,
    group,
    importing,
    label,
    plot,
    summary,
    train,
    view,
)

# By task. A summary fits one line of 80 columns; a command's own help is its docstring.
_COMMANDS: dict[str, dict[str, tuple[Callable[..., None], str]]] = {
    "Record": {
        "demo": (demo.demo, "Record a simulated bird, export its syllables and draw them."),
        "devices": (cards.devices, "List the sound devices."),
        "record": (cards.record, "Record from a sound device, with no configuration."),
        "init": (cards.init, "Write a rig's configuration, for the devices found."),
        "run": (daemon.run, "Record with a rig's configuration, until stopped."),
        "import": (importing.import_, "Import audio, Intan, Open Ephys, SpikeGLX or ABF files."),
    },
    "Look at recordings": {
        "info": (files.info, "List a file's entries, channels, events and gaps."),
        "summary": (summary.summary, "Add up what was recorded and lost, by animal and day."),
        "view": (view.view, "Browse, hear and label recordings in a web page."),
        "plot": (plot.plot, "Draw an entry, syllables, responses or a learning curve."),
    },
    "Find and name events": {
        "detect": (detect.detect, "Find song, calls, spikes or pulses in stored files."),
        "label": (label.label, "Store labels, sorted units, trials or predictions."),
        "group": (group.group, "Sort a bird's sounds into groups of similar ones."),
        "train": (train.train, "Train a model that names a bird's syllables."),
    },
    "Write files for other programs": {
        "export": (export.export, "Write a table of features or responses, or an NWB file."),
        "extract": (extract.extract, "Write audio files, or a binary for a spike sorter."),
    },
    "Keep data safe": {
        "copy": (copy.copy, "Back up files, even while they are being recorded."),
        "check": (files.check, "Check ARF files, and ARFF or HARFF tables."),
        "edit": (edit.edit, "Correct stored metadata, or add a probe's geometry."),
        "recover": (daemon.recover, "Repair files and store waiting samples after a crash."),
    },
}


class _CommandsByTask(TyperGroup):
    """Typer groups commands only through rich, which is slow to import."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, commands in _COMMANDS.items():
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), c[1]) for name, c in commands.items()])


app = typer.Typer(
    cls=_CommandsByTask,
    help="Record sound and electrophysiology to ARF files. Start with `arfd demo`.",
    epilog="A running rig is controlled with `arfctl`, as in `arfctl status`.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _commands in _COMMANDS.values():
    for _name, (_function, _) in _commands.items():
        app.command(_name)(_function)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"arfd {version('arfd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass
