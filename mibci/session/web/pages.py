"""`session.display=browser`: the participant's and the operator's pages, each connected by a WebSocket.

There are four types of message: `setup`, `view`, `status` and `report`. Only the newest of each is kept, and a page is
sent those that it lacks. So a slow page holds up nothing, and a reloaded page is at once up to date. The participant's
page reports each view that it has drawn, which gives the rows of frames.csv.
"""

import asyncio
import json
import math
import time
from collections import OrderedDict, deque
from collections.abc import Mapping
from contextlib import suppress
from typing import TypedDict

import numpy as np
from aiohttp import WSMsgType, web

from mibci.data.sources.session_trials import TARGET_PREFIX
from mibci.session.display import Act, Cause, Display, Frame
from mibci.session.messages import OperatorSetup, ParticipantSetup, Status
from mibci.session.tasks.base import TONE
from mibci.session.web.server import Server
from mibci.session.web.traces import TraceFilter
from mibci.sources.view import View

_SILENT_SECONDS = 3.0  # without a report, after which a page counts as hidden; a visible one reports twice a second
_UNANSWERED_VIEWS = 256  # the most views that wait for the page's word that it has drawn them
_QUEUED_TRACES = 20  # the most pieces of the traces that wait for a slow page
_QUEUED_ACTS = 100  # the most acts that wait for the session
_GOODBYE = 4000  # the WebSocket close code that tells a page not to reconnect; link.js has it too
_GOODBYE_SECONDS = 1  # how long a page may take to get its last messages


class _Incoming(TypedDict, total=False):
    """A message from a page. It comes from outside, so each value is converted before it is used."""

    act: str  # from the operator, with `value` for the threshold
    value: float
    visible: bool  # from the participant's page, twice a second
    drawn: int  # from the participant's page: a view's number, with the `frame` that showed it
    frame: int


class _Page:
    """One open page. `role` is `operator` or `participant`."""

    def __init__(self, role: str, link: web.WebSocketResponse) -> None:
        self.role = role
        self.link = link
        self.outdated = asyncio.Event()  # is set when there may be something new to send
        self.sent: dict[str, str] = {}  # the last message of each type
        self.traces: deque[bytes] = deque(maxlen=_QUEUED_TRACES)
        self.visible_until = 0.0  # on `time.perf_counter`


class Pages(Display):
    """The display in a browser. `address(role)` gives a page's URL.

    The session's thread calls the public methods and `_post`. The server's thread runs the others.

    port: the server's, or 0 for any free one.
    """

    attended = True

    def __init__(self, port: int) -> None:
        self._pages: tuple[_Page, ...] = ()
        self._newest: dict[str, dict[str, str]] = {"participant": {}, "operator": {}}  # JSON, by role and type
        self._acts: deque[Act] = deque(maxlen=_QUEUED_ACTS)
        self._frames: deque[Frame] = deque()
        self._undrawn: OrderedDict[int, Cause] = OrderedDict()  # by the view's number
        self._chunks: list[np.ndarray] = []  # of the traces, since the last status
        self._n_views = 0
        self._n_cues = 0
        self._n_tones = 0
        self._classes: tuple[str, ...] = ()
        self._wake_pending = False
        self._server = Server(port, self._serve_page)
        self.address = self._server.address

    @property
    def watched(self) -> bool:
        """Return whether a participant's page has lately reported that it is visible."""
        return any(page.visible_until > time.perf_counter() for page in self._pages)

    def set_up(self, participant: ParticipantSetup, operator: OperatorSetup) -> None:
        """Give each page what it needs once."""
        self._classes = operator.get("classes", ())
        self._filter = TraceFilter(operator["sfreq"])
        self._post("setup", participant, "participant")
        self._post("setup", {**participant, **operator, "traceRate": self._filter.rate}, "operator")

    def show(self, view: View, cause: Cause | None = None) -> None:
        """Send a numbered view to both pages."""
        self._n_views += 1
        if cause is not None:
            # A page may skip a view, so it flashes and sounds when these counts rise.
            if any(text in self._classes or text.startswith(TARGET_PREFIX) for text in cause.markers):
                self._n_cues += 1
            if TONE in cause.markers:
                self._n_tones += 1
            self._server.loop.call_soon_threadsafe(self._await_drawing, self._n_views, cause)
        counts = {"id": self._n_views, "cues": self._n_cues, "tones": self._n_tones}
        self._post("view", {**counts, "view": view}, "participant", "operator")

    def show_report(self, html: str) -> None:
        """Send the report itself, since a page may not link to a file, and the server ends with the session."""
        self._post("report", {"html": html}, "operator")

    def trace(self, samples: np.ndarray) -> None:
        """Keep samples (electrodes, n), in volts, to be sent with the next status."""
        self._chunks.append(samples)

    def show_status(self, status: Status) -> None:
        """Send the operator's page a status, and the traces since the last one."""
        if self._chunks:
            traces = self._filter.take(np.hstack(self._chunks)).tobytes()
            self._chunks = []
            for page in self._pages:
                if page.role == "operator":
                    page.traces.append(traces)
        self._post("status", status, "operator")

    def acts(self) -> list[Act]:
        """Return what the operator has done since the last call."""
        return [self._acts.popleft() for _ in range(len(self._acts))]

    def frames(self) -> list[Frame]:
        """Return the frames that have been drawn since the last call."""
        return [self._frames.popleft() for _ in range(len(self._frames))]

    def _post(self, kind: str, content: Mapping[str, object], *roles: str) -> None:
        """Make `content` the newest message of its type for these roles, and wake the server's thread."""
        text = json.dumps({"type": kind, **content})
        for role in roles:
            self._newest[role] = {**self._newest[role], kind: text}  # a copy, as `_send` may be reading
        if not self._wake_pending:
            self._wake_pending = True
            self._server.loop.call_soon_threadsafe(self._wake)

    def _wake(self) -> None:
        """Wake each page's sender, the participant's first."""
        self._wake_pending = False
        for page in sorted(self._pages, key=lambda page: page.role != "participant"):
            page.outdated.set()

    def _await_drawing(self, view: int, cause: Cause) -> None:
        """Keep the cause of the view with this number until the page has drawn it. Do not wait for a hidden page."""
        self._undrawn[view] = cause
        if not self.watched:
            self._mark_drawn(view, None)
        elif len(self._undrawn) > _UNANSWERED_VIEWS:
            self._mark_drawn(next(iter(self._undrawn)), None)

    def _mark_drawn(self, drawn: int, frame: int | None) -> None:
        """Publish the markers of all views up to number `drawn`, and log their frame.

        A view that a newer one overtook had its effect in the same frame.

        frame: the page's count, or None if nobody saw these views.
        """
        while self._undrawn and next(iter(self._undrawn)) <= drawn:
            _, cause = self._undrawn.popitem(last=False)
            if self.on_drawn is not None:
                self.on_drawn(cause.markers)
            if frame is not None:
                delay = round(1e3 * (time.perf_counter() - cause.arrived), 1)
                self._frames.append(Frame(cause.run, cause.sample, " ".join(cause.markers), frame, delay))

    async def _serve_page(self, role: str, link: web.WebSocketResponse) -> None:
        """Exchange messages with one page, until it disconnects."""
        page = _Page(role, link)
        self._pages = (*self._pages, page)
        sender = asyncio.create_task(self._keep_sending(page))
        try:
            async for message in link:
                if message.type is WSMsgType.TEXT:
                    with suppress(ValueError, TypeError, KeyError, OverflowError):  # a malformed message is ignored
                        self._receive(page, json.loads(message.data))
        finally:
            self._pages = tuple(other for other in self._pages if other is not page)
            sender.cancel()

    async def _keep_sending(self, page: _Page) -> None:
        """Send a page what is new each time that it is woken."""
        with suppress(ConnectionError):
            while True:
                await self._send(page)
                await page.outdated.wait()
                page.outdated.clear()

    async def _send(self, page: _Page) -> None:
        """Send a page the newest messages that it lacks, and its waiting traces."""
        for kind, text in self._newest[page.role].items():
            if page.sent.get(kind) != text:
                page.sent[kind] = text
                await page.link.send_str(text)
        while page.traces:
            await page.link.send_bytes(page.traces.popleft())

    def _receive(self, page: _Page, message: _Incoming) -> None:
        """Act on a page's message. Only the operator's page can give an act."""
        now = time.perf_counter()
        if page.role == "operator":
            value = float(message["value"]) if "value" in message else None
            if value is None or math.isfinite(value):
                self._acts.append(Act(str(message["act"]), value))
        elif "visible" in message:
            page.visible_until = now + _SILENT_SECONDS if message["visible"] is True else 0.0
        else:
            self._mark_drawn(int(message["drawn"]), int(message["frame"]) if self.watched else None)

    async def _say_goodbye(self, page: _Page) -> None:
        """Send a page its last messages, and tell it not to reconnect."""
        with suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(_GOODBYE_SECONDS):
                await self._send(page)
                await page.link.close(code=_GOODBYE)

    async def _close_pages(self) -> None:
        """Say goodbye to all pages at once."""
        await asyncio.gather(*map(self._say_goodbye, self._pages))

    def close(self) -> None:
        """Say goodbye to the pages, and stop the server."""
        self._server.call(self._close_pages())
        self._server.close()
