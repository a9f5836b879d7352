"""Lets in only the browser that has the printed address."""

import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BYTES = 1 << 20  # of a request

# Any port, since an SSH tunnel may have another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """The token is a part of the path. A cookie would also go to loopback's other ports."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self.token = app, secrets.token_urlsafe(24)
        # For a browser's command line, which other users can read. It works once.
        self.ticket: str | None = secrets.token_urlsafe(24)

    def _refusal(self, scope: Scope) -> Response | None:
        headers, first = Headers(scope=scope), scope["path"][1:].partition("/")[0].encode()
        host, size = headers.get("host", ""), headers.get("content-length", "")
        if not _LOOPBACK.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("This server answers only its own page, on 127.0.0.1.", 403)
        if self.ticket and secrets.compare_digest(first, self.ticket.encode()):
            self.ticket = None
            return RedirectResponse(f"/{self.token}/")
        if not secrets.compare_digest(first, self.token.encode()):
            return PlainTextResponse("Open the whole address that `geosemi label` printed.", 403)
        if scope["path"] == f"/{self.token}":
            return RedirectResponse(f"/{self.token}/")
        if "transfer-encoding" in headers or int(size or 0) > MOST_BYTES:
            return PlainTextResponse(f"A request may have {MOST_BYTES:,} bytes at most.", 413)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        inner = {**scope, "root_path": f"/{self.token}"}
        await (self._refusal(scope) or self._app)(inner, receive, with_headers)
