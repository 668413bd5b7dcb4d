"""One request to a job, from its bytes to its response."""

import asyncio
from dataclasses import dataclass
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from harmophase.formats import Recording, read_recording
from harmophase.formats.limits import check_bytes
from harmophase.interruption import Abandoned
from harmophase.problems import HarmophaseError
from harmophase_service.encoding import with_figures
from harmophase_service.jobs import Job
from harmophase_service.jobs.signal import choose_channels
from harmophase_service.outcome import PLOT_FORMATS
from harmophase_service.refusals import unknown_parameter
from harmophase_service.schemas.base import as_words, merge_pairs
from harmophase_service.schemas.signal import InspectParameters
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Place
from harmophase_service.web.json_body import looks_like_json, read_json, starts_like_json
from harmophase_service.web.observability import Metrics
from harmophase_service.web.responses import negotiate, outcome_response
from harmophase_service.web.uploads import Upload, receive_upload

_CLIENT_LEFT = 499
_WATCH_AFTER_SECONDS = 0.05
"""Most jobs are over sooner, and need nobody to watch whether their client is still there."""
_TEXT_GROWTH = 10
"""Bytes of memory for a byte of text, at worst: copies of it, and eight bytes for each two of '0,'."""
_PACKED = (b"\x1f\x8b", b"PK", b"MATLAB", b"\x89HDF")
_MAX_PACKING_RATIO = 1032


@dataclass(frozen=True, eq=False)
class Handler:
    job: Job
    settings: Settings
    metrics: Metrics

    async def handle(self, request: Request) -> Response:
        place: Place = request.scope["place"]
        limit = self.settings.max_binary_bytes if self.job.takes_samples else self.settings.max_text_bytes
        try:
            upload = await receive_upload(request, limit, place)
            work = place.run(lambda: self._answer(request, upload, place))
            if not (await asyncio.wait([work], timeout=_WATCH_AFTER_SECONDS))[0]:
                departure: asyncio.Future[Any] = asyncio.ensure_future(request.receive())
                await asyncio.wait([work, departure], return_when=asyncio.FIRST_COMPLETED)
                if not departure.cancel():
                    place.abandoned.set()
            return await work
        except (ClientDisconnect, Abandoned):
            return Response(status_code=_CLIENT_LEFT)

    def _answer(self, request: Request, upload: Upload, place: Place) -> Response:
        job, settings = self.job, self.settings
        pairs = [*request.query_params.multi_items(), *upload.fields]
        is_json = self._is_json(request, upload, pairs)
        held = len(upload.data)
        values: dict[str, Any] = {}
        if is_json and held:
            check_bytes(held, settings.max_text_bytes, "The JSON body")
            place.book(held := _TEXT_GROWTH * held)
            values = read_json(upload.data, settings, with_samples=job.takes_samples)
        samples = values.pop("samples", None) if job.takes_samples else None
        format, plot, figures = self._choose_reply(request, merge_pairs(values, pairs))
        parameters = job.parameters.parse(values, settings)

        recording = None
        if isinstance(parameters, InspectParameters):
            if is_json:
                recording = _listed_recording(samples, parameters)
            else:
                place.book(held + self._reading_bytes(upload.data, parameters))
                recording = read_recording(
                    upload.data,
                    dtype=parameters.dtype,
                    channels=parameters.channels,
                    limits=settings.read_limits,
                )
                if recording.format not in ("raw", "npy"):
                    held += sum(channel.samples.nbytes for channel in recording.channels)
                recording = choose_channels(recording, parameters)
        place.book(held + job.memory(parameters, recording, format in PLOT_FORMATS or bool(figures)))

        outcome = job.run(parameters, recording, settings, plot)
        if recording:
            self.metrics.samples.inc(recording.n_samples * len(recording.channels))
        self.metrics.count_warnings(outcome.document["warnings"])
        return outcome_response(with_figures(outcome, figures), format)

    def _is_json(self, request: Request, upload: Upload, pairs: list[tuple[str, str]]) -> bool:
        """Content decides. Raw samples and text files may start with a bracket too, so the end must fit."""
        if not self.job.takes_samples:
            return True
        declared = "json" in request.headers.get("content-type", "").partition(";")[0]
        if any(name == "dtype" for name, _ in pairs):
            return declared and looks_like_json(upload.data)
        return starts_like_json(upload.data) if declared else looks_like_json(upload.data)

    def _choose_reply(self, request: Request, values: dict[str, Any]) -> tuple[str, str | None, list[str]]:
        """Take the reply's format and plot out of `values`."""
        known = [
            *self.job.parameters.model_fields,
            "format",
            "plot",
            "figures",
            *["samples"] * self.job.takes_samples,
        ]
        if unknown := [name for name in values if name not in known]:
            raise unknown_parameter(unknown[0], known)
        format, plot = values.pop("format", None), values.pop("plot", None)
        if format is None:
            format = negotiate(request.headers.get("accept", ""), self.job.formats)
        figures = list(dict.fromkeys(map(str, as_words(values.pop("figures", [])))))
        self.job.check_reply(format, plot, figures)
        return format, plot, figures

    def _reading_bytes(self, data: memoryview, parameters: InspectParameters) -> int:
        """What reading a file may take, before its content is known."""
        head, most = bytes(data[:8]), self.settings.max_binary_bytes
        if head.startswith(_PACKED):
            return 2 * min(_MAX_PACKING_RATIO * len(data), most)
        return (
            0
            if parameters.dtype or head.startswith(b"\x93NUMPY")
            else min(_TEXT_GROWTH * len(data), 2 * most)
        )


def _listed_recording(samples: Any, parameters: InspectParameters) -> Recording:
    if samples is None:
        raise HarmophaseError(
            "missing_parameter", "samples is missing. Add the list, or send a file as the body.", "samples"
        )
    recording = Recording.from_array(samples)
    if parameters.channels not in (None, len(recording.channels)):
        raise HarmophaseError(
            "conflicting_parameters",
            "channels describes interleaved binary data. In JSON, send one list for each channel.",
            "channels",
        )
    # Whoever sends several lists means all of them.
    return recording.select(parameters.channel or "all")
