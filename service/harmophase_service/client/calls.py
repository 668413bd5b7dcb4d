"""One method for each route."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

import httpx
import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel

from harmophase.arrays import SampleArray
from harmophase.calibration import Calibration
from harmophase.checks import sample_array, whole
from harmophase.demodulation import Demodulation, Options, join
from harmophase.demodulation.options import with_calibrations
from harmophase.problems import HarmophaseError
from harmophase_service.client.connection import Connection, ServiceError
from harmophase_service.client.stream import RemoteStream
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs.documents import demodulation_from
from harmophase_service.schemas import replies
from harmophase_service.schemas.signal import CalibrateParameters

Reader = Callable[[int, int], SampleArray]
_Reply = TypeVar("_Reply", bound=BaseModel)
_CALIBRATION_BYTES = 2**28


class Client:
    """Keywords are the API's parameters. Refusals raise `ServiceError`, a `HarmophaseError`.

    Args:
        url: Where the service runs.
        api_key: Defaults to the variable HARMOPHASE_API_KEY.
        timeout: Seconds to wait for a reply.
        retries: Further attempts after a 503 or a lost connection, with growing pauses.
        block_bytes: A longer record is demodulated in blocks of this size.
        transport: An httpx transport, for a proxy, a certificate or a test.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 300,
        retries: int = 5,
        block_bytes: int = 32 * 2**20,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        key = api_key or os.environ.get("HARMOPHASE_API_KEY")
        try:
            http = httpx.Client(
                base_url=url if "://" in url else f"http://{url}",
                headers={b"authorization": f"Bearer {key}".encode()} if key else {},
                timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
                transport=transport,
            )
        except httpx.InvalidURL as error:
            raise HarmophaseError(
                "invalid_parameter", f"{error}. Give a URL such as http://host:8000.", "url"
            ) from None
        self.connection = Connection(http, whole("retries", retries, 0))
        self._block_bytes = whole("block_bytes", block_bytes, 1)

    def close(self) -> None:
        self.connection.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def demodulate(self, samples: ArrayLike, **options: Unpack[Options]) -> Demodulation:
        """As `harmophase.demodulate`, at any length. `guards` and `threads` are the server's to choose."""
        array = _sendable(samples)
        return join(
            self.demodulate_blocks(lambda start, stop: array[..., start:stop], array.shape[-1], **options)
        )

    def demodulate_blocks(
        self, read: Reader, n_samples: int, **options: Unpack[Options]
    ) -> Iterator[Demodulation]:
        """The result piece by piece, for a record of which `read(start, stop)` gives any range."""
        size = max(1, self._block_bytes // max(read(0, 1).nbytes, 1))
        if n_samples > size and options.get("calibrate") == "track":
            with self.stream(**options) as stream:
                yield from (stream.push(read(start, start + size)) for start in range(0, n_samples, size))
                yield stream.finish()
            return
        if n_samples > size and options.get("calibrate") == "once":
            options = self._calibrated(read, n_samples, options)
        yield from self._blocks(read, n_samples, size, options)

    def _blocks(self, read: Reader, n_samples: int, size: int, options: Options) -> Iterator[Demodulation]:
        origin, start = options.get("start_index", 0), 0
        while True:
            # The last block takes the remainder along, so it is never shorter than one that gave a result.
            stop = n_samples if start + 2 * size > n_samples else start + size
            try:
                result = self._demodulate(read(start, stop), options)
            except ServiceError as error:
                if error.code != "too_few_samples" or stop == n_samples:
                    raise
                size *= 2
                continue
            if stop == n_samples:
                yield result
                return
            yield replace(result, warnings=tuple(w for w in result.warnings if w.code != "leftover_samples"))
            start = result.next_index - origin
            options = options | Options(start_index=result.next_index, previous_phase=result.last_phases)

    def _demodulate(self, samples: SampleArray, options: Mapping[str, Any]) -> Demodulation:
        document = read_npz(self._post("demodulate", samples, options, "npz").content)
        return demodulation_from(document, samples.shape[:-1])

    def _calibrated(self, read: Reader, n_samples: int, options: Options) -> Options:
        """Calibrate on as much of the record as the service takes in one call."""
        count = min(n_samples, _CALIBRATION_BYTES // read(0, 1).nbytes)
        asked = {name: value for name, value in options.items() if name in CalibrateParameters.model_fields}
        while True:
            try:
                return with_calibrations(options, self.calibrate_channels(read(0, count), **asked))
            except ServiceError as error:
                if error.status != 413:
                    raise
                count //= 2

    def stream(self, **options: Unpack[Options]) -> RemoteStream:
        """As `harmophase.StreamDemodulator`, over the WebSocket."""
        return RemoteStream(self.connection.http, options)

    def calibrate(self, samples: ArrayLike, **nominal: Any) -> Calibration:
        """As `harmophase.calibrate`, for one channel."""
        if len(np.atleast_2d(array := _sendable(samples))) > 1:
            raise HarmophaseError(
                "invalid_samples", "For several channels use calibrate_channels.", "samples"
            )
        return self.calibrate_channels(array, **nominal)[0]

    def calibrate_channels(self, samples: ArrayLike, **nominal: Any) -> list[Calibration]:
        """One calibration for each channel, all with one N."""
        document = self._post("calibrate", samples, nominal, "json").json()
        return [Calibration.from_dict(each) for each in document.get("calibrations", [document])]

    def spectrum(self, samples: ArrayLike, **parameters: Any) -> replies.SpectrumReply:
        """The spectrum of the phase that these photodetector samples hold."""
        return replies.SpectrumReply.model_validate(
            read_npz(self._post("spectrum", samples, parameters, "npz").content)
        )

    def inspect(self, file: str | os.PathLike[str] | bytes, **parameters: Any) -> replies.InspectReply:
        data = file if isinstance(file, bytes) else Path(file).read_bytes()
        return replies.InspectReply.model_validate_json(
            self.connection.post_file("inspect", data, parameters).content
        )

    def analytic_error(self, **parameters: Any) -> replies.AnalyticReply:
        return self._design("error/analytic", parameters, replies.AnalyticReply)

    def simulated_error(self, **parameters: Any) -> replies.SimulatedReply:
        return self._design("error/simulated", parameters, replies.SimulatedReply)

    def recommend(self, **parameters: Any) -> replies.RecommendReply:
        return self._design("recommend", parameters, replies.RecommendReply)

    def tolerance(self, **parameters: Any) -> replies.ToleranceReply:
        return self._design("tolerance", parameters, replies.ToleranceReply)

    def synthesize(self, **parameters: Any) -> replies.SynthesizeReply:
        return self._design("synthesize", parameters, replies.SynthesizeReply)

    def algorithms(self) -> replies.AlgorithmsReply:
        return replies.AlgorithmsReply.model_validate_json(
            self.connection.request("GET", "v1/algorithms").content
        )

    def health(self) -> replies.HealthReply:
        return replies.HealthReply.model_validate_json(self.connection.request("GET", "healthz").content)

    def _design(self, job: str, parameters: Mapping[str, Any], reply: type[_Reply]) -> _Reply:
        return reply.model_validate(
            read_npz(self.connection.post_json(job, parameters, format="npz").content)
        )

    def _post(
        self, job: str, samples: ArrayLike, parameters: Mapping[str, Any], format: str
    ) -> httpx.Response:
        array, file = _sendable(samples), io.BytesIO()
        np.save(file, array, allow_pickle=False)
        return self.connection.post_file(
            job, file.getvalue(), {"channel": "all", **parameters}, format=format
        )


def _sendable(samples: ArrayLike) -> SampleArray:
    array = sample_array(samples)
    return array.astype(np.float64) if array.dtype.itemsize > 8 else array
