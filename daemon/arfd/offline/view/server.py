"""The viewer's HTTP server. It opens no ARF file itself."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from arfctl.errors import Error
from arfctl.monitor.hosting import MONITOR_PAGE, PageServer, json_response
from arfd.arf.read.attrs import plain
from arfd.errors import ArfdError, UsageError
from arfd.offline.view import entry, groups, labels, listing, requests, signals
from arfd.offline.view.files import OfferedFiles
from arfd.offline.view.worker import FileWorker

_MOST_BODY_BYTES = 64 << 20  # over a million labels


def _refusal(_: Request, error: Exception) -> Response:
    return json_response({"error": plain(str(error))}, 400)


async def _body(request: Request) -> bytes:
    """Read a request's body, up to a size limit, since neither starlette nor uvicorn sets one."""
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > _MOST_BODY_BYTES:
            raise UsageError("That is too many labels for this page. Use `arfd label`.")
    return bytes(body)


def serve(paths: Sequence[Path], port: int) -> None:
    files = OfferedFiles(paths)

    def route(
        name: str, worker: FileWorker, work: Callable[..., Any], kind: type[requests.FileRequest]
    ) -> Route:
        async def answer(request: Request) -> Response:
            is_post = request.method == "POST"
            asked = requests.decode(await _body(request) if is_post else request.query_params, kind)
            reply = await run_in_threadpool(worker.call, work, files.path(asked.file), asked)
            if isinstance(reply, bytes):
                return Response(reply, media_type="audio/wav")
            return json_response(reply)

        return Route(f"/api/{name}", answer, methods=["GET" if name == "sound" else "POST"])

    # Two workers, so that a search through the list never holds up a picture.
    with closing(FileWorker()) as lister, closing(FileWorker()) as shower:
        routes = [
            Route("/api/files", lambda _: json_response(files.listing()), methods=["POST"]),
            route("names", lister, listing.list_names, requests.FileRequest),
            route("rows", lister, listing.list_rows, requests.RowsRequest),
            route("unnamed", lister, listing.count_unnamed, requests.EntriesRequest),
            route("groups", lister, groups.list_groups, requests.FileRequest),
            route("name-groups", shower, groups.name_groups, requests.NamingRequest),
            route("entry", shower, entry.describe_entry, requests.EntryRequest),
            route("save", shower, labels.save_labels, requests.SaveRequest),
            route("picture", shower, signals.picture, requests.PictureRequest),
            route("sound", shower, signals.sound, requests.SoundRequest),
            Mount("/shared", StaticFiles(directory=MONITOR_PAGE)),
            Mount("/", StaticFiles(directory=Path(__file__).parent / "page", html=True)),
        ]
        handlers = dict.fromkeys((ArfdError, ClientDisconnect), _refusal)
        try:
            PageServer(routes, handlers).run("The viewer", port)
        except Error as error:
            raise ArfdError(str(error)) from None
