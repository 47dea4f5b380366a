"""The table of commands, their shared options, and the printing of errors."""

import io
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from arfctl.cli import commands, watch
from arfctl.cli.rigs import Rigs, complain, exit_status
from arfctl.errors import Error

_SHARED_FLAGS = ("--json",)
_SHARED_OPTIONS = ("--rig", "--endpoint", "--timeout", "--key", "--server-key")

app = typer.Typer(
    help="Control running arfd daemons. These options may also follow the command.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command()(commands.status)
app.command()(commands.history)
app.command()(commands.wait)
app.command()(commands.start)
app.command()(commands.stop)
app.command()(commands.split)
app.command()(commands.mark)
app.command()(commands.begin)
app.command()(commands.end)
app.command("set")(commands.set_)
app.command()(commands.tune)
app.command()(commands.reload)
app.command()(commands.play)
app.command()(commands.interrupt)
app.command()(watch.watch)
app.command()(commands.monitor)
app.command()(commands.keygen)
app.command()(commands.shutdown)


@app.callback(invoke_without_command=True)
def _options(
    context: typer.Context,
    rig: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The name of a rig on this computer. Repeatable."),
    ] = None,
    endpoint: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS", help="A rig's address, such as tcp://host:5555. Repeatable."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the reply as JSON.")] = False,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="How long to wait for an answer. Default: 1.5, but 60 for wait and shutdown, "
            "and 300 for reload.",
        ),
    ] = None,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="Your .key_secret file.")] = None,
    server_key: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="The rig's .key file. With several rigs, give one for all or one for each.",
        ),
    ] = None,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        from importlib import metadata

        print("arfctl", metadata.version("arfd"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        raise Error("A command is missing, such as `status`. See `arfctl --help`.")
    context.obj = Rigs(rig or [], endpoint or [], as_json, timeout, key, server_key or [])


def _shared_first(arguments: list[str]) -> list[str]:
    """Move the shared options before the command, so that `arfctl status --json` works too."""
    shared, own, rest = [], [], iter(arguments)
    for argument in rest:
        if argument == "--":
            own += [argument, *rest]
        elif argument in _SHARED_OPTIONS:
            if (value := next(rest, None)) is None:
                raise Error(f"{argument} needs a value. See `arfctl --help`.")
            shared += [argument, value]
        elif argument.partition("=")[0] in _SHARED_OPTIONS + _SHARED_FLAGS:
            shared.append(argument)
        else:
            own.append(argument)
    return shared + own


def _run(arguments: list[str]) -> int:
    try:
        return app(_shared_first(arguments or ["--help"]), "arfctl", standalone_mode=False) or 0
    except Error as error:
        complain(error)
        return exit_status(error)
    except OSError as error:
        print(*filter(None, (error.filename, f"{error.strerror}.")), sep=": ", file=sys.stderr)
        return 1
    except Exception as error:
        # The parser's own errors. Which module has their class depends on typer's version.
        if not hasattr(error, "format_message"):
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "arfctl")
        complain(Error(f"{error.format_message()} See `{command} --help`."))
        return 2


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    logging.basicConfig(format="%(message)s")
    sys.exit(_run(sys.argv[1:]))
