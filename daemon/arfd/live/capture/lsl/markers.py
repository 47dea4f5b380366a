"""Receive a device's LSL marker streams, whether or not its samples are arriving."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from arfd.errors import ArfdError, shown
from arfd.live.capture.lsl import choice
from arfd.live.capture.lsl.network import CORRECTION_S, Inlet, Network
from arfd.live.capture.reporter import Reporter
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import Marker

MOST_CHARACTERS = 100_000

_WAIT_S, _HELD_UP_S, _CHECK_S = 0.1, 0.25, 2.0
_CATCH_UP_S = 1.0
_MOST_AT_ONCE = 256
_PAST_S, _FUTURE_S = 3600.0, 60.0  # as for a `mark` request


def marker_text(values: Sequence[Any]) -> str:
    """Return one marker's values as tab-separated text that can be stored in a file."""
    words = (
        v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in values
    )
    return "\t".join(words).replace("\0", "\\x00")


@contextmanager
def listening(names: Sequence[str], network: Network, reporter: Reporter) -> Iterator[None]:
    """Store the markers of the named streams during the `with` block.

    Each stream has its own thread, because liblsl drops unread markers when an outlet closes.
    """
    problems, lock = dict.fromkeys(names, ""), threading.Lock()

    def set_problem(name: str, text: str) -> None:
        with lock:
            problems[name] = text
            reporter.warn("markers", " Also, ".join(filter(None, problems.values())))

    listeners = [_Listener(name, network, reporter, partial(set_problem, name)) for name in names]
    for listener in listeners:
        threading.Thread(target=listener.run, daemon=True).start()
    try:
        yield
    finally:
        for listener in listeners:
            listener.store(None)


class _Pulled(NamedTuple):
    text: str
    stamp_s: float
    arrived_s: float


class Unread:
    """Tracks how long markers may have waited in liblsl, which drops them when their stream ends.

    After this process has been held up, a pull can return nothing because liblsl's own thread has
    not yet read the socket.
    """

    def __init__(self, now_s: float) -> None:
        self._pulled_s = self._read_s = self._trusted_from_s = now_s

    def note_pull(self, now_s: float) -> None:
        if now_s - self._pulled_s > _HELD_UP_S:
            self._trusted_from_s = now_s + _CATCH_UP_S
        self._pulled_s = now_s
        if now_s >= self._trusted_from_s:
            self._read_s = now_s

    def seconds(self, now_s: float) -> float:
        return now_s - self._read_s


@dataclass
class _Listener:
    name: str
    network: Network
    reporter: Reporter
    set_problem: Callable[[str], None]
    claim: choice.Claim = field(default_factory=choice.Claim)
    _waiting: list[_Pulled] = field(default_factory=list)  # for the outlet's clock to be known
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def run(self) -> None:
        while True:
            try:
                self._listen(Inlet(self.network, self._choose()))
            except ArfdError as error:
                if self.network.has_searched:
                    is_lost = isinstance(error, choice.Lost)
                    self.set_problem(str(choice.no_markers(self.name) if is_lost else error))
            time.sleep(_WAIT_S)

    def _choose(self) -> choice.Stream:
        return choice.choose_markers(self.name, self.network.streams(), self.claim)

    def _listen(self, inlet: Inlet) -> None:
        unread = Unread(opened_s := steady_ns() / 1e9)
        is_chosen, checked_s = False, 0.0
        try:
            while True:
                if not is_chosen and self.network.has_searched:  # so that a twin has answered too
                    self._adopt(inlet.stream)
                    is_chosen = True
                to_steady_s = inlet.to_steady_s()
                values, stamps = inlet.pull(_MOST_AT_ONCE, _WAIT_S)
                unread.note_pull(pulled_s := steady_ns() / 1e9)
                texts = map(marker_text, values)
                with self._lock:
                    self._waiting += [
                        _Pulled(*e, pulled_s) for e in zip(texts, stamps, strict=True)
                    ]
                if is_chosen and (to_steady_s is not None or pulled_s - opened_s > CORRECTION_S):
                    self.store(to_steady_s)
                if is_chosen and pulled_s - checked_s > _CHECK_S:
                    checked_s = pulled_s
                    self._check_streams(inlet.stream, is_idle=not len(stamps))
        except choice.Lost:
            self.store(None)
            if (unread_s := unread.seconds(steady_ns() / 1e9)) > _HELD_UP_S:
                self.reporter.note(
                    f"markers of {shown(self.name)} from the last {unread_s:.1f} s may be missing, "
                    "because their stream ended while arfd was held up."
                )
            raise
        finally:
            with self._lock:
                self._waiting.clear()  # they may be a twin's

    def _adopt(self, stream: choice.Stream) -> None:
        if self._choose() != stream:
            raise choice.Lost(stream)
        self.claim.identity = stream.identity
        source = choice.sources([stream])
        self.reporter.note(f"it stores the markers of {shown(self.name)} from here on: {source}.")

    def _check_streams(self, ours: choice.Stream, is_idle: bool) -> None:
        found = choice.named_markers(self.name, self.network.streams())
        if is_idle and ours not in found:  # as when a cable is pulled
            raise choice.Lost(ours)
        self.claim.note_twins(twins := [each for each in found if each != ours])
        self.set_problem(
            f"another stream is now named {shown(self.name)} too. Only the first one's markers "
            "are stored. Give its source_id in `markers` instead." * bool(twins)
        )

    def store(self, to_steady_s: float | None) -> None:
        with self._lock:
            for text, stamp_s, arrived_s in self._waiting:
                at_s = stamp_s + (to_steady_s or 0)
                which = f"the marker {shown(text)} of {shown(self.name)}"
                if to_steady_s is None or not -_PAST_S < at_s - arrived_s < _FUTURE_S:
                    at_s = arrived_s
                    self.reporter.note(
                        f"{which} has no usable timestamp, so its arrival time is used instead."
                    )
                if len(text) > MOST_CHARACTERS:
                    self.reporter.note(f"{which} is cut to {MOST_CHARACTERS:,} characters.")
                self.reporter.mark(Marker(round(at_s * 1e9), text[:MOST_CHARACTERS]))
            self._waiting.clear()
