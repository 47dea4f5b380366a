"""The request sockets. No client can make the supervisor wait."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress

import zmq

from arfd import protocol
from arfd.config.rig import ControlConfig
from arfd.live.control.requests.handler import parse
from arfd.live.control.requests.refusal import Refusal
from arfd.live.memory.clock import steady_ns
from arfd.live.sockets import Binder, Socket
from arfd.support.logs import log

Answer = Callable[[bytes], bytes | Future[bytes]]

# A little over the limit gets an error. Far over it, ZeroMQ drops the connection unread.
_OPTIONS = {
    zmq.MAXMSGSIZE.value: 64 * protocol.MAX_REQUEST_BYTES,
    zmq.RCVHWM.value: 16,
    zmq.ROUTER_MANDATORY.value: 1,
}
_TURN_REQUESTS = 100
_HELD_UP_S = 0.7  # longer than the supervisor ever waits between two polls
_WARY_S = 1.0
_QUIET_MS = 100


class Server:
    def __init__(self, control: ControlConfig) -> None:
        self._control = control
        self._binder = Binder(control)
        self._answers: dict[Socket, Answer] = {}
        self._open: list[Socket] = []
        self._looked_ns = steady_ns()  # when the sockets were last known to hold nothing old
        self._wary_until_ns = 0

    def bind(self, answer: Answer, answer_open_ephys: Answer) -> None:
        control, self._looked_ns = self._control, steady_ns()
        self._answers[self._binder.bind(zmq.ROUTER, control.endpoint, _OPTIONS)] = answer
        if control.open_ephys:
            socket = self._binder.bind(zmq.ROUTER, control.open_ephys, _OPTIONS, encrypt=False)
            self._answers[socket] = answer_open_ephys

    def open(self) -> None:
        """Start answering requests. Until this is called, they wait in the sockets."""
        self._open = list(self._answers)

    def serve(self, timeout_s: float, descriptors: Sequence[int]) -> None:
        """Answer the requests that arrive within `timeout_s`.

        The wait ends early if one of `descriptors` becomes readable.
        """
        poller = zmq.Poller()
        for each in (*self._open, *descriptors):
            poller.register(each, zmq.POLLIN)
        ready = dict(poller.poll(round(max(timeout_s, 0) * 1000) + 1))
        if self._open:
            self._note_time()
        for socket in filter(ready.__contains__, self._open):
            for _ in range(_TURN_REQUESTS):
                if (frames := _receive(socket)) is None:
                    break
                self._note_time()
                if self._looked_ns < self._wary_until_ns and self._is_play(socket, frames):
                    self._serve_late(socket, frames)
                else:
                    self._reply(socket, frames)

    def _note_time(self) -> None:
        """Notice if the daemon was held up, since the next requests may then have waited long."""
        last_ns, self._looked_ns = self._looked_ns, steady_ns()
        if self._looked_ns - last_ns > _HELD_UP_S * 1e9:
            self._wary_until_ns = self._looked_ns + round(_WARY_S * 1e9)

    def _is_play(self, socket: Socket, frames: list[bytes]) -> bool:
        with suppress(Refusal):
            return socket is self._open[0] and isinstance(parse(frames[-1])[0], protocol.Play)
        return False

    def _serve_late(self, socket: Socket, first: list[bytes]) -> None:
        """Answer a `play` that may have waited long, and the requests that follow it.

        A `play` is dropped if its client has gone. All the requests are received first, because a
        disconnection is seen only after that connection's requests.
        """
        late, deadline = [first], time.monotonic() + _HELD_UP_S / 2
        while time.monotonic() < deadline and socket.poll(_QUIET_MS):
            late += filter(None, [_receive(socket)])
        for frames in late:
            if not self._is_play(socket, frames):
                self._reply(socket, frames)
            elif _send(socket, frames[:1], zmq.SNDMORE):  # this fails if its client has gone
                self._reply(socket, frames, is_addressed=True)
            else:
                log.warning("A `play` was dropped: its client had given up waiting for the daemon.")

    def _reply(self, socket: Socket, frames: list[bytes], is_addressed: bool = False) -> None:
        # A REQ socket ends its envelope with an empty frame; a DEALER need not.
        split = frames.index(b"", 1) + 1 if b"" in frames[1:-1] else 1
        envelope, body = frames[is_addressed:split], frames[split:]
        try:
            if len(body) == 1:
                reply = self._answers[socket](body[0])
            else:
                reply = Refusal("bad_request", "A request must be one ZeroMQ frame.").encode()
        except Exception:  # a fault in answering must not end the recording
            log.exception("A request could not be answered.")
            reply = Refusal("internal", "The daemon failed on this request. See its log.").encode()
        if isinstance(reply, bytes):
            _send(socket, [*envelope, reply])
        else:
            reply.add_done_callback(lambda later: _send(socket, [*envelope, later.result()]))

    def close(self) -> None:
        self._binder.close()


def _receive(socket: Socket) -> list[bytes] | None:
    with suppress(zmq.Again):
        return socket.recv_multipart(zmq.NOBLOCK)
    return None


def _send(socket: Socket, frames: list[bytes], flags: int = 0) -> bool:
    """Send frames without waiting. Return False if the client has gone or is not reading."""
    with suppress(zmq.ZMQError):
        socket.send_multipart(frames, zmq.NOBLOCK | flags)
        return True
    return False
