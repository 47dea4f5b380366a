"""Serve a page on this computer, with the access checks of `guard`. `arfd view` uses this too."""

import asyncio
import os
import secrets
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import uvicorn
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import BaseRoute

from arfctl.errors import Error
from arfctl.monitor.guard import guarded

MONITOR_PAGE = Path(__file__).parent / "page"
_GRACE_S = 2.0  # for the last replies, after Ctrl-C


def json_response(body: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body), status, media_type="application/json")


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the current requests, but do not wait for ever for a browser that has stalled."""

        def drop_connections() -> None:
            for connection in list(self.server_state.connections):
                connection.transport.abort()

        asyncio.get_running_loop().call_later(_GRACE_S, drop_connections)
        await super().shutdown(sockets)


class PageServer:
    def __init__(self, routes: Sequence[BaseRoute], handlers: Mapping[Any, Any]) -> None:
        self._token = secrets.token_hex(16)
        app = guarded(Starlette(routes=routes, exception_handlers=handlers), self._token)
        self._server = _Server(
            uvicorn.Config(app, lifespan="off", ws="none", log_level="error", proxy_headers=False)
        )

    def run(self, title: str, port: int) -> None:
        """Serve the page until a signal arrives. Print its address once it accepts connections."""
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            message = f"Cannot use port {port}: {reason}. Give another --port."
            raise Error(message, "failed") from None
        with listener:
            # asyncio does not set this on such a socket, and each reply would then wait 40 ms.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            plain = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            print(
                f"{title} is at {plain}{self._token}/ until Ctrl-C.\n"
                "That address works for anyone on this computer who knows it. "
                f"From your own account, {plain} works too.",
                flush=True,
            )
            self._server.run([listener])
