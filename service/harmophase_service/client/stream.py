"""The WebSocket stream, with the methods of the engine's `StreamDemodulator`."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import httpx
import numpy as np
import orjson
from numpy.typing import ArrayLike

from harmophase.calibration import Calibration
from harmophase.checks import sample_array
from harmophase.demodulation import Demodulation
from harmophase.problems import HarmophaseError
from harmophase_service.client.connection import refusal_from, unreachable, wire_values
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs.documents import demodulation_from
from harmophase_service.schemas.replies import Problem


class RemoteStream:
    """Made by `Client.stream`. Its state is on one server, so a lost connection ends it with an exception."""

    def __init__(self, http: httpx.Client, options: Mapping[str, Any]) -> None:
        url = http.base_url.join("v1/stream")
        self._url = str(url.copy_with(scheme=url.scheme.replace("http", "ws")))
        self._headers = {name: value for name, value in http.headers.items() if name == "authorization"}
        self._timeout = http.timeout.read
        self._options = wire_values(options)
        self._socket: Any = None
        self._closing = ExitStack()
        self._layout = np.empty(0)
        self._calibrations: tuple[Calibration, ...] = ()

    def push(self, samples: ArrayLike) -> Demodulation:
        """Send samples of the first block's type and channels, and return the phases they complete."""
        array = sample_array(samples)
        if self._socket is None:
            self._open(array)
        if array.shape[:-1] != self._layout.shape[:-1] or not np.can_cast(array.dtype, self._layout.dtype):
            detail = f"Every block must have the first one's channels and type ({self._layout.dtype})."
            raise HarmophaseError("invalid_samples", detail, "samples")
        return self._exchange(array.T.astype(self._layout.dtype, copy=False).tobytes())

    def finish(self) -> Demodulation:
        """End the record, and return the phases that were still held back."""
        with self:
            if self._socket is None:
                self._open(self._layout)
            return self._exchange('{"end": true}')

    def close(self) -> None:
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, first: np.ndarray) -> None:
        from websockets.sync.client import connect

        self._layout = np.empty((*first.shape[:-1], 0), first.dtype.newbyteorder("<"))
        layout = {"dtype": self._layout.dtype.str, "channels": len(np.atleast_2d(first)), "channel": "all"}
        with self._failures():
            opened = connect(self._url, additional_headers=self._headers, max_size=None, compression=None)
            self._socket = self._closing.enter_context(opened)
            self._socket.send(orjson.dumps(self._options | layout | {"format": "npz"}).decode())

    def _exchange(self, frame: bytes | str) -> Demodulation:
        from websockets.exceptions import ConnectionClosed

        with self._failures():
            # A refusal may still wait to be read; if none does, receiving raises the same.
            with suppress(ConnectionClosed):
                self._socket.send(frame)
            reply = self._socket.recv(self._timeout)
        if isinstance(reply, str):
            problem = Problem.model_validate_json(reply)
            raise refusal_from(problem.status, dict(problem))
        result = demodulation_from(read_npz(reply), self._layout.shape[:-1])
        self._calibrations = result.calibrations or self._calibrations
        return replace(result, calibrations=self._calibrations)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        from websockets.exceptions import InvalidStatus, WebSocketException

        try:
            yield
        except InvalidStatus as denial:
            try:
                problem = dict(Problem.model_validate_json(denial.response.body or b""))
            except ValueError:
                problem = {"code": "http_error", "detail": f"{denial}. Check the URL and any proxy."}
            raise refusal_from(denial.response.status_code, problem) from None
        except (WebSocketException, OSError) as cause:
            raise unreachable(self._url, cause) from cause
