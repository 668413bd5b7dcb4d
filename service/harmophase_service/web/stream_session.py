"""One stream's state: from frames of samples to frames of phase, and the memory that this takes."""

import numpy as np

from harmophase.checks import whole
from harmophase.demodulation import Demodulation, StreamDemodulator
from harmophase.formats import Recording
from harmophase.formats.limits import check_bytes
from harmophase.formats.raw import sample_type
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase_service.encoding.binary import npz_chunks
from harmophase_service.encoding.text import json_chunks
from harmophase_service.jobs.documents import demodulation_document
from harmophase_service.jobs.memory import WORKING_BYTES, footprint
from harmophase_service.jobs.selection import choose_channels
from harmophase_service.jobs.signal import channel_names, engine_options, searches_period, with_period
from harmophase_service.schemas.signal import StreamParameters
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Place
from harmophase_service.web.observability import Metrics

_CONTEXT_PERIODS, _MOST_CONTEXT_SAMPLES = 512, 2**20
"""How far the checks of a stream look back."""
_SAMPLE_COPIES = 3
"""The chosen channels of a frame, the demodulator's copy, and that joined to what it held."""
_FRAME_COPIES = 3
"""The frame, the next one if it is already waiting, and the frame joined to a cut sample."""
_REPLY_GROWTH = {"json": 12, "npz": 4, "raw": 12}
"""A reply's copies on their way out, against its arrays. A value takes some twenty characters as text."""


class StreamSession:
    """Turns frames of bytes into frames of phase. It runs off the event loop."""

    def __init__(
        self, parameters: StreamParameters, settings: Settings, place: Place, metrics: Metrics
    ) -> None:
        if parameters.dtype is None:
            raise HarmophaseError(
                "missing_parameter", "dtype is missing. Name the samples' type, as in int16.", "dtype"
            )
        self._parameters, self._settings, self._metrics = parameters, settings, metrics
        self._dtype = sample_type(parameters.dtype)
        self._channels = whole(
            "channels", 1 if parameters.channels is None else parameters.channels, 1, settings.max_channels
        )
        layout = choose_channels(Recording.from_array(np.empty((self._channels, 0))), parameters)
        self._names = channel_names(layout)
        self._picked = int(self._names[0]) if len(self._names) == 1 else [int(name) for name in self._names]
        self._reference = None if layout.reference is None else int(layout.reference.name)
        self._layout, self._needs = layout, footprint(parameters, layout, settings)
        self._settled = not searches_period(parameters, layout, settings)
        place.book(WORKING_BYTES + self._needs.setup + self._needs.kept)
        options = engine_options(parameters, layout, settings)[0]
        self._demodulator = StreamDemodulator(reference=layout.reference is not None, **options)
        self._partial_sample = b""
        self._calibration_sent = False

    @property
    def idle_bytes(self) -> int:
        """The memory kept between frames. There are no weights before N is known."""
        return self._settled * self._needs.kept + self._held * len(self._names) * self._dtype.itemsize

    @property
    def _held(self) -> int:
        """Each channel's samples that wait for their window to fill, or that the checks look back on."""
        context = min(_CONTEXT_PERIODS * self._needs.shortest_step, _MOST_CONTEXT_SAMPLES)
        return self._demodulator.buffered + int(context)

    def working_bytes(self, frame_bytes: int) -> int:
        """The memory that a frame of this size takes until its reply has left."""
        size, channels = self._dtype.itemsize, len(self._names)
        held = self._held * channels
        check_bytes(
            held * size, self._settings.max_binary_bytes, "What one phase takes with this decimate and N"
        )
        samples = held + (frame_bytes // (size * self._channels) + 1) * channels
        results = self._needs.results(samples)
        reply = _REPLY_GROWTH[self._parameters.format] * results // self._needs.decimate
        copies = _FRAME_COPIES * frame_bytes + _SAMPLE_COPIES * size * samples
        return WORKING_BYTES + self._needs.passing(samples // channels, channels) + copies + results + reply

    def take(self, frame: bytes) -> list[bytes | str]:
        data = self._partial_sample + frame
        count = len(data) // (self._channels * self._dtype.itemsize) * self._channels
        self._partial_sample = data[count * self._dtype.itemsize :]
        rows = np.frombuffer(data, self._dtype, count).reshape(-1, self._channels).T
        samples, reference = rows[self._picked], None if self._reference is None else rows[self._reference]
        self._metrics.samples.inc(samples.size)
        return self._frames(self._demodulator.push(samples, reference=reference), end=False)

    def finish(self) -> list[bytes | str]:
        return self._frames(self._demodulator.finish(), end=True)

    def _frames(self, result: Demodulation, *, end: bool) -> list[bytes | str]:
        if result.phase.size and not self._settled:
            # N is known now, so the worst need no longer be assumed.
            found = with_period(self._parameters, result.step / self._parameters.decimate)
            self._needs, self._settled = footprint(found, self._layout, self._settings), True
        warnings = result.warnings
        if end and self._partial_sample:
            message = (
                f"The last {len(self._partial_sample)} bytes are no whole sample. Check dtype and channels."
            )
            warnings += (ResultWarning("partial_sample", message),)
        document = demodulation_document(
            result, self._names, warnings, with_time="time" in self._parameters.include
        )
        if self._calibration_sent:
            document.pop("calibration", None)
        self._calibration_sent |= "calibration" in document
        self._metrics.count_warnings(document["warnings"])
        document["end"] = end
        if self._parameters.format == "npz":
            return [b"".join(npz_chunks(document))]
        if self._parameters.format == "json":
            return [b"".join(json_chunks(document)).decode()]
        phase = document.pop("phase").T.astype("<f8").tobytes()
        return [b"".join(json_chunks(document)).decode(), phase]
