"""The publish socket. Nothing is encoded for a topic that has no subscriber."""

from collections import Counter
from typing import Any

import msgspec
import zmq

from arfd.config.rig import DetectorPart, Rig
from arfd.detectors.events import Found
from arfd.detectors.kinds import KINDS
from arfd.errors import ArfdError
from arfd.live.memory.ring import Ring
from arfd.live.sockets import Binder, Socket

PREVIEW = "preview."  # a topic prefix: the same data, but without a wake-up at each block

_LEAST_QUEUED, _QUEUED_PER_TOPIC = 5000, 4  # messages for one subscriber
_OTHER_TOPICS = 200
_POLLIN, _MORE = int(zmq.POLLIN), int(zmq.SNDMORE)  # plain integers are much faster than flags
_encode = msgspec.json.Encoder().encode


class Publisher:
    """Sends messages to subscribers. It never blocks, so a slow subscriber loses messages."""

    def __init__(self, rig: Rig) -> None:
        self._address = rig.control.publish
        self._binder = Binder(rig.control)
        self.follow(rig)
        self.socket: Socket | None = None
        self.problem = ""
        self._prefixes: set[bytes] = set()
        self._wanted: dict[str, bool] = {}
        self._sent: Counter[str] = Counter()

    def follow(self, rig: Rig) -> None:
        watched = sum(len(detector.channels) for detector in rig.detectors.values())
        self._topics = len(rig.channels) + watched + _OTHER_TOPICS

    def bind(self) -> None:
        """Bind the socket, or set `problem` if that fails.

        Detection continues without the socket, and this can be called again.
        """
        # A pulse on every channel at once must fit.
        queued = max(_LEAST_QUEUED, _QUEUED_PER_TOPIC * self._topics)
        options = {zmq.SNDHWM.value: queued, zmq.MAXMSGSIZE.value: 1024}
        try:
            self.socket = self._binder.bind(zmq.XPUB, self._address, options)
            self.problem = ""
        except ArfdError as error:
            self.problem = str(error)

    def read_subscriptions(self) -> int:
        """Apply the waiting subscriptions and cancellations, and return their number.

        One call reads as many as a subscriber can need, because a subscriber takes its first
        heartbeat to mean that all of its subscriptions are active. It reads no more than that, so a
        flood of them cannot keep this process from reading the rings.
        """
        changes = 0
        for _ in range(self._topics):
            if self.socket is None or not int(self.socket.get(zmq.EVENTS)) & _POLLIN:
                break
            message = self.socket.recv()
            if message[:1] == b"\1":
                self._prefixes.add(message[1:])
            elif message[:1] == b"\0":
                self._prefixes.discard(message[1:])
            self._wanted, changes = {}, changes + 1
        return changes

    def wants(self, topic: str) -> bool:
        if topic not in self._wanted:
            name = topic.encode()
            # A subscriber to everything must not get samples and events twice.
            shortest = len("preview") if topic.startswith(PREVIEW) else 0
            lengths = range(shortest, len(name) + 1)
            self._wanted[topic] = any(name[:n] in self._prefixes for n in lengths)
        return self._wanted[topic]

    def send(self, topic: str, body: dict[str, Any], samples: bytes | None = None) -> None:
        if self.socket is not None and self.wants(topic):
            self.socket.send(topic.encode(), _MORE)
            self.socket.send(_encode(body), 0 if samples is None else _MORE)
            if samples is not None:
                self.socket.send(samples)

    def events(
        self, part: DetectorPart, ring: Ring, found: Found, announced: list[int], onsets: list[int]
    ) -> None:
        """Publish a detector's new events and onsets.

        An interval is published twice: at its onset, with no `stop`, and when it has ended.
        """
        if not self._prefixes:
            return
        is_spike = KINDS[part.detector.kind].finds == "spikes"
        is_named = "name" in (found.dtype.names or ())
        for channel, start, stop, cut, *rest in found.tolist():
            if is_spike:
                self._event(part, ring, channel, "spike", start)
                continue
            if start != announced[channel]:
                self._event(part, ring, channel, "onset", start)
            name = rest[0] if is_named else None
            self._event(part, ring, channel, "interval", start, stop, bool(cut), name)
        if onsets != announced:
            for channel, start in enumerate(onsets):
                if start >= 0 and start != announced[channel]:
                    self._event(part, ring, channel, "onset", start)

    def early(self, part: DetectorPart, ring: Ring, calls: Found) -> None:
        for channel, frame, name in calls[["channel", "frame", "name"]].tolist():
            self._event(part, ring, channel, "early", frame, label=name)

    def _event(
        self,
        part: DetectorPart,
        ring: Ring,
        channel: int,
        kind: str,
        start: int,
        stop: int | None = None,
        cut: bool = False,
        label: bytes | None = None,
    ) -> None:
        detector, name = part.detector.name, part.channels[channel].name
        if not name or start < part.first_frame:
            return
        own = f"event.{detector}.{name}"
        for topic in filter(self.wants, (own, PREVIEW + own)):
            self._sent[topic] += 1
            body = {
                "sequence": self._sent[topic],
                "kind": kind,
                "detector": detector,
                "channel": name,
                "start": start,
                "stop": stop,
                "cut": cut,
                "time": ring.utc_at(start) / 1e9,
                "rate": part.device.rate,
            }
            if label is not None:
                body["name"] = label.decode()
            self.send(topic, body)

    def close(self) -> None:
        self._binder.close()
