"""Run one command on each of the rigs that the command line names."""

import json
import sys
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import Any

import typer

from arfctl import address
from arfctl.cli.show import printable
from arfctl.client import Client
from arfctl.errors import Error

Reply = dict[str, Any]

_ANSWER_S = 1.5
_PATIENT_S = 60.0
_HINTS = {f"{what}_needed": f" Use --{what} NAME." for what in ("rig", "recorder", "output")}
_WRONG_USAGE = {
    *_HINTS,
    *("usage", "bad_request", "bad_value", "too_large", "unknown_recorder", "unknown_detector"),
    *("unknown_output", "bad_config"),
}


def exit_status(error: Error) -> int:
    return 2 if error.code in _WRONG_USAGE else 1


def complain(error: Error, prefix: str = "") -> None:
    print(printable(f"{prefix}{error}{_HINTS.get(error.code, '')}"), file=sys.stderr)


@dataclass
class Rigs:
    names: list[str]
    endpoints: list[str]
    as_json: bool
    timeout_s: float | None
    key: Path | None
    server_keys: list[Path]

    @property
    def answer_s(self) -> float:
        return _ANSWER_S if self.timeout_s is None else self.timeout_s

    @property
    def patience_s(self) -> float:
        return _PATIENT_S if self.timeout_s is None else self.timeout_s

    def clients(self, or_all: bool = False) -> dict[str, Client]:
        """Return a client for each rig that the user named, by that name.

        If none was named, return one for the only running rig, or with `or_all` for every one.
        """
        targets: dict[str, dict[str, Any]] = {name: {"rig": name} for name in self.names}
        targets |= {endpoint: {"endpoint": endpoint} for endpoint in self.endpoints}
        if not targets and or_all:
            for endpoint in address.running():
                name = address.name_of(endpoint)
                targets[endpoint if name in targets else name] = {"endpoint": endpoint}
        targets = targets or {"": {}}
        server_keys: list[Path | None] = [*self.server_keys] or [None]
        if len(server_keys) == 1:
            server_keys *= len(targets)
        if len(server_keys) != len(targets):
            raise Error("Give --server-key once for all rigs, or once for each in their order.")
        return {
            label: Client(**target, timeout=self.answer_s, key=self.key, server_key=server_key)
            for (label, target), server_key in zip(targets.items(), server_keys, strict=True)
        }

    def each(
        self, ask: Callable[[Client], Reply], show: Callable[[Reply], str], or_all: bool = False
    ) -> None:
        """Send a request to every rig, print the replies, and exit with the worst status.

        The rigs are asked at the same time, so that a dead one delays no other.
        """
        futures = {label: _begin(ask, client) for label, client in self.clients(or_all).items()}
        replies, worst = {}, 0
        for label, future in futures.items():
            prefix = f"{label}: " if len(futures) > 1 else ""
            try:
                replies[label] = reply = future.result()
            except Error as error:
                complain(error, prefix)
                replies[label] = {"ok": False, "error": {"code": error.code, "message": str(error)}}
                worst = max(worst, exit_status(error))
                continue
            worst = max(worst, int(reply.get("healthy") is False))
            if not self.as_json:
                text = show(reply)
                print(text + "\n" * bool(prefix) if "\n" in text else printable(prefix) + text)
        if self.as_json:
            print(json.dumps(replies if len(replies) > 1 else replies.popitem()[1]))
        raise typer.Exit(worst)


def _begin(ask: Callable[[Client], Reply], client: Client) -> Future[Reply]:
    """Start a request in a daemon thread, and return its future.

    An executor's threads would make Ctrl-C wait for the timeout.
    """
    future: Future[Reply] = Future()

    def work() -> None:
        try:
            with client:
                reply = ask(client)
            future.set_result(reply)
        except Exception as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    return future
