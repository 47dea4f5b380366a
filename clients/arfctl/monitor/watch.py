"""Follow each rig's status, history and activity, once for all the pages that are open."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from arfctl import address
from arfctl.client import Client
from arfctl.errors import Error
from arfctl.monitor.activity import ActivityLog, Line
from arfctl.monitor.board import Board, failure
from arfctl.replies import Message
from arfctl.subscription import Subscription

Part = Literal["status", "history", "activity"]

PARTS: tuple[Part, ...] = ("status", "history", "activity")
_STATUS_S, _HISTORY_S, _ACTIVITY_S, _SEARCH_S = 1.0, 5.0, 0.25, 2.0
_HISTORY_HOURS = 7 * 24


def in_background(work: Callable[[], object]) -> None:
    threading.Thread(target=work, daemon=True).start()


def waiting(subscription: Subscription[Message]) -> list[Message]:
    """Return the messages that have arrived. If they keep arriving, return after a second."""
    found, deadline = [], time.monotonic() + 1
    while time.monotonic() < deadline and (message := subscription.get(0)):
        found.append(message)
    return found


class RigWatch:
    """Follows one rig, and posts each part of its state under the key (label, part).

    A rig that is down does not delay the others.
    """

    def __init__(self, label: str, client: Client, board: Board) -> None:
        self._label, self.client, self._board = label, client, board
        self.status: dict[str, Any] = {}  # the rig's latest status
        self._down_since: float | None = None
        self._activity, self._lock = ActivityLog(), threading.Lock()
        self._post("activity", [])  # clears what an open page has from an earlier monitor
        in_background(self._follow_status)
        in_background(self._follow_activity)

    def _post(self, part: Part, body: object) -> None:
        self._board.post((self._label, part), body)

    def refresh(self) -> bool:
        """Ask for the status now, and post it. Return whether the rig answered."""
        try:
            self.status, self._down_since = self.client.request("status"), None
        except Error as error:
            self._down_since = self._down_since or time.time()
            self._post("status", failure(error) | {"since": self._down_since, "last": self.status})
            return False
        self._post("status", self.status)
        return True

    def note(self, line: Line) -> None:
        with self._lock:
            self._activity.add(line)
            self._post("activity", self._activity.lines)

    def _follow_status(self) -> None:
        history, problems, due = None, None, 0.0
        while True:
            if self.refresh() and (time.monotonic() > due or problems != self.status["problems"]):
                problems, due = self.status["problems"], time.monotonic() + _HISTORY_S
                with suppress(Error):  # the status shows outages; old daemons lack history
                    if history != (history := self.client.history(_HISTORY_HOURS)):
                        self._post("history", history)
            time.sleep(_STATUS_S)

    def _follow_activity(self) -> None:
        while True:
            with suppress(Error), self.client.messages("entry", "gap", "stimulus") as subscription:
                while True:
                    time.sleep(_ACTIVITY_S)
                    if messages := waiting(subscription):
                        rates = {n: d["rate"] for n, d in self.status.get("devices", {}).items()}
                        with self._lock:
                            for message in messages:
                                self._activity.hear(message, time.time(), rates)
                            self._post("activity", self._activity.lines)
            time.sleep(_STATUS_S)


class WatchedRigs:
    """The rigs that were named, or else all on this computer, including any that start later."""

    def __init__(
        self, named: dict[str, Client], connect: Callable[[str], Client], board: Board
    ) -> None:
        self._connect, self._board = connect, board
        self.by_label = {label: RigWatch(label, each, board) for label, each in named.items()}
        self._endpoints: set[str] = set()
        if not named:
            self._search()
            in_background(self._keep_searching)

    def _search(self) -> None:
        for endpoint in address.running():
            if endpoint not in self._endpoints:
                self._endpoints.add(endpoint)
                name = address.name_of(endpoint)
                label = endpoint if name in self.by_label else name
                watch = RigWatch(label, self._connect(endpoint), self._board)
                self.by_label = self.by_label | {label: watch}  # another thread may be reading it

    def _keep_searching(self) -> None:
        while True:
            time.sleep(_SEARCH_S)
            self._search()

    def find(self, label: str) -> RigWatch:
        if label not in self.by_label:
            raise Error(f'This monitor has no rig "{label}". Reload the page.')
        return self.by_label[label]
