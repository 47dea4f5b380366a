"""The streams that a visible page can ask for: levels, pictures and sound.

Each stream has one subscription, however many pages want it. The subscription ends once no page
wants the stream.
"""

import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from arfctl.client import Client
from arfctl.errors import Error
from arfctl.monitor.audible import audible
from arfctl.monitor.board import Board, failure
from arfctl.monitor.scope import LOWEST_DB, Scope
from arfctl.monitor.watch import in_background, waiting
from arfctl.replies import Message

Update = dict[str, Any]
Hertz = Annotated[float, Meta(ge=1, le=1e7)]

_UPDATE_S, _RETRY_S = 0.08, 1.0
_UNWANTED_S = 3.0
_KEPT_UPDATES = 30


def _batches(client: Client, *topics: str) -> Iterator[list[Message]]:
    with client.messages(*topics) as subscription:
        while True:
            time.sleep(_UPDATE_S)  # wake once per update, not once per block
            yield waiting(subscription)


def _previews(client: Client, *topics: str) -> Iterator[list[Message]]:
    """Yield batches of the topics' previews, which cost the rig less than the topics do."""
    # A daemon that is too old to give `today` has no previews either.
    has_previews = any(recorder.today for recorder in client.status().recorders.values())
    prefix = "preview." if has_previews else ""
    return _batches(client, *(prefix + topic for topic in topics))


def _samples(message: Message) -> NDArray[Any]:
    return np.frombuffer(message.data, message.body["dtype"])


class _Stream(msgspec.Struct, frozen=True, tag_field="kind", tag=str.lower):
    rig: str


class Levels(_Stream, frozen=True):
    device: str

    def updates(self, client: Client) -> Iterator[Update]:
        for batch in _batches(client, f"level.{self.device}"):
            yield {"levels": [message.body for message in batch]} if batch else {}


class Sound(_Stream, frozen=True):
    channel: str

    def updates(self, client: Client) -> Iterator[Update]:
        for batch in _previews(client, f"samples.{self.channel}"):
            pieces, rate = [], 0.0
            for message in batch:
                shares = np.nan_to_num(_samples(message) / message.body["full_scale"]).clip(-1, 1)
                piece, rate = audible(message.body["frame"], shares, message.body["rate"])
                pieces.append(piece.astype("<f4").tobytes())
            yield {"rate": rate, "samples": b"".join(pieces)} if any(pieces) else {}


class _Picture(_Stream, frozen=True):
    """A stream for a scrolling picture.

    `source` identifies the run and the kind of signal. When it changes, a new picture begins.
    """

    channels: Annotated[tuple[str, ...], Meta(min_length=1, max_length=32)]
    detector: str
    band: tuple[Hertz, Hertz] | None
    span: Annotated[float, Meta(ge=0.1, le=60)]
    source: str

    def _follow(self, client: Client) -> Iterator[tuple[dict[str, Scope], list[Update]]]:
        """Yield the scope of each channel that has had samples, and the newest events."""
        topics = [f"samples.{channel}" for channel in self.channels]
        topics += [f"event.{self.detector}.{c}" for c in self.channels if self.detector]
        scopes: dict[str, Scope] = {}
        for batch in _previews(client, *topics):
            for message in (each for each in batch if each.data):
                body, name = message.body, message.body["channel"]
                if name not in scopes or scopes[name].rate != body["rate"]:
                    scopes[name] = Scope(body["rate"], body["full_scale"], self.span, self.band)
                scopes[name].calibration = body["scale"], body["units"]
                scopes[name].add(body["frame"], _samples(message))
            yield scopes, [each.body for each in batch if "kind" in each.body]


def _about(scope: Scope) -> Update:
    scale, units = scope.calibration
    return {"rate": scope.rate, "hop": scope.hop, "scale": scale, "units": units}


class Signal(_Picture, frozen=True):
    """The full picture of one channel: its waveform, envelope and spectrogram."""

    def updates(self, client: Client) -> Iterator[Update]:
        for scopes, events in self._follow(client):
            update: Update = {"events": events}
            if (scope := scopes.get(self.channels[0])) and (columns := scope.take()):
                update["columns"] = _about(scope) | {
                    "full_scale": scope.full_scale,
                    "bins": scope.bins,
                    "top_hz": scope.top_hz,
                    "lowest_db": LOWEST_DB,
                    "first": columns.first,
                    "raw": columns.raw.tolist(),
                    "filtered": columns.filtered.tolist(),
                    "envelope": columns.envelope.tolist(),
                    "spectra": columns.spectra.tobytes(),
                }
            yield update


class Stack(_Picture, frozen=True):
    """The filtered traces of several channels."""

    def updates(self, client: Client) -> Iterator[Update]:
        for scopes, events in self._follow(client):
            traces = {
                name: _about(scope)
                | {"first": found[0], "extremes": found[1].astype("<f4").tobytes()}
                for name, scope in scopes.items()
                if (found := scope.take_filtered())
            }
            marked = (each for each in events if each["kind"] in ("spike", "interval"))
            yield {
                "traces": traces,
                "events": [(each["channel"], each["start"]) for each in marked],
            }


Stream = Levels | Sound | Signal | Stack


class Streams:
    """Posts the updates of each wanted stream, with the stream itself as their key."""

    def __init__(self, board: Board) -> None:
        self._board, self._lock = board, threading.Lock()
        self._wanted_at: dict[Stream, float] = {}

    def want(self, stream: Stream, client: Client) -> None:
        """Start a stream, or keep it going for some seconds more."""
        with self._lock:
            if stream not in self._wanted_at:
                in_background(partial(self._run, stream, client))
            self._wanted_at[stream] = time.monotonic()

    def _is_wanted(self, stream: Stream) -> bool:
        with self._lock:
            return time.monotonic() - self._wanted_at[stream] < _UNWANTED_S

    def _run(self, stream: Stream, client: Client) -> None:
        try:
            while self._is_wanted(stream):
                self._post_updates(stream, client)
        finally:
            self._board.clear(stream)
            with self._lock:
                del self._wanted_at[stream]

    def _post_updates(self, stream: Stream, client: Client) -> None:
        try:
            for update in stream.updates(client):
                if not self._is_wanted(stream):
                    return
                if update:
                    self._board.post(stream, update, _KEPT_UPDATES)
        except Error as error:
            self._board.post(stream, failure(error), _KEPT_UPDATES)
            time.sleep(_RETRY_S)
