"""Book a job's memory, so that it is not refused for what it will never take."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from harmophase.calibration import Calibration
from harmophase.problems import ResultWarning, TooLargeError
from harmophase.reference import check_reference, survey
from harmophase_service.jobs import JOBS, Job
from harmophase_service.jobs.memory import block_samples, footprint, may_find_sources, may_run_ml
from harmophase_service.jobs.selection import Selection
from harmophase_service.jobs.signal import calibrate_recording, engine_options, searches_period, with_period
from harmophase_service.refusals import Refusal
from harmophase_service.schemas.base import Parameters
from harmophase_service.schemas.signal import DemodulateParameters
from harmophase_service.settings import Settings

_Asked = TypeVar("_Asked", bound=DemodulateParameters)
ML_DOES_NOT_FIT = ResultWarning(
    "algorithm_replaced",
    "This bench or this fast a phase calls for ml, which would not fit the service's memory, so compensated "
    "ran. It leaves the error from a distorted fringe or from fast motion. Give algorithm=compensated with "
    "any further block. For ml, send shorter blocks, decimate less, or raise HARMOPHASE_MAX_MEMORY_BYTES.",
)


def without_ml(parameters: _Asked) -> _Asked:
    return parameters.model_copy(update={"algorithm": "compensated"})


def samples_decide(parameters: DemodulateParameters, recording: Selection, settings: Settings) -> bool:
    """Whether N, the beams, or what `auto` stands for, is known only once the samples have been seen."""
    chooses = parameters.algorithm == "auto" and parameters.calibrate != "off" and may_run_ml(parameters)
    return chooses or may_find_sources(parameters) or searches_period(parameters, recording, settings)


def book_job(
    job: Job,
    parameters: Parameters,
    recording: Selection | None,
    settings: Settings,
    book: Callable[[int], None],
    *,
    drawn: bool,
) -> tuple[Parameters, Selection | None]:
    """Call `book` with the bytes needed, and return the parameters and the recording to run the job with.

    These differ from the given ones where `auto` stands for an `ml` that can never fit. The recording
    also keeps what a look at it has measured, and says if it is to be taken in blocks.
    """
    worst = job.memory(parameters, recording, settings, drawn=drawn)
    if recording is None or not isinstance(parameters, DemodulateParameters):
        book(worst)
        return parameters, recording
    known, measured, needed = parameters, tuple[Calibration, ...](), worst
    if samples_decide(parameters, recording, settings):
        # A look at the samples may cost a second calibration. A job within its share keeps no other job out.
        in_blocks = block_samples(footprint(parameters, recording, settings), recording, settings)
        if worst <= settings.max_memory_bytes / settings.max_jobs and not in_blocks:
            with suppress(Refusal):
                book(worst)
                return parameters, recording
        known, measured = _look(parameters, recording, settings, book)
        # A reference and an earlier block each make a saved calibration mean something else.
        if parameters.calibrate == "once" and not (recording.reference or parameters.previous_phase):
            recording = replace(recording, measured=measured)
        needed = job.memory(known, recording, settings, drawn=drawn, measured=measured)
    if size := block_samples(footprint(known, recording, settings, measured), recording, settings):
        recording = replace(recording, block_samples=size)
    try:
        book(needed)
    except TooLargeError:
        if parameters.algorithm != "auto" or not may_run_ml(known, measured):
            raise
        book(job.memory(without_ml(known), recording, settings, drawn=drawn, measured=measured))
        return without_ml(parameters), replace(recording, warnings=(*recording.warnings, ML_DOES_NOT_FIT))
    return parameters, recording


def _look(
    parameters: DemodulateParameters, recording: Selection, settings: Settings, book: Callable[[int], None]
) -> tuple[DemodulateParameters, tuple[Calibration, ...]]:
    """What the job will find: the calibrations, or else the reference's N, as a parameter."""
    calibrating = JOBS["calibrate"]
    nominal = {name: getattr(parameters, name) for name in calibrating.parameters.model_fields}
    book(
        calibrating.memory(
            calibrating.parameters.model_construct(**nominal), recording, settings, drawn=False
        )
    )
    if parameters.calibrate != "off":
        options = engine_options(parameters, recording, settings)[0]
        return parameters, calibrate_recording(recording, options, at_start=parameters.calibrate == "track")
    assert recording.reference is not None
    drive = check_reference(recording.reference.samples, recording.n_samples)
    shape = survey(drive, None)
    return (with_period(parameters, shape.period) if shape else parameters), ()
