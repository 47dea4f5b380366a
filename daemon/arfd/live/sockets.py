"""Bind ZeroMQ sockets so that only authorised clients can reach them."""

import os
from pathlib import Path
from typing import Any

import zmq
import zmq.auth

from arfd.config.rig import ControlConfig
from arfd.errors import ArfdError

Socket = zmq.Socket[bytes]


class _Keyring:
    def __init__(self, keys: list[str]) -> None:
        self._keys = {key.encode() for key in keys}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


def ipc_path(address: str) -> Path | None:
    return Path(address.removeprefix("ipc://")) if address.startswith("ipc://") else None


class Binder:
    """Binds and closes a process's sockets.

    A local socket is protected by its file's mode. A TCP socket is protected by CURVE, if keys are
    configured.
    """

    def __init__(self, control: ControlConfig) -> None:
        self._control = control
        self.context: zmq.Context[Socket] = zmq.Context()
        self._authenticator: Any = None
        self._sockets: list[Socket] = []

    def bind(
        self, kind: int, address: str, options: dict[int, int], encrypt: bool = True
    ) -> Socket:
        socket = self.context.socket(kind)
        for option, value in {zmq.LINGER: 200, zmq.IPV6: "[" in address, **options}.items():
            socket.set(option, value)
        path = ipc_path(address)
        try:
            if path and path.exists() and not path.is_socket():  # ZeroMQ would delete it
                raise ArfdError(f"{path} exists and is not a socket. Choose another address.")
            if not path and encrypt and self._control.secret_key:
                self._require_keys(socket, self._control.secret_key)
            umask = os.umask(0o117)
            try:
                socket.bind(address)
            finally:
                os.umask(umask)
        except (zmq.ZMQError, OSError) as error:
            socket.close(0)
            reason = os.strerror(error.errno or 0)
            raise ArfdError(f"Cannot listen on {address}: {reason}. Choose another.") from None
        self._sockets.append(socket)
        return socket

    def _require_keys(self, socket: Socket, secret_key: str) -> None:
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.configure_curve_callback(
                "*", _Keyring(self._control.authorized_keys)
            )
            self._authenticator.start()
        socket.curve_secretkey = zmq.auth.load_certificate(secret_key)[1] or b""
        socket.curve_server = True

    def close(self) -> None:
        for socket in self._sockets:
            socket.close()
        if self._authenticator:
            self._authenticator.stop()
        self.context.destroy()
