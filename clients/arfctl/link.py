"""Send a request until it is answered, so that it takes effect exactly once.

Every copy of a request has the same ID, so the daemon obeys only the first that it sees, also after
a restart. A socket never queues for a daemon that is down, so a request that the client has given
up cannot take effect when the daemon comes back.
"""

import json
import os
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import msgspec
import zmq

from arfctl import address
from arfctl.errors import Error, NoAnswer, Refused
from arfctl.keys import Keys
from arfd.protocol import MAX_REQUEST_BYTES, REPLY_MEMORY_S

Socket = zmq.Socket[bytes]

_RESEND_S = 0.5
_PAUSE_S = 0.05
_QUESTIONS = ("status", "history")  # which have no effect
_PASSING = ("busy", "stopping")
_OPTIONS: dict[int, int] = {
    zmq.LINGER: 0,
    zmq.RECONNECT_IVL: 50,
    zmq.TCP_KEEPALIVE: 1,  # so that a subscriber notices a computer that lost its power
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
}


class _Context(zmq.Context[Socket]):
    """The ZeroMQ context that all clients of a process share. It is never terminated.

    It is separate from the caller's own context. If each client had one, the garbage collector
    would hang while it waited for that context's sockets.
    """

    _instance = None


class _ReplyHead(msgspec.Struct):
    class Why(msgspec.Struct):
        code: str
        message: str

    ok: bool
    error: Why | None = None


def milliseconds_until(deadline: float) -> int:
    """Return the milliseconds until a deadline, rounded up and limited to what `poll` accepts."""
    return int(min(max(deadline - time.monotonic(), 0), 3600) * 1000 + 0.999)


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):  # numpy's numbers and arrays
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a {type(value).__name__} is neither text nor a number")


def _encode(request: Mapping[str, Any]) -> bytes:
    try:  # msgspec would turn NaN into null, which means "now" or "delete"
        data = json.dumps(request, allow_nan=False, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise Error(f'Cannot send "{request["op"]}": {error}.') from None
    if len(data) > MAX_REQUEST_BYTES:
        raise Error(
            f"A request can have at most {MAX_REQUEST_BYTES} bytes. Shorten it.", "too_large"
        )
    return data


class Link:
    """A connection to one daemon. Each thread gets its own socket, so none waits for another."""

    def __init__(self, rig: str | None, endpoint: str | None, keys: Keys | None) -> None:
        self._rig, self._keys = rig, keys
        self.endpoint = endpoint
        self._is_closed = False
        self._sockets: WeakSet[Socket] = WeakSet()
        self._idle: deque[Socket] = deque()

    def open(self, kind: int, where: str, options: Mapping[int, int]) -> Socket:
        if self._is_closed:
            raise Error("This client is closed. Make a new one.")
        socket = _Context.instance().socket(kind)
        self._sockets.add(socket)
        for option, value in {**_OPTIONS, zmq.IPV6: "[" in where, **options}.items():
            socket.set(option, value)
        try:
            if self._keys and not address.path_of(where):
                socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
            socket.connect(where)
        except zmq.ZMQError as error:
            socket.close()
            raise Error(f"Cannot connect to {where}: {error.strerror}.") from None
        return socket

    def _find(self, deadline: float) -> str:
        """Wait for the rig to appear, and return its endpoint.

        The endpoint is then kept, so that a rig which starts later never gets this one's requests.
        """
        while self.endpoint is None:
            self.endpoint = address.find(self._rig)
            if self.endpoint is None:
                if time.monotonic() >= deadline:
                    raise NoAnswer(address.why_not_found(self._rig))
                time.sleep(_PAUSE_S)
        return self.endpoint

    def ask(self, op: str, fields: Mapping[str, Any], timeout_s: float) -> dict[str, Any]:
        token = uuid4()
        data = _encode({"op": op, "id": str(token), **fields})
        deadline = time.monotonic() + timeout_s
        endpoint = self._find(deadline)
        try:
            socket = self._idle.pop()
        except IndexError:
            socket = self.open(zmq.DEALER, endpoint, {zmq.IMMEDIATE: 1})
        try:
            reply = self._exchange(socket, [token.bytes, b"", data], deadline, op not in _QUESTIONS)
        except BaseException:
            socket.close()  # with whatever it has not sent yet
            raise
        self._idle.append(socket)
        return reply

    def _exchange(
        self, socket: Socket, frames: list[bytes], deadline: float, has_effect: bool
    ) -> dict[str, Any]:
        unanswered, refusal = 0, None
        while socket.poll(milliseconds_until(deadline), zmq.POLLOUT) or time.monotonic() < deadline:
            with suppress(zmq.Again):
                socket.send_multipart(frames, zmq.NOBLOCK)
                if not unanswered:  # a copy must arrive while the daemon still knows the ID
                    deadline = min(deadline, time.monotonic() + REPLY_MEMORY_S / 2)
                unanswered += 1
            resend_at = min(time.monotonic() + _RESEND_S, deadline)
            while socket.poll(milliseconds_until(resend_at)):
                *envelope, data = socket.recv_multipart()
                if envelope != frames[:2]:  # the answer to a copy of an earlier request
                    continue
                unanswered -= 1
                try:
                    return self._decode(data)
                except Refused as error:
                    if error.code not in _PASSING:
                        raise
                    refusal = error
            if time.monotonic() >= deadline:
                break
        if unanswered:
            doubt = " The request may or may not have taken effect." * has_effect
            raise NoAnswer(f"The daemon at {self.endpoint} did not answer. See its log.{doubt}")
        raise refusal or NoAnswer(address.why_not_reached(self.endpoint or ""))

    def _decode(self, data: bytes) -> dict[str, Any]:
        try:
            reply: dict[str, Any] = msgspec.json.decode(data)
            verdict = msgspec.convert(reply, _ReplyHead)
        except msgspec.MsgspecError:
            message = f"{self.endpoint} is not arfd's control socket. Check the address."
            raise Error(message, "bad_reply") from None
        if verdict.error:
            raise Refused(verdict.error.message, verdict.error.code)
        return reply

    def close(self) -> None:
        self._is_closed = True
        for socket in list(self._sockets):
            socket.close()
        self._idle.clear()
