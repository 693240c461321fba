"""A web server on loopback, in a thread of its own, that answers only its own pages."""

import asyncio
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable, Coroutine
from importlib.resources import files
from typing import Any

from aiohttp import web

from mibci.core.errors import MibciError

HOST = "127.0.0.1"
ROLES = ("operator", "participant")
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}  # Windows' registry gets these wrong
_TOKEN_BYTES = 24
_LONGEST_MESSAGE_BYTES = 4096  # from a page
_CLOSE_SECONDS = 0.5  # how long closing waits for a page


def _static_files() -> dict[str, tuple[bytes, str]]:
    """Return each static file's content and type, by its name in a URL. No request ever names a path to read."""
    static = files(__package__) / "static"
    found = {entry.name: entry for entry in static.iterdir()}
    found |= {f"tasks/{entry.name}": entry for entry in (static / "tasks").iterdir()}
    served = {}
    for name, entry in found.items():
        if content_type := _TYPES.get(name.rpartition(".")[2]):
            served[name.removesuffix(".html")] = (entry.read_bytes(), content_type)
    return served


class Server:
    """Serves the static files and the pages' WebSockets, under an address with a random token.

    port: 0 for any free one.
    serve_page: is run in `loop` for each page that connects, with its role and its WebSocket.
    """

    def __init__(self, port: int, serve_page: Callable[[str, web.WebSocketResponse], Awaitable[None]]) -> None:
        try:
            self._socket = socket.create_server((HOST, port))
        except OSError as error:
            raise MibciError(
                f"session.port={port} cannot be used ({error.strerror}). Choose another, or 0 for any."
            ) from error
        self.port = self._socket.getsockname()[1]
        self._token = secrets.token_urlsafe(_TOKEN_BYTES)
        self._serve_page = serve_page
        self._hosts = [f"{name}:{self.port}".removesuffix(":80") for name in (HOST, "localhost")]
        self._files = _static_files()
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        self.call(self._start())

    def address(self, role: str) -> str:
        """Return the URL of the `operator` or the `participant` page."""
        return f"http://{HOST}:{self.port}/{self._token}/{role}"

    def call(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a coroutine in the server's thread, and wait for its end."""
        asyncio.run_coroutine_threadsafe(work, self.loop).result()

    async def _start(self) -> None:
        """Start answering on the socket."""
        self._runner = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=_CLOSE_SECONDS)
        await self._runner.setup()
        await web.SockSite(self._runner, self._socket).start()

    def _is_own(self, request: web.BaseRequest, token: str) -> bool:
        """Return whether a request has the token, and comes from one of this server's own pages.

        Host stops a foreign name that resolves to loopback, and Origin stops a foreign page.
        """
        origin = request.headers.get("Origin")
        return (
            secrets.compare_digest(token.encode(errors="replace"), self._token.encode())
            and request.headers.get("Host") in self._hosts
            and origin in (None, *(f"http://{host}" for host in self._hosts))
        )

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answer a request with a WebSocket, a static file or a refusal."""
        token, _, name = request.path.removeprefix("/").partition("/")
        if not self._is_own(request, token):
            return web.Response(status=403, text="Open the address that `mibci session` printed.")
        if name in (f"{role}/socket" for role in ROLES):
            link = web.WebSocketResponse(compress=False, max_msg_size=_LONGEST_MESSAGE_BYTES, timeout=_CLOSE_SECONDS)
            await link.prepare(request)
            await self._serve_page(name.partition("/")[0], link)
            return link
        if request.method != "GET" or name not in self._files:
            return web.Response(status=404, text="There is no such page.")
        body, content_type = self._files[name]
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=self._security_headers())

    def _security_headers(self) -> dict[str, str]:
        """Return the headers that keep a page from loading anything foreign, and from leaking its address."""
        sockets = " ".join(f"ws://{host}" for host in self._hosts)
        styles = "'self' 'unsafe-inline'"  # the report has its style inside, and inherits this policy when it is opened
        policy = f"default-src 'self'; connect-src {sockets}; img-src data:; style-src {styles}; frame-ancestors 'none'"
        return {
            "Content-Security-Policy": policy,
            "Referrer-Policy": "no-referrer",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }

    def close(self) -> None:
        """Stop the server and its thread."""
        self.call(self._runner.cleanup())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
