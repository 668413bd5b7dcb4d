"""One request to a job, from its bytes to its response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from harmophase.formats import Channel, Recording, read_recording
from harmophase.formats.limits import check_bytes
from harmophase.interruption import Abandoned
from harmophase.problems import HarmophaseError
from harmophase_service.encoding import with_figures
from harmophase_service.jobs import Job
from harmophase_service.jobs.booking import book_job
from harmophase_service.jobs.selection import Selection, choose_channels
from harmophase_service.outcome import PLOT_FORMATS
from harmophase_service.refusals import unknown_parameter
from harmophase_service.schemas.base import merge_pairs
from harmophase_service.schemas.signal import (
    InspectParameters,
    ReplyChoice,
)
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Place
from harmophase_service.web.json_body import (
    looks_like_json,
    object_bytes,
    parsing_bytes,
    read_json,
    starts_like_json,
)
from harmophase_service.web.observability import Metrics
from harmophase_service.web.responses import negotiate, outcome_response
from harmophase_service.web.uploads import Upload, receive_upload

_CLIENT_LEFT = 499
_NO_CHOICE = ReplyChoice()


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
            # The body has been read, so the only message that can still come is the disconnection.
            return await place.run(lambda: self._answer(request, upload, place), request.receive)
        except (ClientDisconnect, Abandoned):
            return Response(status_code=_CLIENT_LEFT)

    def _answer(self, request: Request, upload: Upload, place: Place) -> Response:
        job, settings = self.job, self.settings
        pairs = [*request.query_params.multi_items(), *upload.fields]
        if upload.fields:
            fields = "".join(text for _, text in upload.fields)
            place.book(len(upload.data) + parsing_bytes(len(fields)) + object_bytes(fields, settings))
        is_json = self._is_json(request, upload, pairs)
        values = self._read_json(upload.data, place) if is_json and len(upload.data) else {}
        samples = values.pop("samples", None) if job.takes_samples else None
        listed_reference = (
            values.pop("reference") if isinstance(values.get("reference"), np.ndarray) else None
        )
        format, plot, figures = self._choose_reply(request, merge_pairs(values, pairs))
        parameters = job.parameters.parse(values, settings)
        del values

        recording, held = None, len(upload.data)
        if isinstance(parameters, InspectParameters) and is_json:
            recording = _listed_recording(samples, listed_reference, parameters)
            held += sum(array.nbytes for array in (samples, listed_reference) if array is not None)
        elif isinstance(parameters, InspectParameters):
            recording, held = self._read_file(upload.data, parameters, place)
        drawn = format in PLOT_FORMATS or bool(figures)
        parameters, recording = book_job(
            job, parameters, recording, settings, lambda needed: place.book(held + needed), drawn=drawn
        )

        outcome = job.run(parameters, recording, settings, plot)
        if recording:
            self.metrics.samples.inc(recording.n_samples * len(recording.channels))
        self.metrics.count_warnings(outcome.document["warnings"])
        return outcome_response(with_figures(outcome, figures), format)

    def _read_json(self, data: memoryview, place: Place) -> dict[str, Any]:
        check_bytes(len(data), self.settings.max_text_bytes, "The JSON body")
        schema = self.job.parameters
        signals = [name for name in ("samples", "reference") if name in self._known_names]
        return read_json(
            data,
            self.settings,
            signals=signals,
            grids=schema.grid_names(),
            book=lambda needed: place.book(len(data) + needed),
        )

    @cached_property
    def _known_names(self) -> list[str]:
        job = self.job
        return [*job.parameters.model_fields, *ReplyChoice.model_fields, *["samples"] * job.takes_samples]

    def _read_file(
        self, data: memoryview, parameters: InspectParameters, place: Place
    ) -> tuple[Selection, int]:
        """The chosen channels, and the bytes that the file and its samples keep."""
        held = len(data)

        def book(reading: int) -> None:
            nonlocal held
            place.book(held := len(data) + reading)

        recording = read_recording(
            data,
            dtype=parameters.dtype,
            channels=parameters.channels,
            limits=self.settings.read_limits,
            book=book,
        )
        return choose_channels(recording, parameters), held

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
        if (unknown := next((name for name in values if name not in self._known_names), None)) is not None:
            raise unknown_parameter(unknown, self._known_names)
        given = {name: values.pop(name) for name in ReplyChoice.model_fields if name in values}
        choice = ReplyChoice.parse(given, self.settings) if given else _NO_CHOICE
        format = choice.format
        if format is None:
            format = negotiate(request.headers.get("accept", ""), self.job.formats)
        self.job.check_reply(format, choice.plot, choice.figures)
        return format, choice.plot, choice.figures


def _listed_recording(samples: Any, reference: Any, parameters: InspectParameters) -> Selection:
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
    chosen = choose_channels(
        recording, parameters.model_copy(update={"channel": parameters.channel or ["all"]})
    )
    if reference is None:
        return chosen
    if chosen.reference or reference.ndim > 1:
        detail = "reference is one list of numbers, or one channel's index. Give it once."
        raise HarmophaseError("conflicting_parameters", detail, "reference")
    return Selection.of(chosen, Channel("reference", None, reference))
