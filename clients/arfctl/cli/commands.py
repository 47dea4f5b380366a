"""The `arfctl` commands, except `watch`."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import msgspec
from typer import Argument, BadParameter, Context, Option

from arfctl import keys
from arfctl.cli import show
from arfctl.cli.rigs import Reply, Rigs
from arfctl.client import Client
from arfctl.errors import Error
from arfctl.replies import Status

Recorder = Annotated[
    list[str] | None,
    Option(
        "--recorder",
        "-r",
        metavar="NAME",
        help="Which recorder, or '*' for all. Repeatable. Default: the only one.",
    ),
]
Meta = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="Metadata, such as animal=bu38. Repeatable.")
]
Time = Annotated[
    float | None, Option(metavar="UNIX_SECONDS", help="When it happened. Default: now.")
]
Output = Annotated[str | None, Option(metavar="NAME", help="Which output. Default: the only one.")]
Pairs = Annotated[list[str] | None, Argument(metavar="KEY=VALUE...", help="The values to change.")]
Name = Annotated[str, Argument(help="The name to store.")]
Unset = Annotated[list[str] | None, Option(metavar="KEY", help="Remove this key. Repeatable.")]


def _pairs(*lists: list[str] | None) -> dict[str, str]:
    texts = [text for each in lists for text in each or ()]
    if wrong := [text for text in texts if "=" not in text]:
        raise Error(f'"{wrong[0]}" has no value. Write KEY=VALUE.')
    return {key.strip(): value for key, _, value in (text.partition("=") for text in texts)}


def _setting(text: str) -> object:
    """Parse a setting's value: JSON, a list such as 500,8000, a number, or else a word."""
    for spelling in (text, f"[{text}]"):
        with suppress(ValueError):
            return json.loads(spelling)
    with suppress(ValueError):
        return float(text)  # such as .5
    return text


def _order(context: Context, op: str, done: str, **fields: Any) -> None:
    def frames(reply: Reply) -> str:
        places = (f"{name} at frame {frame}" for name, frame in reply["frames"].items())
        return show.with_warnings(f"{done} {', '.join(places)}.", reply)

    fields["recorder"] = fields["recorder"] or None
    context.obj.each(lambda client: client.request(op, **fields), frames)


def status(context: Context) -> None:
    """Show the state of the rig and its parts. Exits with 1 if it is unhealthy."""
    rigs: Rigs = context.obj
    # A script's JSON must not change its shape when a second rig starts.
    rigs.each(
        lambda client: client.request("status"),
        lambda reply: show.status(msgspec.convert(reply, Status)),
        or_all=not rigs.as_json,
    )


def history(
    context: Context,
    hours: Annotated[float, Option(metavar="N", help="How far to look back.")] = 24.0,
) -> None:
    """Show what went wrong and when. Time when the daemon was not running is listed too."""
    if not 0 < hours < math.inf:
        raise Error(f"--hours is {hours:g}, but must be above 0.")
    rigs: Rigs = context.obj
    rigs.each(
        lambda client: client.request("history", hours=hours),
        lambda reply: show.history(reply["history"], hours),
        or_all=not rigs.as_json,
    )


def wait(context: Context) -> None:
    """Wait until the rig answers and is healthy.

    Exits with 1 if that takes longer than --timeout, which is 60 s by default.
    """
    rigs: Rigs = context.obj

    def ask(client: Client) -> Reply:
        client.wait(rigs.patience_s)
        return client.request("status")

    rigs.each(ask, lambda reply: show.status(msgspec.convert(reply, Status)).partition("\n")[0])


def start(context: Context, recorder: Recorder = None, meta: Meta = None) -> None:
    """Start or resume recording. Metadata from --meta lasts until `stop`."""
    _order(context, "start", "Started", recorder=recorder, metadata=_pairs(meta))


def stop(context: Context, recorder: Recorder = None) -> None:
    """Stop recording until `start`. The daemon keeps running.

    This closes the open entry. Unless the recorder is manual, it also pauses its feedback rules.
    """
    _order(context, "stop", "Stopped", recorder=recorder)


def split(
    context: Context,
    recorder: Recorder = None,
    new_file: Annotated[
        bool, Option("--new-file", help="Also close the file, and continue in a new one.")
    ] = False,
) -> None:
    """Continue recording in a new entry, with no sample lost."""
    _order(context, "split", "Split", recorder=recorder, new_file=new_file)


def mark(context: Context, name: Name, recorder: Recorder = None, time: Time = None) -> None:
    """Store a named point in time."""
    _order(context, "mark", "Marked", recorder=recorder, name=name, time=time)


def begin(context: Context, name: Name, recorder: Recorder = None, time: Time = None) -> None:
    """Store the start of a stimulus that you present."""
    _order(context, "begin", "Began on", recorder=recorder, name=name, time=time)


def end(context: Context, name: Name, recorder: Recorder = None, time: Time = None) -> None:
    """Store the end of a stimulus."""
    _order(context, "end", "Ended on", recorder=recorder, name=name, time=time)


def set_(
    context: Context,
    pairs: Pairs = None,
    recorder: Recorder = None,
    meta: Meta = None,
    unset: Unset = None,
) -> None:
    """Change the metadata from now on, as in `set animal=bu38`."""
    if not (metadata := _pairs(pairs, meta) | dict.fromkeys(unset or ())):
        raise Error("There is nothing to set. Write, for example, `arfctl set animal=bu38`.")
    _order(context, "set", "Set on", recorder=recorder, metadata=metadata)


def tune(
    context: Context,
    detector: Annotated[str, Argument(help="The name of a detector or a feedback rule.")],
    pairs: Pairs = None,
    more: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="KEY=VALUE", help="Another way to give a setting, as in `arfd detect`."
        ),
    ] = None,
    unset: Unset = None,
    channel: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only for this channel.")
    ] = None,
) -> None:
    """Change the settings of a running detector or feedback rule.

    For example: arfctl tune song threshold=5 band=500,8000
    """
    given = {key: _setting(text) for key, text in _pairs(pairs, more).items()}
    if not (settings := given | dict.fromkeys(unset or ())):
        raise Error(
            "There is nothing to tune. Name a detector and a setting: tune song threshold=5"
        )
    only = channel[0] if channel else None
    if channel and channel[1:]:
        raise Error("Tune one --channel at a time.")
    what = f"{detector} on {only}" if only else detector
    context.obj.each(
        lambda client: client.request("tune", detector=detector, channel=only, settings=settings),
        lambda reply: show.with_warnings(
            f"Tuned {what}: {show.pairs(reply['settings']) or 'the defaults'}", reply
        ),
    )


def reload(context: Context) -> None:
    """Apply an edited configuration. Unchanged parts keep recording."""
    rigs: Rigs = context.obj
    patience = {} if rigs.timeout_s is None else {"timeout": rigs.timeout_s}
    rigs.each(lambda client: client.reload(**patience), show.reloaded)


def play(
    context: Context,
    names: Annotated[
        list[str],
        Argument(metavar="NAME...", help="Files in the output's folder, without their endings."),
    ],
    output: Output = None,
    gain: Annotated[
        str,
        Option(
            metavar="DB,...",
            help="Decibels to add to the output's gain. With a list, each sound plays at each "
            "gain.",
        ),
    ] = "0",
    repeats: Annotated[int, Option(metavar="N", help="Play the list N times.")] = 1,
    shuffle: Annotated[bool, Option("--shuffle", help="Use a new random order each time.")] = False,
    seed: Annotated[
        int | None,
        Option(metavar="N", help="Repeat the order and gaps that this seed gave before."),
    ] = None,
    gap: Annotated[
        str,
        Option(
            metavar="S[,S]", help="Seconds of silence between sounds, or a range to draw each from."
        ),
    ] = "0",
    wait: Annotated[
        bool,
        Option(
            "--wait",
            help="Wait for the last sound to end. Exits with 1 if any was cut or not played.",
        ),
    ] = False,
) -> None:
    """Play sounds on an output, after any that are already waiting."""
    gains, gaps = _numbers("--gain", gain, "-20,-10,0"), _numbers("--gap", gap, "2,4")

    def ask(client: Client) -> Reply:
        order: dict[str, Any] = {"repeats": repeats, "shuffle": shuffle, "seed": seed, "gap": gaps}
        return client.play(names, output=output, gain=gains, wait=wait, **order)

    def text(reply: Reply) -> str:
        sounds = f"{reply['count']} sound{'s' * (reply['count'] > 1)}, {reply['seconds']:.1f} s"
        how = "shuffled" if shuffle else "gaps drawn"
        drawn = "" if reply["seed"] is None else f", {how} with --seed {reply['seed']}"
        return f"{'Played' if wait else 'Playing'} on {reply['output']}: {sounds}{drawn}."

    context.obj.each(ask, text)


def _numbers(option: str, text: str, example: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.replace("\u2212", "-").strip(" []").split(",")]
    except ValueError:
        raise BadParameter(
            f'"{text}" is not a number, or a list such as {example}.', param_hint=option
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


def interrupt(context: Context, output: Output = None) -> None:
    """Stop the current sound, and cancel any that are waiting."""
    context.obj.each(
        lambda client: client.request("interrupt", output=output),
        lambda reply: f"Interrupted {reply['output']}.",
    )


def shutdown(context: Context) -> None:
    """Stop the daemon, and wait until it has closed its files."""
    rigs: Rigs = context.obj

    def ask(client: Client) -> Reply:
        client.shutdown(rigs.patience_s)
        return {"ok": True}

    rigs.each(ask, lambda _: "The daemon has stopped.")


def monitor(
    context: Context,
    port: Annotated[
        int, Option(min=0, max=65535, help="The port on this computer. 0 picks a free one.")
    ] = 8750,
) -> None:
    """Serve a live web page of each box's day, signal and controls.

    This prints the page's address, and serves it until Ctrl-C.
    """
    try:
        from arfctl.monitor.server import serve
    except ModuleNotFoundError as error:
        message = f"The monitor needs {error.name}. Install it with: pip install 'arfd[monitor]'"
        raise Error(message, "failed") from None
    rigs: Rigs = context.obj
    with suppress(KeyboardInterrupt):
        named = rigs.clients() if rigs.names or rigs.endpoints else {}
        serve(named, lambda endpoint: Client(endpoint=endpoint, timeout=rigs.answer_s), port)


def keygen(
    context: Context,
    name: Annotated[
        Path, Argument(metavar="NAME", help="A name for the two files, such as laptop or keys/rig.")
    ],
) -> None:
    """Make encryption keys for control over a network.

    NAME.key is the public key, to hand out. NAME.key_secret stays on this computer.
    """
    if name.is_dir():
        raise Error(f"{name} is a folder. Add a name for the key, such as {name / 'laptop'}.")
    public, secret = keys.generate(name)
    if context.obj.as_json:
        print(json.dumps({"ok": True, "public": str(public), "secret": str(secret)}))
    else:
        print(show.printable(f"Wrote {public} to hand out, and {secret} to keep to yourself."))
