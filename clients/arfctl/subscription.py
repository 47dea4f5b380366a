"""Receive what the daemon publishes."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Generic, Self, TypeVar

import msgspec
import zmq

from arfctl import address
from arfctl.errors import Error, NoAnswer
from arfctl.link import Link, milliseconds_until
from arfctl.replies import Event, Message, Samples

T = TypeVar("T")

_HEARTBEAT = "health"
_LEAST_PATIENCE_S = 5.0  # the heartbeat comes once a second
_QUEUED_MESSAGES = 20_000


class Subscription(Generic[T]):
    """A stream of events, samples or messages from a rig.

    Iterate over it, or call `get`. End it with `close`, or use it in a `with` block. Only one
    thread may use it. It continues across a restart of the daemon, after which frames count from 0
    again.
    """

    def __init__(
        self,
        link: Link,
        where: str,
        topics: Sequence[str],
        convert: Callable[[Message], T],
        timeout_s: float,
    ) -> None:
        self._where, self._convert = where, convert
        self._topics = set(topics)
        self._patience_s = max(timeout_s, _LEAST_PATIENCE_S)
        self._heard_at = time.monotonic()
        self._ready: deque[Message] = deque()
        # libzmq silently drops the subscriptions past SNDHWM, at each reconnection too.
        self._socket = link.open(zmq.SUB, where, {zmq.RCVHWM: _QUEUED_MESSAGES, zmq.SNDHWM: 0})
        # Subscriptions made after connecting travel in order, so a heartbeat confirms them all.
        for topic in (*topics, _HEARTBEAT):
            self._socket.subscribe(topic)
        deadline = self._heard_at + self._patience_s
        while self._receive(deadline) != _HEARTBEAT:
            if time.monotonic() >= deadline:
                self.close()
                raise self._silence()

    def _receive(self, deadline: float) -> str | None:
        if not self._socket.poll(milliseconds_until(deadline)):
            return None
        name, body, *data = self._socket.recv_multipart()
        self._heard_at, topic = time.monotonic(), name.decode()
        levels = accumulate(topic.split("."), "{}.{}".format)
        if not self._topics.isdisjoint(levels):  # ZeroMQ alone would take mic10 for mic1
            self._ready.append(Message(topic, msgspec.json.decode(body), *data[:1]))
        return topic

    def _silence(self) -> NoAnswer:
        return NoAnswer(f"Nothing is being published. {address.why_not_reached(self._where)}")

    def get(self, timeout: float = math.inf) -> T | None:
        """Return the next item, or None if none arrives in time.

        Args:
            timeout: The longest wait, in seconds. By default there is no limit.

        Raises:
            NoAnswer: If the rig has been silent for the client's `timeout`, or 5 s if that is
                longer. You can call `get` again to keep waiting.
            Error: If the subscription is closed.
        """
        if self._socket.closed:
            raise Error("This subscription is closed. Make a new one.")
        deadline = time.monotonic() + timeout
        while not self._ready:
            given_up_at = self._heard_at + self._patience_s
            if self._receive(min(deadline, given_up_at)) is None:
                now = time.monotonic()
                if now >= given_up_at:
                    self._heard_at = now  # so that a caller can choose to wait again
                    raise self._silence()
                if now >= deadline:
                    return None
        return self._convert(self._ready.popleft())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        if self._socket.closed or (item := self.get()) is None:
            raise StopIteration
        return item

    def close(self) -> None:
        """End the subscription. A loop over it then stops."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def as_event(message: Message) -> Event:
    return msgspec.convert(message.body, Event)


class SampleReader:
    """Turns messages into `Samples`, and notices where a channel's blocks do not follow on."""

    def __init__(self) -> None:
        import numpy

        self._array = numpy.frombuffer
        self._ends: dict[str, int] = {}

    def __call__(self, message: Message) -> Samples:
        body = message.body
        channel, frame = body["channel"], body["frame"]
        data = self._array(bytearray(message.data), body["dtype"])
        after_gap = self._ends.get(channel, frame) != frame
        self._ends[channel] = frame + len(data)
        about = {key: body[key] for key in ("time", "rate", "full_scale", "scale", "units")}
        return Samples(channel, data, frame, after_gap=after_gap, **about)
