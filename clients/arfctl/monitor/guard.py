"""Keeping other web sites in the same browser away from the rigs."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# With any port, so that an SSH tunnel works. A site that points its own name at us has another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "content-security-policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}


def _objection(method: str, path: str, headers: Headers) -> str:
    host = headers.get("host", "")
    if not _LOOPBACK.fullmatch(host):
        return "Open this page as 127.0.0.1 or localhost."
    origin = headers.get("origin")
    if origin != f"http://{host}" and (origin is not None or method not in ("GET", "HEAD")):
        return "Only the monitor's own page may ask this."
    # A link from elsewhere may open the page, but no more than that.
    if path != "/" and headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return "Only the monitor's own page may ask this."
    return ""


def guarded(app: ASGIApp) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        objection = _objection(scope["method"], scope["path"], Headers(scope=scope))
        respond = PlainTextResponse(objection, 403) if objection else app
        await respond(scope, receive, send_with_headers)

    return guard
