"""`arfd devices`, `init` and `record`: the commands that start from a sound card."""

import json
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from arfd.cli.daemon import Seconds
from arfd.cli.options import Json, Meta, local, metadata
from arfd.errors import ArfdError, UsageError
from arfd.support.system import require_linux

if TYPE_CHECKING:
    from arfd.live.capture.naming import Input

_NONE_FOUND = "No sound inputs were found. Is the card plugged in, and are you in the audio group?"


def devices(as_json: Json = False) -> None:
    """List sound devices, with the names that a configuration can use."""
    require_linux("`arfd devices`")
    from arfd.live.capture.naming import config_name, offered
    from arfd.live.capture.probe import probe

    found = probe()
    inputs = offered(found.inputs)
    rows: list[dict[str, Any]] = [
        {
            "name": config_name(item, inputs),
            "host_api": item.host_api,
            "channels": item.channels,
            "outputs": item.outputs,
            "rate": item.rate,
            "default": item.is_default,
            "card_id": item.card_id or None,
            "usb_port": item.usb_port or None,
            "source": item.source or None,
        }
        for item in inputs
    ]
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    for row, item in zip(rows, inputs, strict=True):
        facts = [f"{item.channels} channels", f"{item.rate:g} Hz", item.host_api, *item.tags]
        facts += [f"{item.outputs} outputs"] * bool(item.outputs and not item.source)
        print(f'"{row["name"]}"  ({", ".join(facts + ["the default"] * item.is_default)})')
    for item in (item for item in found.outputs if not item.channels):
        facts = [f"only {item.outputs} outputs", f"{item.rate:g} Hz", item.host_api, *item.tags]
        print(f'"{config_name(item, found.outputs)}"  ({", ".join(facts)})')
    if not rows:
        print(_NONE_FOUND)


def init(
    config: Annotated[Path, typer.Argument(help="The file to write.")] = Path("rig.toml"),
) -> None:
    """Write a commented configuration for the devices found."""
    require_linux("`arfd init`")
    from arfd.live.capture.probe import probe
    from arfd.live.capture.template import template

    if config.exists():
        raise UsageError(f"{config} exists already. Choose another name, or edit that one.")
    try:
        inputs, trouble = probe().inputs, _NONE_FOUND
    except ArfdError as error:
        inputs, trouble = [], str(error)
    with config.open("x", encoding="utf-8") as file:
        file.write(template(inputs))
    if not inputs:
        print(f"{trouble}\nThe configuration uses a simulated device for now.")
    print(f"Wrote {config}. Edit it, then start recording with: arfd run {config}")


def record(
    out: Annotated[
        Path, typer.Argument(metavar="OUT.arf", callback=local, help="The file to record to.")
    ],
    device: Annotated[str | None, typer.Option(help="A name from `arfd devices`.")] = None,
    channels: Annotated[
        int | None, typer.Option(min=1, max=4096, help="How many inputs to record. Default: all.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="The sampling rate in Hz. Default: the card's.")
    ] = None,
    sample_format: Annotated[
        str | None,
        typer.Option(
            "--format", help="int16, int24, int32 or float32. Default: int16, or float32 on JACK."
        ),
    ] = None,
    seconds: Seconds = None,
    meta: Meta = None,
) -> None:
    """Record from a sound device until Ctrl-C. If the ARF file exists, new entries are added."""
    require_linux("`arfd record`")
    from arfd.cli.meters import meters
    from arfd.config import pattern
    from arfd.config.load import resolve
    from arfd.live.capture.kinds import DEVICE_KEYS
    from arfd.live.control.daemon import serve
    from arfd.support import logs

    values = metadata(meta)
    found, name = _pick(device)
    count = channels or found.usual_channels
    out = out.absolute()
    card = {
        "device": name,
        "rate": found.rate if rate is None else rate,
        "channels": count,
        "format": sample_format or found.exact_format,
    }
    inputs = {
        f"ch{n}": {"device": "card", "input": n, "datatype": "acoustic"}
        for n in range(1, count + 1)
    }
    recorder = {"channels": list(inputs), "file": pattern.literal(out), "metadata": values}
    tables = {"devices": {"card": card}, "channels": inputs, "recorders": {"rec": recorder}}
    text = f"arfd record, with {card}"
    load = partial(resolve, tables, f"record-{os.getpid()}", out, text, DEVICE_KEYS)
    with meters(out) as display:
        logs.start("WARNING")  # in here, so that a warning is printed above the meters and stays
        files = serve(load, seconds, one_off=True, display=display)
    print(f"Recorded to {files['rec']}." if files["rec"] else "Nothing was recorded.")


def _pick(query: str | None) -> tuple["Input", str]:
    from arfd.live.capture.naming import choose, config_name
    from arfd.live.capture.probe import probe

    inputs = probe().inputs
    if query is not None:
        return choose(query, inputs), query
    if not inputs:
        raise ArfdError(f"{_NONE_FOUND} `arfd demo` works without a card.")
    found = next((item for item in inputs if item.is_default), inputs[0])
    return found, config_name(found, inputs)
