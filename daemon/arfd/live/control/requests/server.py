"""The request sockets. No client can make the supervisor wait."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress

import zmq

from arfd import protocol
from arfd.config.rig import ControlConfig
from arfd.live.control.requests.refusal import Refusal
from arfd.live.sockets import Binder, Socket
from arfd.support.logs import log

Answer = Callable[[bytes], bytes | Future[bytes]]

# A little over the limit gets an error. Far over it, ZeroMQ drops the connection unread.
_OPTIONS = {zmq.MAXMSGSIZE.value: 64 * protocol.MAX_REQUEST_BYTES, zmq.RCVHWM.value: 16}
_TURN_REQUESTS = 100


class Server:
    def __init__(self, control: ControlConfig) -> None:
        self._control = control
        self._binder = Binder(control)
        self._answers: dict[Socket, Answer] = {}
        self._open: list[Socket] = []

    def bind(self, answer: Answer, answer_open_ephys: Answer) -> None:
        control = self._control
        self._answers[self._binder.bind(zmq.ROUTER, control.endpoint, _OPTIONS)] = answer
        if control.open_ephys:
            socket = self._binder.bind(zmq.ROUTER, control.open_ephys, _OPTIONS, encrypt=False)
            self._answers[socket] = answer_open_ephys

    def open(self) -> None:
        """Until now, requests have waited in the sockets."""
        self._open = list(self._answers)

    def serve(self, timeout_s: float, descriptors: Sequence[int]) -> None:
        """Answer what arrives. One of the descriptors cuts the wait short, once it is readable."""
        poller = zmq.Poller()
        for each in (*self._open, *descriptors):
            poller.register(each, zmq.POLLIN)
        for ready, _ in poller.poll(round(max(timeout_s, 0) * 1000) + 1):
            if isinstance(ready, int):
                continue
            with suppress(zmq.Again):
                for _ in range(_TURN_REQUESTS):
                    self._reply(ready, ready.recv_multipart(zmq.NOBLOCK))

    def _reply(self, socket: Socket, frames: list[bytes]) -> None:
        # A REQ socket ends its envelope with an empty frame; a DEALER need not.
        split = frames.index(b"", 1) + 1 if b"" in frames[1:-1] else 1
        envelope, body = frames[:split], frames[split:]
        try:
            if len(body) == 1:
                reply = self._answers[socket](body[0])
            else:
                reply = Refusal("bad_request", "A request is one frame.").encode()
        except Exception:  # a fault in answering must not end the recording
            log.exception("A request could not be answered.")
            reply = Refusal("internal", "The daemon failed on this request. See its log.").encode()

        def send(reply: bytes) -> None:
            # A ROUTER drops the reply if its client has gone or does not read.
            socket.send_multipart([*envelope, reply], zmq.NOBLOCK)

        if isinstance(reply, bytes):
            send(reply)
        else:
            reply.add_done_callback(lambda later: send(later.result()))

    def close(self) -> None:
        self._binder.close()
