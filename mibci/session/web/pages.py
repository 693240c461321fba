"""`session.display=browser`. A page gets only the newest state, so a slow one holds up nothing."""

import asyncio
import json
import math
import time
from collections import OrderedDict, deque
from contextlib import suppress
from typing import Any

import numpy as np
from aiohttp import WSMsgType, web

from mibci.session.display import Act, Cause, Display, Frame
from mibci.session.tasks.base import TONE, View
from mibci.session.web.server import Server
from mibci.session.web.traces import TraceFilter

_SILENT_SECONDS = 3.0  # a visible page reports twice a second from its drawing loop
_UNANSWERED_VIEWS = 256


class _Page:
    def __init__(self, role: str, link: web.WebSocketResponse) -> None:
        self.role, self.link, self.news = role, link, asyncio.Event()
        self.sent: dict[str, str] = {}
        self.traces: deque[bytes] = deque(maxlen=20)
        self.visible_until = 0.0


class Pages(Display):
    """The session's thread calls the public methods, and the server's thread the others."""

    attended = True

    def __init__(self, port: int) -> None:
        self._pages: tuple[_Page, ...] = ()
        self._newest: dict[str, dict[str, str]] = {"participant": {}, "operator": {}}
        self._acts: deque[Act] = deque(maxlen=100)
        self._frames: deque[Frame] = deque()
        self._causes: OrderedDict[int, Cause] = OrderedDict()
        self._chunks: list[np.ndarray] = []
        self._views = self._cues = self._tones = 0
        self._classes: list[str] = []
        self._waking = False
        self._server = Server(port, self._talk)
        self.address = self._server.address

    @property
    def watched(self) -> bool:
        return any(page.visible_until > time.perf_counter() for page in self._pages)

    def set_up(self, participant: dict[str, Any], operator: dict[str, Any]) -> None:
        self._classes = operator.get("classes", [])
        self._filter = TraceFilter(operator["sfreq"])
        self._post("setup", participant, "participant")
        self._post("setup", {**participant, **operator, "traceRate": self._filter.rate}, "operator")

    def show(self, view: View, cause: Cause | None = None) -> None:
        self._views += 1
        if cause is not None:
            # Counted, since a page may skip a view.
            self._cues += any(text in self._classes or text.startswith("target_") for text in cause.markers)
            self._tones += TONE in cause.markers
            self._server.loop.call_soon_threadsafe(self._expect, self._views, cause)
        counts = {"id": self._views, "cues": self._cues, "tones": self._tones}
        self._post("view", {**counts, "view": view}, "participant", "operator")

    def trace(self, samples: np.ndarray) -> None:
        self._chunks.append(samples)

    def tell(self, status: dict[str, Any]) -> None:
        if self._chunks:
            traces, self._chunks = self._filter.take(np.hstack(self._chunks)).tobytes(), []
            for page in self._pages:
                page.traces.extend([traces] * (page.role == "operator"))
        self._post("status", status, "operator")

    def acts(self) -> list[Act]:
        return [self._acts.popleft() for _ in range(len(self._acts))]

    def frames(self) -> list[Frame]:
        return [self._frames.popleft() for _ in range(len(self._frames))]

    def _post(self, kind: str, content: dict[str, Any], *roles: str) -> None:
        text = json.dumps({"type": kind, **content})
        for role in roles:
            self._newest[role] = {**self._newest[role], kind: text}
        if not self._waking:
            self._waking = True
            self._server.loop.call_soon_threadsafe(self._wake)

    def _wake(self) -> None:
        self._waking = False
        for page in sorted(self._pages, key=lambda page: page.role != "participant"):
            page.news.set()

    def _expect(self, view: int, cause: Cause) -> None:
        self._causes[view] = cause
        if not self.watched:
            self._settle(view, None)
        elif len(self._causes) > _UNANSWERED_VIEWS:
            self._settle(next(iter(self._causes)), None)

    def _settle(self, drawn: int, frame: int | None) -> None:
        """A view that a newer one overtook had its effect in the same frame. None: nobody saw them."""
        while self._causes and next(iter(self._causes)) <= drawn:
            run, sample, markers, arrived = self._causes.popitem(last=False)[1]
            if self.on_drawn is not None:
                self.on_drawn(markers)
            if frame is not None:
                delay = round(1e3 * (time.perf_counter() - arrived), 1)
                self._frames.append(Frame(run, sample, " ".join(markers), frame, delay))

    async def _talk(self, role: str, link: web.WebSocketResponse) -> None:
        page = _Page(role, link)
        self._pages = (*self._pages, page)
        sender = asyncio.create_task(self._keep_sending(page))
        try:
            async for message in link:
                if message.type is WSMsgType.TEXT:
                    with suppress(ValueError, TypeError, KeyError, OverflowError):  # nothing that our pages send
                        self._hear(page, json.loads(message.data))
        finally:
            self._pages = tuple(other for other in self._pages if other is not page)
            sender.cancel()

    async def _keep_sending(self, page: _Page) -> None:
        with suppress(ConnectionError):
            while True:
                await self._send(page)
                await page.news.wait()
                page.news.clear()

    async def _send(self, page: _Page) -> None:
        for kind, text in self._newest[page.role].items():
            if page.sent.get(kind) != text:
                page.sent[kind] = text
                await page.link.send_str(text)
        while page.traces:
            await page.link.send_bytes(page.traces.popleft())

    def _hear(self, page: _Page, message: dict[str, Any]) -> None:
        now = time.perf_counter()
        if page.role == "operator":
            value = float(message["value"]) if "value" in message else None
            if value is None or math.isfinite(value):
                self._acts.append(Act(str(message["act"]), value))
        elif "visible" in message:
            page.visible_until = now + _SILENT_SECONDS if message["visible"] is True else 0.0
        else:
            self._settle(int(message["drawn"]), int(message["frame"]) if self.watched else None)

    async def _say_goodbye(self) -> None:
        async def to(page: _Page) -> None:
            with suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._send(page)
                    await page.link.close(code=4000)  # which tells the page not to reconnect

        await asyncio.gather(*map(to, self._pages))

    def close(self) -> None:
        self._server.call(self._say_goodbye())
        self._server.close()
