"""The WebSocket stream: a JSON message of parameters, then one phase frame for each frame of samples.

A frame is read only when the last one's reply has left, so a slow reader slows the sender down.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from starlette.types import Message
from starlette.websockets import WebSocket, WebSocketDisconnect

from harmophase.interruption import Abandoned
from harmophase.problems import HarmophaseError
from harmophase_service.encoding.text import to_json
from harmophase_service.refusals import Refusal, problem_document
from harmophase_service.schemas.base import merge_pairs
from harmophase_service.schemas.signal import StreamParameters
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Place
from harmophase_service.web.json_body import read_json
from harmophase_service.web.observability import Metrics
from harmophase_service.web.stream_session import StreamSession

_CLOSE_CODES = {413: 1009, 503: 1013}
_POLICY_VIOLATION = 1008
_READ_AHEAD_BYTES, _READ_AHEAD_FRAMES = 2**20, 256
"""Enough to find a departure behind the frames of any small request."""


class _Inbox:
    """A socket's frames. During long work it reads a little ahead, which is how a departure shows."""

    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket
        self._ahead: deque[Message] = deque()

    async def receive(self, patience: float) -> bytes | str:
        try:
            async with asyncio.timeout(patience):
                message = self._ahead.popleft() if self._ahead else await self._socket.receive()
        except TimeoutError:
            detail = (
                f"Nothing arrived for {patience:g} s. Send empty binary frames to keep an idle stream open."
            )
            raise Refusal(408, "stream_idle", detail) from None
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect(message.get("code", 1000))
        frame: bytes | str = message["text"] if message.get("bytes") is None else message["bytes"]
        return frame

    async def departure(self) -> None:
        """Return once the client has left."""
        while not (self._ahead and self._ahead[-1]["type"] == "websocket.disconnect"):
            waiting = sum(len(each.get("bytes") or each.get("text") or "") for each in self._ahead)
            if waiting > _READ_AHEAD_BYTES or len(self._ahead) >= _READ_AHEAD_FRAMES:
                await asyncio.Future()
            self._ahead.append(await self._socket.receive())


@dataclass(frozen=True, eq=False)
class StreamHandler:
    settings: Settings
    metrics: Metrics

    async def handle(self, socket: WebSocket) -> None:
        await socket.accept()
        with suppress(WebSocketDisconnect, TimeoutError, Abandoned):
            try:
                await self._converse(socket, _Inbox(socket), socket.scope["place"])
                code = 1000
            except HarmophaseError as error:
                socket.scope["refusal"] = error.code
                problem = problem_document(error)
                await self._send(socket, [to_json(problem).decode()])
                code = _CLOSE_CODES.get(problem["status"], _POLICY_VIOLATION)
            async with asyncio.timeout(self.settings.stall_seconds):
                await socket.close(code)

    async def _converse(self, socket: WebSocket, inbox: _Inbox, place: Place) -> None:
        settings = self.settings
        opening = await inbox.receive(settings.stall_seconds)
        session = await place.run(partial(self._open, opening, socket, place), inbox.departure)

        async def answer(work: Callable[[], list[bytes | str]]) -> None:
            reply: list[bytes | str] = []
            while not reply:
                await place.book_patiently(session.working_bytes, settings.stall_seconds)
                reply = await place.run(work, inbox.departure)
            await self._send(socket, reply)

        place.keep(session.idle_bytes)
        while isinstance(frame := await inbox.receive(settings.stream_idle_seconds), bytes):
            session.accept(frame)
            del frame
            await answer(session.advance)
            place.keep(session.idle_bytes)
        if len(frame) > 100 or "".join(frame.split()) not in ("", "end", '{"end":true}'):
            raise Refusal(
                400, "malformed_frame", 'Send samples as binary frames, and {"end": true} to finish.'
            )
        await answer(session.finish)
        place.completed = True

    def _open(self, opening: bytes | str, socket: WebSocket, place: Place) -> StreamSession:
        if isinstance(opening, bytes):
            raise Refusal(
                400, "malformed_frame", "The first message must be text: a JSON object of parameters."
            )
        values = read_json(memoryview(opening.encode()), self.settings, book=place.book)
        parameters = StreamParameters.parse(
            merge_pairs(values, socket.query_params.multi_items()), self.settings
        )
        return StreamSession(parameters, self.settings, place, self.metrics)

    async def _send(self, socket: WebSocket, frames: list[bytes | str]) -> None:
        async with asyncio.timeout(self.settings.stream_idle_seconds):
            for frame in frames:
                await (socket.send_bytes(frame) if isinstance(frame, bytes) else socket.send_text(frame))
