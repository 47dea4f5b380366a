"""The monitor's HTTP server, which serves the page's files and updates, and takes commands."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from arfctl.client import Client
from arfctl.errors import Error
from arfctl.monitor.board import Board, failure
from arfctl.monitor.hosting import MONITOR_PAGE, PageServer, json_response
from arfctl.monitor.orders import PageOrder, carry_out
from arfctl.monitor.streams import Stream, Streams
from arfctl.monitor.watch import PARTS, WatchedRigs

_NICENESS = 10


class _Poll(msgspec.Struct):
    cursor: float = 0
    streams: Annotated[list[Stream], msgspec.Meta(max_length=200)] = []


def _bad_request(_: Request, error: Exception) -> Response:
    return json_response(failure(Error(str(error), "bad_request")), 400)


def serve(named: dict[str, Client], connect: Callable[[str], Client], port: int) -> None:
    """Serve the page for the named rigs. If none is named, `connect` to each rig that is found."""
    with suppress(OSError):  # so that a recording on this computer has priority over the pictures
        os.nice(_NICENESS)
    board = Board()
    rigs, streams = WatchedRigs(named, connect, board), Streams(board)

    async def updates(request: Request) -> Response:
        poll, known = msgspec.json.decode(await request.body(), type=_Poll), rigs.by_label
        for stream in poll.streams:
            if stream.rig in known:  # otherwise an earlier monitor served the page
                streams.want(stream, known[stream.rig].client)
        parts = [(label, part) for label in known for part in PARTS]
        cursor, found = board.read([*parts, *poll.streams], poll.cursor)
        news = [(label, {p: body for p in PARTS for body in found[label, p]}) for label in known]
        wanted = [found[stream] for stream in poll.streams]
        return json_response({"cursor": cursor, "rigs": news, "streams": wanted})

    async def order(request: Request) -> Response:
        given = msgspec.json.decode(await request.body(), type=PageOrder)
        return json_response(await run_in_threadpool(carry_out, given, rigs.find(given.rig)))

    routes = [
        Route("/api/updates", updates, methods=["POST"]),
        Route("/api/order", order, methods=["POST"]),
        Mount("/", StaticFiles(directory=MONITOR_PAGE, html=True)),
    ]
    errors = Error, msgspec.MsgspecError, UnicodeError, ClientDisconnect
    PageServer(routes, dict.fromkeys(errors, _bad_request)).run("The monitor", port)
