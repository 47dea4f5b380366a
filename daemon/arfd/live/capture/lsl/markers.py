"""Listening to a device's streams of markers, whether or not its samples come."""

import threading
import time
from collections.abc import Sequence
from typing import Any

from arfd.errors import ArfdError, shown
from arfd.live.capture.lsl.choice import choose_markers, no_markers
from arfd.live.capture.lsl.network import Inlet, Network
from arfd.live.capture.reporter import Reporter
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import Marker

MOST_CHARACTERS = 100_000

_WAIT_S, _CHECK_S = 0.1, 2.0
_MOST_AT_ONCE = 256
_PAST_S, _FUTURE_S = 3600.0, 60.0  # as for a `mark` request


def marker_text(values: Sequence[Any]) -> str:
    """Return one marker's values as text that a file can hold, with tabs between them."""
    words = (
        v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in values
    )
    return "\t".join(words).replace("\0", "\\x00")


class MarkerListeners:
    """A thread waits on each stream, since liblsl drops what is unread when an outlet closes."""

    def __init__(self, names: Sequence[str], network: Network, reporter: Reporter) -> None:
        self._network, self._reporter = network, reporter
        self._problems, self._lock = dict.fromkeys(names, ""), threading.Lock()

    def start(self) -> None:
        for name in self._problems:
            threading.Thread(target=self._keep_listening, args=[name], daemon=True).start()

    def _set_problem(self, name: str, text: str) -> None:
        with self._lock:
            self._problems[name] = text
            self._reporter.warn("markers", " Also, ".join(filter(None, self._problems.values())))

    def _keep_listening(self, name: str) -> None:
        while True:
            try:
                stream = choose_markers(name, self._network.streams())
            except ArfdError as error:
                if self._network.has_searched:
                    self._set_problem(name, str(error))
            else:
                try:
                    self._listen(name, Inlet(self._network, stream))
                except ArfdError:
                    self._set_problem(name, str(no_markers(name)))
            time.sleep(_WAIT_S)

    def _listen(self, name: str, inlet: Inlet) -> None:
        self._set_problem(name, "")
        waiting: list[tuple[str, float, float]] = []  # each one's text, stamp and arrival
        checked_at = time.monotonic()
        try:
            while True:
                to_steady_s = inlet.to_steady_s()
                values, stamps = inlet.pull(_MOST_AT_ONCE, _WAIT_S)
                now_s = steady_ns() / 1e9
                waiting += [(marker_text(v), s, now_s) for v, s in zip(values, stamps, strict=True)]
                if to_steady_s is not None or (waiting and now_s - waiting[0][2] > _CHECK_S):
                    self._store(name, waiting, to_steady_s)
                if time.monotonic() - checked_at > _CHECK_S and not len(stamps):
                    checked_at = time.monotonic()
                    if inlet.stream not in self._network.streams():  # as when a cable is pulled
                        raise no_markers(name)
        finally:
            self._store(name, waiting, None)

    def _store(
        self, name: str, waiting: list[tuple[str, float, float]], to_steady_s: float | None
    ) -> None:
        for text, stamp_s, arrived_s in waiting:
            at_s, which = stamp_s + (to_steady_s or 0), f"the marker {shown(text)} of {shown(name)}"
            if to_steady_s is None or not -_PAST_S < at_s - arrived_s < _FUTURE_S:
                at_s = arrived_s
                self._reporter.note(f"{which} has no usable stamp, so it is dated by its arrival.")
            if len(text) > MOST_CHARACTERS:
                self._reporter.note(f"{which} is cut to {MOST_CHARACTERS:,} characters.")
            self._reporter.mark(Marker(round(at_s * 1e9), text[:MOST_CHARACTERS]))
        waiting.clear()
