"""One method for each route."""

# So that help() shows ArrayLike by its name, and not the long union behind it.
from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

import httpx
import numpy as np
import orjson
from numpy.typing import ArrayLike
from pydantic import BaseModel

from harmophase.arrays import SampleArray
from harmophase.calibration import Calibration, Calibrations
from harmophase.checks import sample_array, whole
from harmophase.demodulation import Demodulation, Options, join
from harmophase.demodulation.framing import NOTICEABLE_LOSS
from harmophase.demodulation.options import with_calibrations
from harmophase.problems import HarmophaseError
from harmophase_service.client.connection import Connection, ServiceError
from harmophase_service.client.older_services import with_ideal_bench
from harmophase_service.client.samples import Outgoing, reference_array
from harmophase_service.client.signatures import FILE_ONLY, takes
from harmophase_service.client.stream import RemoteStream
from harmophase_service.documents import demodulation_from
from harmophase_service.encoding.binary import read_npz
from harmophase_service.outcome import LEFTOVER
from harmophase_service.schemas import design, replies
from harmophase_service.schemas.signal import (
    CalibrateParameters,
    DemodulateParameters,
    InspectParameters,
    SpectrumParameters,
)

Reader = Callable[[int, int], SampleArray]
File = str | os.PathLike[str] | bytes
_BlockReader = Callable[[int, int], tuple[SampleArray, SampleArray | None]]
"""From a range of indices to its samples and their reference."""
_Reply = TypeVar("_Reply", bound=BaseModel)
_CALIBRATION_BYTES = 2**28


class CalibrationList(list[Calibration]):
    """One for each channel."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """As `harmophase.Calibrations.save`."""
        Calibrations(self).save(path)


class Client:
    """Keywords are the API's parameters. Refusals raise `ServiceError`, a `HarmophaseError`.

    Args:
        url: Where the service runs.
        api_key: Defaults to the variable HARMOPHASE_API_KEY.
        timeout: Seconds to wait for a reply.
        retries: Further attempts after a 503 or a lost connection, with growing pauses.
        block_bytes: A longer record is demodulated in blocks of this size.
        transport: An httpx transport, for a proxy, a certificate or a test. Streams use it too.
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
        """Close the connections. A `with` statement does so too."""
        self.connection.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @takes(DemodulateParameters, without=FILE_ONLY)
    def demodulate(
        self, samples: ArrayLike, *, reference: ArrayLike | None = None, **options: Unpack[Options]
    ) -> Demodulation:
        """As `harmophase.demodulate`, at any length. `guards` and `threads` are the server's to choose.

        Args:
            samples: One channel, or channels × samples, of any integer or float type.
            reference: The drive or its sync pulse, one value for each sample.

        Returns:
            The phase in radians, with its time axis, uncertainty, warnings and any calibration.
        """
        array = sample_array(samples)
        count = array.shape[-1]
        drive = None if reference is None else _reader(reference_array(reference, count))
        return join(self.demodulate_blocks(_reader(array), count, reference=drive, **options))

    @takes(DemodulateParameters, without=FILE_ONLY)
    def demodulate_blocks(
        self, read: Reader, n_samples: int, *, reference: Reader | None = None, **options: Unpack[Options]
    ) -> Iterator[Demodulation]:
        """As `demodulate`, for a record that is not in memory.

        Args:
            read: `read(start, stop)` gives the samples in any range of indices.
            n_samples: The record's length.
            reference: The same as `read`, for the drive or its sync pulse.

        Returns:
            The result piece by piece; `harmophase.join` makes one of them.
        """

        def block(start: int, stop: int) -> tuple[SampleArray, SampleArray | None]:
            return read(start, stop), reference(start, stop) if reference else None

        sample_bytes = max(Outgoing.of(*block(0, 1)).rows.nbytes, 1)
        size = max(1, self._block_bytes // sample_bytes)
        if n_samples > size and options.get("calibrate") == "once":
            options = self._calibrated(block, min(n_samples, _CALIBRATION_BYTES // sample_bytes), options)
        if n_samples > size and (reference or options.get("calibrate") == "track"):
            # Both follow the carrier along the record, which takes more state than a block passes on.
            with self.stream(**options) as stream:
                yield from (stream.push(*block(start, start + size)) for start in range(0, n_samples, size))
                yield stream.finish()
        else:
            yield from self._blocks(block, n_samples, size, options)

    def _blocks(
        self, block: _BlockReader, n_samples: int, size: int, options: Options
    ) -> Iterator[Demodulation]:
        origin, start = options.get("start_index") or 0, 0
        by_ml = shortened = False
        while True:
            # The last block takes the remainder along, so it is never shorter than one that gave a result.
            stop = n_samples if start + 2 * size > n_samples else start + size
            samples = Outgoing.of(*block(start, stop))
            asked = options
            if stop < n_samples and options.get("previous_phase") is None:
                # Told that this is one block of several, the service chooses the algorithm as for the whole.
                # The releases need previous_phase for that, whose length depends on the beams.
                asked = options | (
                    Options(previous_phase=[None] * math.prod(samples.leading_shape))
                    if np.array_equal(options.get("beam", 0), 0)
                    else Options(start_index=origin)
                )
            try:
                result = self._block(samples, asked)
            except ServiceError as error:
                if error.code != "too_few_samples" or stop == n_samples:
                    raise
                size *= 2
                continue
            if any(warning.code == "algorithm_replaced" for warning in result.warnings):
                # A long block may leave the service no room for ml, but all must share one time axis.
                if by_ml and not shortened:
                    size, shortened = size // 2, True
                    continue
                options = options | Options(algorithm=result.algorithm)
            by_ml = result.algorithm == "ml"
            is_continued, start = start > 0, result.next_index - origin
            options = options | Options(start_index=result.next_index, previous_phase=result.last_phases)
            if stop < n_samples:
                yield _without_leftover(result)
                continue
            # The service cannot tell that a block is the last, so ml may have held a noticeable share back.
            held_back = by_ml and is_continued and n_samples - start > NOTICEABLE_LOSS * n_samples
            if held_back and (rest := self._remainder(Outgoing.of(*block(start, stop)), options)) is not None:
                yield _without_leftover(result)
                result = rest
            yield result
            return

    def _block(self, samples: Outgoing, options: Options) -> Demodulation:
        response = self._post("demodulate", samples, options, "npz")
        with self.connection.reading():
            return demodulation_from(read_npz(response.content), samples.result_shape(options))

    def _remainder(self, samples: Outgoing, options: Options) -> Demodulation | None:
        try:
            return self._block(samples, options)
        except ServiceError as error:
            if error.code != "too_few_samples":
                raise
            return None

    def _calibrated(self, block: _BlockReader, count: int, options: Options) -> Options:
        """Calibrate on the first `count` samples, or on as many as the service takes in one call."""
        asked = {name: value for name, value in options.items() if name in CalibrateParameters.model_fields}
        # The blocks take the whole fit, whatever version their replies are to hold.
        asked.pop("calibration_version", None)
        while True:
            samples, reference = block(0, count)
            try:
                return with_calibrations(
                    options, self.calibrate_channels(samples, reference=reference, **asked)
                )
            except ServiceError as error:
                if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE or not count:
                    raise
                count //= 2

    @takes(DemodulateParameters, without=FILE_ONLY)
    def stream(self, *, reference: bool = False, **options: Unpack[Options]) -> RemoteStream:
        """As `harmophase.StreamDemodulator`, over the WebSocket.

        Args:
            reference: Whether every `push` must bring a reference.

        Returns:
            A stream with `push` and `finish`. Use it in a `with` statement.
        """
        return RemoteStream(self.connection, options, needs_reference=reference)

    @takes(CalibrateParameters, without=FILE_ONLY)
    def calibrate(
        self, samples: ArrayLike, *, reference: ArrayLike | None = None, **nominal: Any
    ) -> Calibration:
        """As `harmophase.calibrate`. Stated values are taken as nominal; all are optional.

        Args:
            samples: One channel, of any integer or float type.
            reference: The drive or its sync pulse, one value for each sample.

        Returns:
            The measured modulation and bench, which `save` stores and `demodulate` takes.
        """
        if len(np.atleast_2d(array := sample_array(samples))) > 1:
            raise HarmophaseError(
                "invalid_samples", "For several channels use calibrate_channels.", "samples"
            )
        return self.calibrate_channels(array, reference=reference, **nominal)[0]

    @takes(CalibrateParameters, without=FILE_ONLY)
    def calibrate_channels(
        self, samples: ArrayLike, *, reference: ArrayLike | None = None, **nominal: Any
    ) -> CalibrationList:
        """As `calibrate`, for several channels that share their clocks.

        Args:
            samples: Channels × samples.
            reference: The drive or its sync pulse, one value for each sample.

        Returns:
            One calibration for each channel, all with one N; `save` stores them in one file. A channel that
            cannot be calibrated keeps its place with a stand-in, which is not `is_usable`.
        """
        response = self._post("calibrate", Outgoing.of(samples, reference), nominal, "json")
        with self.connection.reading():
            document = response.json()
            return CalibrationList(map(Calibration.from_dict, document.get("calibrations", [document])))

    @takes(SpectrumParameters, without=FILE_ONLY)
    def spectrum(
        self, samples: ArrayLike, *, reference: ArrayLike | None = None, **parameters: Any
    ) -> replies.SpectrumReply:
        """Demodulate, and give the spectrum of the phase.

        Args:
            samples: The photodetector's samples: one channel, or channels × samples.
            reference: The drive or its sync pulse, one value for each sample.

        Returns:
            `frequency` in Hz, `asd` in rad/√Hz, the main `tone`, and `warnings`. With a
            `sensitivity`, also `measurand_asd` in `unit`/√Hz.
        """
        response = self._post("spectrum", Outgoing.of(samples, reference), parameters, "npz")
        return self._read(response, replies.SpectrumReply, read_npz)

    @takes(SpectrumParameters)
    def report(self, file: File, *, figures: Sequence[str] = (), **parameters: Any) -> replies.ReportReply:
        """Get everything about a recording from one upload.

        Args:
            file: A recording's path or bytes, in any known format.
            figures: The plots to add as SVG text: `phase`, `spectrum`, `fit`, `drift`.

        Returns:
            The phase in radians, its `spectrum`, any `calibration`, `figures` and `warnings`.
        """
        response = self.connection.post_file(
            "report", _bytes_of(file), parameters | {"figures": figures}, format="npz"
        )
        return self._read(response, replies.ReportReply, read_npz)

    @takes(InspectParameters)
    def inspect(self, file: File, **parameters: Any) -> replies.InspectReply:
        """Show what a file holds.

        Args:
            file: A recording's path or bytes, in any known format.

        Returns:
            Its `format`, its `sample_rate` in Hz, and its `channels` with their first values.
        """
        response = self.connection.post_file("inspect", _bytes_of(file), parameters)
        return self._read(response, replies.InspectReply)

    @takes(design.AnalyticParameters)
    def analytic_error(self, **parameters: Any) -> replies.AnalyticReply:
        """As `harmophase.analytic_error`: the phase error from the theory's series.

        Returns:
            `error`, its `terms` and `noise_rms` in radians, and where the series is `valid`.
        """
        return self._design("error/analytic", parameters, replies.AnalyticReply)

    @takes(design.SimulatedParameters)
    def simulated_error(self, **parameters: Any) -> replies.SimulatedReply:
        """As `harmophase.simulated_error`: the exact phase error, by demodulating disturbed samples.

        Returns:
            `error` and `noise_rms`, in radians.
        """
        return self._design("error/simulated", parameters, replies.SimulatedReply)

    @takes(design.RecommendParameters)
    def recommend(self, **parameters: Any) -> replies.RecommendReply:
        """As `harmophase.recommend`: which modulation amplitude to use.

        Returns:
            The `ranges` of ψm and `best_psi_m` in radians, with `notes` and the error `budget`.
        """
        response = self.connection.post_json("recommend", parameters, format="npz")
        return self._read(response, replies.RecommendReply, lambda data: with_ideal_bench(read_npz(data)))

    @takes(design.ToleranceParameters)
    def tolerance(self, **parameters: Any) -> replies.ToleranceReply:
        """As `harmophase.tolerance`: the largest miscalibration that keeps the error within a bound.

        Returns:
            `delta_psi` as a share of ψm, and `delta_theta` in radians.
        """
        return self._design("tolerance", parameters, replies.ToleranceReply)

    @takes(design.WeightsParameters)
    def weights(self, **parameters: Any) -> design.WeightsReply:
        """As `harmophase.weights`: a linear algorithm's weights, for an instrument that applies them itself.

        Returns:
            `a` and `b` for φ = atan2(Σ a u, Σ b u), with their `step` and `centre` in samples.
        """
        return self._design("weights", parameters, design.WeightsReply)

    @takes(design.SynthesizeParameters)
    def synthesize(self, **parameters: Any) -> replies.SynthesizeReply:
        """As `harmophase.synthesize`: a test signal with a known phase.

        Returns:
            The `samples`, and the true `phase` at each in radians. With `beams`, `beam_phases` too.
        """
        return self._design("synthesize", parameters, replies.SynthesizeReply)

    def algorithms(self) -> replies.AlgorithmsReply:
        """The built-in algorithms, and how close to a singularity this service lets them be used."""
        return self._read(self.connection.request("GET", "v1/algorithms"), replies.AlgorithmsReply)

    def health(self) -> replies.HealthReply:
        """The service's version, and whether it needs an API key."""
        return self._read(self.connection.request("GET", "healthz"), replies.HealthReply)

    def _design(self, job: str, parameters: Mapping[str, Any], reply: type[_Reply]) -> _Reply:
        return self._read(self.connection.post_json(job, parameters, format="npz"), reply, read_npz)

    def _read(
        self, response: httpx.Response, reply: type[_Reply], parse: Callable[[bytes], Any] = orjson.loads
    ) -> _Reply:
        with self.connection.reading():
            return reply.model_validate(parse(response.content))

    def _post(
        self, job: str, samples: Outgoing, parameters: Mapping[str, Any], format: str
    ) -> httpx.Response:
        body, layout = samples.as_file()
        return self.connection.post_file(job, body, {**layout, **parameters}, format=format)


def _reader(array: SampleArray) -> Reader:
    return lambda start, stop: array[..., start:stop]


def _bytes_of(file: File) -> bytes:
    return file if isinstance(file, bytes) else Path(file).read_bytes()


def _without_leftover(result: Demodulation) -> Demodulation:
    """For a block whose leftover samples the next one takes."""
    return replace(result, warnings=tuple(each for each in result.warnings if each.code != LEFTOVER))
