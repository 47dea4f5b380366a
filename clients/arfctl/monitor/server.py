"""The monitor's HTTP side: the page's files, status, a stream of updates, and orders."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import closing
from typing import Annotated, Any, Literal

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from arfctl.client import Client
from arfctl.errors import Error
from arfctl.monitor.hosting import MONITOR_PAGE, PageServer, json_response
from arfctl.monitor.updates import PageUpdates


class _PageOrder(msgspec.Struct):
    rig: str
    op: Literal["start", "stop", "split", "mark", "tune"]
    fields: dict[Literal["recorder", "name", "detector", "settings"], Any]


class _View(msgspec.Struct):
    rig: str
    channel: str
    detector: str = ""
    span: Annotated[float, msgspec.Meta(ge=0.1, le=60)] = 5.0


def _failure(error: Error) -> dict[str, Any]:
    return {"ok": False, "error": {"code": error.code, "message": str(error)}}


def _bad_request(_: Request, error: Exception) -> Response:
    return json_response(_failure(Error(str(error), "bad_request")), 400)


def _ask(client: Client, op: str, fields: Mapping[Any, Any]) -> dict[str, Any]:
    try:
        return client.request(op, **fields)
    except Error as error:
        return _failure(error)


class _Api:
    def __init__(self, clients: dict[str, Client], is_ending: Callable[[], bool]) -> None:
        self._clients, self._is_ending = clients, is_ending

    def _client(self, label: str) -> Client:
        if label not in self._clients:
            raise Error(f'This monitor has no rig "{label}". Reload the page.')
        return self._clients[label]

    async def status(self, _: Request) -> Response:
        asked = (run_in_threadpool(_ask, each, "status", {}) for each in self._clients.values())
        return json_response(list(zip(self._clients, await asyncio.gather(*asked), strict=True)))

    async def order(self, request: Request) -> Response:
        order = msgspec.json.decode(await request.body(), type=_PageOrder)
        return json_response(
            await run_in_threadpool(_ask, self._client(order.rig), order.op, order.fields)
        )

    async def stream(self, request: Request) -> Response:
        view = msgspec.convert(dict(request.query_params), _View, strict=False)
        updates = self._updates(self._client(view.rig), view)
        return StreamingResponse(updates, media_type="text/event-stream")

    async def _updates(self, client: Client, view: _View) -> AsyncIterator[bytes]:
        """When this ends, the browser connects again."""

        def event(body: object) -> bytes:
            return b"retry: 1000\ndata: " + msgspec.json.encode(body) + b"\n\n"

        try:
            updates = await run_in_threadpool(
                PageUpdates, client, view.channel, view.detector, view.span
            )
            with closing(updates):
                while not self._is_ending():
                    yield event(await run_in_threadpool(updates.gather))
        except Error as error:
            yield event(_failure(error))


def serve(clients: dict[str, Client], port: int) -> None:
    api = _Api(clients, lambda: server.is_ending)
    routes = [
        Route("/api/status", api.status),
        Route("/api/stream", api.stream),
        Route("/api/order", api.order, methods=["POST"]),
        Mount("/", StaticFiles(directory=MONITOR_PAGE, html=True)),
    ]
    handlers = dict.fromkeys((Error, msgspec.MsgspecError, UnicodeError), _bad_request)
    server: PageServer = PageServer(routes, handlers)
    server.run("The monitor", port)
