"""`arfctl watch`: one line for each thing that the rigs publish."""

import json
import math
import time
from queue import Empty, Queue
from threading import Thread
from typing import Annotated

import typer

from arfctl.cli import show
from arfctl.cli.rigs import Rigs, complain
from arfctl.errors import NoAnswer
from arfctl.replies import Message
from arfctl.subscription import Subscription

Heard = Queue[tuple[str, Message | NoAnswer]]


def _listen(label: str, subscription: Subscription[Message], heard: Heard) -> None:
    """Put a rig's messages on a queue. Health and silence are passed on only when they change."""
    health, is_silent = None, False
    while True:
        try:
            message = next(subscription)
        except NoAnswer as silence:
            if not is_silent:
                heard.put((label, silence))
            health, is_silent = None, True
            continue
        is_silent = False
        if message != health:
            heard.put((label, message))
        if message.topic == "health":
            health = message


def watch(
    context: typer.Context,
    topics: Annotated[
        list[str] | None,
        typer.Argument(
            help="What to show, such as event.song or level. Default: all but level and samples."
        ),
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many lines.")] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
) -> None:
    """Print events, stimuli, entries, gaps and problems live."""
    rigs: Rigs = context.obj
    wanted = topics or ["event", "entry", "gap", "health", "stimulus"]
    subscriptions = {label: client.messages(*wanted) for label, client in rigs.clients().items()}
    heard: Heard = Queue(1000)
    for label, subscription in subscriptions.items():
        Thread(target=_listen, args=(label, subscription, heard), daemon=True).start()
    deadline, printed = time.monotonic() + (math.inf if seconds is None else seconds), 0
    while printed != count and (left_s := deadline - time.monotonic()) > 0:
        try:
            # Briefly: a Ctrl-C that lands in another thread is seen only when this one wakes.
            label, item = heard.get(timeout=min(left_s, 0.25))
        except Empty:
            continue
        prefix = f"{label}: " if len(subscriptions) > 1 else ""
        if isinstance(item, NoAnswer):
            complain(item, prefix)
            continue
        printed += 1
        if rigs.as_json:
            print(
                json.dumps({"topic": item.topic, **item.body} | ({"rig": label} if prefix else {}))
            )
        else:
            print(show.printable(prefix) + show.message(item, time.time()))
