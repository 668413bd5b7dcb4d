"""One stream's state: from frames of samples to frames of phase, and the memory that this takes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.calibration import Calibration
from harmophase.checks import whole
from harmophase.demodulation import Demodulation, StreamDemodulator, join
from harmophase.demodulation.decimation import Decimator
from harmophase.formats import Recording
from harmophase.formats.limits import check_bytes
from harmophase.formats.raw import sample_type
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase_service.documents import demodulation_document
from harmophase_service.encoding.binary import npz_chunks
from harmophase_service.encoding.text import json_chunks
from harmophase_service.jobs.booking import ML_DOES_NOT_FIT, samples_decide, without_ml
from harmophase_service.jobs.memory import (
    CONTEXT_PERIODS,
    MOST_CONTEXT_SAMPLES,
    WORKING_BYTES,
    Footprint,
    footprint,
    is_rich,
)
from harmophase_service.jobs.selection import choose_channels
from harmophase_service.jobs.signal import channel_names, engine_options, searches_period, with_period
from harmophase_service.schemas.signal import DemodulateParameters, StreamParameters
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Place
from harmophase_service.web.observability import Metrics

_LEAST_PUSH = 2**18
"""A frame whose work would not fit is pushed in parts. Below this size, parts would save no memory."""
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
        self._layout = layout
        self._unsent_warnings: tuple[ResultWarning, ...] = ()
        self._needs = footprint(parameters, layout, settings)
        self._period_known = not searches_period(parameters, layout, settings)
        self._settled = not samples_decide(parameters, layout, settings)
        self._early = bytearray()
        """All samples so far, until N and the algorithm are settled."""
        if self._settled:
            self._settle(parameters, ())
        place.book(WORKING_BYTES + self._needs.setup + self._needs.kept)
        self._demodulator = self._new_demodulator()
        self._partial_sample = b""
        self._calibration_sent = False
        # Of the frame in hand: its size, the rows still to push, and what the others gave.
        self._frame_bytes, self._pushed = 0, 0
        self._waiting = self._rows(b"")
        self._parts: list[Demodulation] = []

    def _new_demodulator(self) -> StreamDemodulator:
        options = engine_options(self._parameters, self._layout, self._settings)[0]
        return StreamDemodulator(reference=self._reference is not None, **options)

    def _settle(self, known: DemodulateParameters, measured: Sequence[Calibration]) -> bool:
        """Stop assuming the worst. Returns whether `auto` must do without an `ml` that can never fit."""
        self._needs, self._period_known = self._settled_needs(known, measured), True
        window = math.ceil(Decimator(self._needs.decimate).length * self._needs.shortest_step)
        least = self._needs.passing(window + _LEAST_PUSH, len(self._names))
        if known.algorithm != "auto" or not self._needs.ml_periods or self._fits(least):
            return False
        self._parameters, self._unsent_warnings = without_ml(self._parameters), (ML_DOES_NOT_FIT,)
        self._needs = self._settled_needs(without_ml(known), measured)
        return True

    def _settled_needs(self, known: DemodulateParameters, measured: Sequence[Calibration]) -> Footprint:
        """The search is over, but a tracker goes on fitting all that it found."""
        needs = footprint(known, self._layout, self._settings, measured)
        return replace(needs, searches=known.calibrate == "track" and any(map(is_rich, measured)))

    def _fits(self, total: int) -> bool:
        return total <= self._settings.max_memory_bytes

    @property
    def idle_bytes(self) -> int:
        """The memory kept between frames. There are no weights before N is known."""
        held = self._held * len(self._names) * self._dtype.itemsize
        return self._period_known * self._needs.kept + held + len(self._early)

    @property
    def _held(self) -> int:
        """Each channel's samples that wait for their window to fill, or that the checks look back on."""
        context = min(CONTEXT_PERIODS * self._needs.shortest_step, MOST_CONTEXT_SAMPLES)
        return self._demodulator.buffered + int(context)

    def _rows(self, data: bytes | bytearray, count: int = -1) -> SampleArray:
        return np.frombuffer(data, self._dtype, count).reshape(-1, self._channels).T

    def accept(self, frame: bytes) -> None:
        """Take a frame in hand. `advance` works on it."""
        data = self._partial_sample + frame
        count = len(data) // (self._channels * self._dtype.itemsize) * self._channels
        self._partial_sample = data[count * self._dtype.itemsize :]
        self._waiting = self._rows(data, count)
        self._frame_bytes = len(frame)
        self._metrics.samples.inc(self._waiting.shape[1] * len(self._names))

    @property
    def working_bytes(self) -> int:
        """The memory that the next `advance` or `finish` takes, until any reply has left."""
        held_bytes = self._held * len(self._names) * self._dtype.itemsize
        check_bytes(
            held_bytes, self._settings.max_binary_bytes, "What one phase takes with this decimate and N"
        )
        return self._bytes_to_push(self._next_push)

    @property
    def _next_push(self) -> int:
        """How many of each channel's waiting samples to push: all, unless that would not fit."""
        count: int = self._waiting.shape[1]
        while count > _LEAST_PUSH and not self._fits(self._bytes_to_push(count)):
            count = max(count // 2, _LEAST_PUSH)
        return count

    def _bytes_to_push(self, count: int) -> int:
        needs, channels, at_once = self._needs, len(self._names), self._held + count + 1
        outputs = needs.outputs((at_once + self._pushed) * channels)
        reply = (_REPLY_GROWTH[self._parameters.format] + bool(self._parts)) * outputs
        copies = (
            _FRAME_COPIES * self._frame_bytes + _SAMPLE_COPIES * self._dtype.itemsize * at_once * channels
        )
        work = needs.whole(at_once, channels)
        early = 0 if self._settled else len(self._early) + count * self._channels * self._dtype.itemsize
        return WORKING_BYTES + work + copies + reply + early

    def advance(self) -> list[bytes | str]:
        """Work on the frame in hand. Returns its reply, or nothing while some of it is left."""
        count = self._next_push
        rows, self._waiting = self._waiting[:, :count], self._waiting[:, count:]
        reference = None if self._reference is None else rows[self._reference]
        result = self._demodulator.push(rows[self._picked], reference=reference)
        if not self._settled and self._starts_anew(rows, result):
            return []
        self._parts.append(result)
        self._pushed += count
        if self._waiting.size:
            return []
        parts, self._parts = self._parts, []
        self._waiting, self._frame_bytes, self._pushed = self._rows(b""), 0, 0
        return self._frames(join(parts) if parts[1:] else result, end=False)

    def _starts_anew(self, rows: SampleArray, result: Demodulation) -> bool:
        """Settle as soon as `result` shows the plan. Without `ml`, all samples are to be pushed again."""
        self._early += rows.T.tobytes()
        if not result.algorithm:
            return False
        early, self._early, self._settled = self._early, bytearray(), True
        known = with_period(self._parameters, result.step / self._parameters.decimate)
        if not self._settle(known, result.calibrations):
            return False
        self._demodulator, self._parts = self._new_demodulator(), []
        self._waiting = self._rows(early + self._waiting.T.tobytes())
        self._frame_bytes, self._pushed = self._waiting.nbytes, 0
        return True

    def finish(self) -> list[bytes | str]:
        return self._frames(self._demodulator.finish(), end=True)

    def _frames(self, result: Demodulation, *, end: bool) -> list[bytes | str]:
        warnings, self._unsent_warnings = (*self._unsent_warnings, *result.warnings), ()
        if end and self._partial_sample:
            message = (
                f"The last {len(self._partial_sample)} bytes are no whole sample. Check dtype and channels."
            )
            warnings += (ResultWarning("partial_sample", message),)
        document = demodulation_document(
            result,
            self._names,
            warnings,
            with_time="time" in self._parameters.include,
            calibration_version=self._parameters.calibration_version,
            beam=self._parameters.beam,
            with_calibration=not self._calibration_sent,
        )
        self._calibration_sent |= "calibration" in document
        self._metrics.count_warnings(document["warnings"])
        document["end"] = end
        if self._parameters.format == "npz":
            return [b"".join(npz_chunks(document))]
        if self._parameters.format == "json":
            return [b"".join(json_chunks(document)).decode()]
        phase = document.pop("phase").T.astype("<f8").tobytes()
        return [b"".join(json_chunks(document)).decode(), phase]
