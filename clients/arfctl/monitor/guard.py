"""Block access to a page by other users of this computer, and by other sites in the browser.

The token is the first part of the path. A cookie would be sent to every port of this computer, and
so to other users' servers.
"""

import os
import re
import secrets

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from arfctl.monitor.owner import connection_owner

# Any port is allowed, so that an SSH tunnel works. A site that points its own name at this computer
# sends that name as the host, and so does not match.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_TOKEN = re.compile(r"[0-9a-f]{32}")
_HEADERS = {
    "content-security-policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
    "referrer-policy": "same-origin",
}
_OTHER_USER = "Another user started this page. Open the full address that the command printed."


def _objection(method: str, path: str, headers: Headers) -> str:
    host = headers.get("host", "")
    if not _LOOPBACK.fullmatch(host):
        return "Open this page as 127.0.0.1 or localhost."
    origin = headers.get("origin")
    if origin != f"http://{host}" and (origin is not None or method not in ("GET", "HEAD")):
        return "Only this server's own page may make this request."
    # A link from elsewhere may open the page, but no more than that.
    if path != "/" and headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return "Only this server's own page may make this request."
    return ""


async def _is_own_user(scope: Scope) -> bool:
    if not (client := scope.get("client")):
        return False
    return await run_in_threadpool(connection_owner, client, scope["server"]) == os.geteuid()


def guarded(app: ASGIApp, token: str) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        first, slash, rest = scope["path"][1:].partition("/")
        has_token = secrets.compare_digest(first.encode(errors="replace"), token.encode())
        # The token of an earlier run is ignored, so that the user's open tab keeps working.
        if is_prefixed := bool(_TOKEN.fullmatch(first)):
            scope = {**scope, "path": f"/{rest}"}
        respond = app
        if objection := _objection(scope["method"], scope["path"], Headers(scope=scope)):
            respond = PlainTextResponse(objection, 403)
        elif not (has_token or await _is_own_user(scope)):
            respond = PlainTextResponse(_OTHER_USER, 403)
        elif is_prefixed and not slash:
            respond = RedirectResponse(f"/{first}/")
        await respond(scope, receive, send_with_headers)

    return guard
