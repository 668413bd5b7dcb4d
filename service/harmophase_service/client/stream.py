"""The WebSocket stream, with the methods of the engine's `StreamDemodulator`."""

import base64
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from http import HTTPStatus
from typing import Any, Self

import httpx
import numpy as np
import orjson
from numpy.typing import ArrayLike

from harmophase.calibration import Calibration
from harmophase.demodulation import Demodulation, join
from harmophase.problems import HarmophaseError
from harmophase_service.client.connection import (
    Connection,
    problem_of,
    refusal_from,
    unreachable,
    wire_values,
)
from harmophase_service.client.samples import Outgoing
from harmophase_service.documents import demodulation_from
from harmophase_service.encoding.binary import read_npz
from harmophase_service.schemas.replies import Problem

_FRAME_BYTES = 2**22
"""A longer push goes in several frames: the service limits their size, and holds several copies of each."""
_MESSAGE_TOO_BIG = 1009


class RemoteStream:
    """Made by `Client.stream`. Its state is on one server, so a lost connection ends it with an exception."""

    def __init__(
        self, connection: Connection, options: Mapping[str, Any], *, needs_reference: bool = False
    ) -> None:
        self._needs_reference = needs_reference
        self._connection, self._http = connection, connection.http
        self._options = wire_values(options)
        self._unconfirmed: dict[str, Any] = {}
        """The opening message, until a reply shows that the service took it."""
        self._socket: Any = None
        self._closing = ExitStack()
        self._first = Outgoing.of(np.empty(0))
        self._calibrations: tuple[Calibration, ...] = ()

    def push(self, samples: ArrayLike, reference: ArrayLike | None = None) -> Demodulation:
        """Send the next samples.

        Args:
            samples: Any number of them, of the first block's type and channels.
            reference: The drive or its sync pulse at the same instants: with every block, or with none.

        Returns:
            The phases that these samples complete, in radians; there may be none.
        """
        if self._needs_reference and reference is None:
            raise HarmophaseError(
                "missing_parameter", "reference is missing. Push it with every block.", "reference"
            )
        block = Outgoing.of(samples, reference)
        if self._socket is None:
            self._open(block)
        rows, first = block.rows, self._first
        alike = (block.leading_shape, block.layout) == (first.leading_shape, first.layout)
        if not alike or not np.can_cast(rows.dtype, first.rows.dtype):
            detail = (
                f"Every block must have the first one's channels, reference and type ({first.rows.dtype})."
            )
            raise HarmophaseError("invalid_samples", detail, "samples")
        size = max(1, _FRAME_BYTES // (len(rows) * first.rows.itemsize))
        return join(
            self._exchange(rows[:, start : start + size].T.astype(first.rows.dtype, copy=False).tobytes())
            for start in range(0, rows.shape[1] or 1, size)
        )

    def finish(self) -> Demodulation:
        """End the record, and return the phases that were still held back."""
        with self:
            if self._socket is None:
                self._open(self._first)
            return self._exchange('{"end": true}')

    def close(self) -> None:
        """Drop the connection, and with it any phases that were held back."""
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, first: Outgoing) -> None:
        dtype = first.rows.dtype.newbyteorder("<")
        self._first = replace(first, rows=np.empty((len(first.rows), 0), dtype))
        layout = first.layout | {"dtype": dtype.str, "channels": len(first.rows), "format": "npz"}
        self._unconfirmed = self._connection.sample_values(self._options | layout)
        with self._failures():
            self._socket = self._closing.enter_context(self._connect())
            self._socket.send(orjson.dumps(self._unconfirmed).decode())

    def _connect(self) -> Any:
        """The handshake goes through httpx, so that its certificates, proxy and headers hold here too."""
        from websockets.protocol import Protocol, Side
        from websockets.sync.connection import Connection as WebSocket

        handshake = {
            "connection": "Upgrade",
            "upgrade": "websocket",
            "sec-websocket-version": "13",
            "sec-websocket-key": base64.b64encode(os.urandom(16)).decode(),
        }
        response = self._closing.enter_context(self._http.stream("GET", "v1/stream", headers=handshake))
        if (
            response.status_code != HTTPStatus.SWITCHING_PROTOCOLS
            or "network_stream" not in response.extensions
        ):
            response.read()
            raise refusal_from(response.status_code, problem_of(response))
        socket = response.extensions["network_stream"].get_extra_info("socket")
        socket.settimeout(None)
        return WebSocket(socket, Protocol(Side.CLIENT, max_size=None))

    def _exchange(self, frame: bytes | str) -> Demodulation:
        from websockets.exceptions import ConnectionClosed

        with self._failures():
            # A refusal may still wait to be read; if none does, receiving raises the same.
            with suppress(ConnectionClosed):
                self._socket.send(frame)
            reply = self._socket.recv(self._http.timeout.read)
        opening, self._unconfirmed = self._unconfirmed, {}
        if isinstance(reply, str):
            with self._connection.reading():
                problem = Problem.model_validate_json(reply)
            refusal = refusal_from(problem.status, dict(problem))
            if not self._connection.unknown.learn(refusal, opening):
                raise self._connection.explained(refusal)
            self.close()
            self._open(self._first)
            return self._exchange(frame)
        with self._connection.reading():
            result = demodulation_from(read_npz(reply), self._first.result_shape(self._options))
        self._calibrations = result.calibrations or self._calibrations
        return replace(result, calibrations=self._calibrations)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        from websockets.exceptions import ConnectionClosed, WebSocketException

        try:
            yield
        except (WebSocketException, httpx.TransportError, OSError) as cause:
            if isinstance(cause, ConnectionClosed) and cause.rcvd and cause.rcvd.code == _MESSAGE_TOO_BIG:
                detail = (
                    "The service takes only smaller frames. Push less, or raise HARMOPHASE_MAX_FRAME_BYTES."
                )
                raise refusal_from(413, {"code": "too_large", "detail": detail}) from None
            raise unreachable(self._http.base_url, cause) from cause
