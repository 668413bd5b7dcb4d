"""The jobs that take samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.calibration import Calibration
from harmophase.demodulation import Demodulation, Options, StreamDemodulator, demodulate, join
from harmophase.demodulation.joining import ARRAYS
from harmophase.demodulation.notices import by_channel
from harmophase.demodulation.options import check_options, with_calibrations
from harmophase.demodulation.plan import calibrations_for
from harmophase.formats import Recording
from harmophase.modulation import IntensityModulation, resolve_rates
from harmophase.problems import ResultWarning
from harmophase_service.arrays import Array, rows
from harmophase_service.documents import (
    demodulation_document,
    limited_calibrations,
    plain,
    time_axis,
)
from harmophase_service.jobs.selection import Selection
from harmophase_service.outcome import Outcome
from harmophase_service.schemas.modulation import check_period
from harmophase_service.schemas.signal import (
    CalibrateParameters,
    DemodulateParameters,
    InspectParameters,
)
from harmophase_service.settings import Settings

_HEAD = 5
_COLUMNS = {"phase": "phase_rad", "displacement": "displacement_m", "uncertainty": "uncertainty_rad"}


def engine_options(
    parameters: CalibrateParameters, recording: Recording, settings: Settings
) -> tuple[Options, tuple[ResultWarning, ...]]:
    """The engine's keywords, with the file's rates where the parameters leave them open, and its warnings."""
    period, rate, frequency = (
        parameters.samples_per_period,
        parameters.sample_rate,
        parameters.modulation_frequency,
    )
    warnings = recording.warnings
    if (used := parameters.rates.sample_rate) is None:
        rate = recording.sample_rate
    elif recording.sample_rate and not math.isclose(used, recording.sample_rate, rel_tol=1e-3):
        message = (
            f"The sample rate {used:.9g} Hz was used, but the file states {recording.sample_rate:.9g} Hz."
        )
        warnings += (ResultWarning("sample_rate_overridden", message),)
    if period is None and frequency is None and not parameters.calibration:
        frequency = recording.modulation_frequency
    check_period(resolve_rates(period, rate, frequency), settings)
    options = Options(
        psi_m=parameters.psi_m,
        theta=parameters.theta,
        samples_per_period=period,
        sample_rate=rate,
        modulation_frequency=frequency,
        algorithm=parameters.engine_algorithm,
        order=parameters.order,
        start_index=parameters.start_index if "start_index" in parameters.model_fields_set else None,
        guards=settings.guards,
        model=parameters.model,
        share=parameters.share,
        calibration=parameters.calibration,
    )
    for saved in parameters.calibration or ():
        check_period(resolve_rates(saved.samples_per_period, None, None), settings)
    if isinstance(parameters, DemodulateParameters):
        light = parameters.intensity_modulation
        options |= Options(
            intensity_modulation=IntensityModulation(light.depth, light.phase) if light else None,
            dark_offset=parameters.dark_offset,
            bench=parameters.bench,
            beam=parameters.beam,
            unwrap=parameters.unwrap,
            calibrate=parameters.calibrate,
            decimate=parameters.decimate,
            wavelength=parameters.wavelength,
            passes=parameters.passes,
            sensitivity=parameters.sensitivity,
            unit=parameters.unit,
            include=parameters.include,
            previous_phase=parameters.previous_phase,
        )
    return options, warnings


def channel_names(recording: Recording) -> list[str]:
    return [channel.name for channel in recording.channels]


def demodulate_recording(recording: Selection, options: Options) -> Demodulation:
    if recording.measured:
        options = with_calibrations(options, recording.measured)
    if not recording.block_samples:
        return demodulate(recording.samples, **recording.reference_keyword, **options)

    def read(start: int, stop: int) -> SampleArray:
        channels = tuple(replace(each, samples=each.samples[start:stop]) for each in recording.channels)
        return replace(recording, channels=channels).samples

    return join(demodulate_blocks(recording, read, recording.block_samples, options))


def demodulate_blocks(
    recording: Selection, read: Callable[[int, int], SampleArray], size: int, options: Options
) -> Iterator[Demodulation]:
    """The result piece by piece. `read` gives all channels in a range of at most `size` indices."""
    if options["calibrate"] == "once":
        # A stream would see only the start, but the whole recording pins the frequency down.
        options = with_calibrations(options, calibrate_recording(recording, options))
    reference = recording.reference
    stream = StreamDemodulator(reference=reference is not None, **options)
    for start in range(0, recording.n_samples, size):
        stop = start + size
        yield stream.push(read(start, stop), reference=reference.samples[start:stop] if reference else None)
    yield stream.finish()


def run_demodulate(parameters: DemodulateParameters, recording: Selection, settings: Settings) -> Outcome:
    options, warnings = engine_options(parameters, recording, settings)
    result = demodulate_recording(recording, options)
    return demodulation_outcome(result, channel_names(recording), warnings, parameters)


def demodulation_outcome(
    result: Demodulation,
    names: Sequence[str],
    warnings: Sequence[ResultWarning],
    parameters: DemodulateParameters,
) -> Outcome:
    with_time = "time" in parameters.include
    document = demodulation_document(
        result,
        names,
        (*warnings, *result.warnings),
        with_time=with_time,
        calibration_version=parameters.calibration_version,
        beam=parameters.beam,
    )

    def table() -> dict[str, Array]:
        columns: dict[str, Array] = {"time_s" if result.sample_rate else "index": time_axis(result)}
        headings = _COLUMNS | {"measurand": with_unit("measurand", result.unit)}
        for field in ARRAYS:
            if field in document:
                columns |= channel_columns(headings.get(field, field), document[field], document["channels"])
        return columns

    return Outcome(document, "phase", table, result)


def with_unit(heading: str, unit: str | None) -> str:
    return f"{heading}_{unit}" if unit else heading


def channel_columns(heading: str, values: Array, names: Sequence[str]) -> dict[str, Array]:
    if len(names) == 1:
        return {heading: values}
    labels = names if len(set(names)) == len(names) else [f"{name} #{n}" for n, name in enumerate(names)]
    return {f"{heading}[{label}]": row for label, row in zip(labels, rows(values), strict=True)}


def calibrate_recording(
    recording: Selection, options: Options, *, at_start: bool = False
) -> tuple[Calibration, ...]:
    """Channel by channel, so that one that is read on demand is never read whole."""
    lanes = [channel.samples for channel in recording.channels]
    return calibrations_for(check_options(options), lanes, at_start=at_start, **recording.reference_keyword)


def searches_period(parameters: DemodulateParameters, recording: Selection, settings: Settings) -> bool:
    """Whether N is to be found from the samples, since neither the parameters nor the file state it."""
    if parameters.calibration or (parameters.calibrate == "off" and recording.reference is None):
        return False
    return not check_options(engine_options(parameters, recording, settings)[0]).rates.samples_per_period


def with_period(parameters: DemodulateParameters, period: float) -> DemodulateParameters:
    return parameters.model_copy(update={"samples_per_period": period, "modulation_frequency": None})


def run_calibrate(parameters: CalibrateParameters, recording: Selection, settings: Settings) -> Outcome:
    options, warnings = engine_options(parameters, recording, settings)
    found = calibrate_recording(recording, options)
    limited = limited_calibrations(found, parameters.calibration_version)[0]
    if len(found) == 1:
        return Outcome(replace(limited[0], warnings=warnings + limited[0].warnings).to_dict(), result=found)
    warnings += by_channel([each.warnings for each in limited])
    return Outcome(
        {"calibrations": [each.to_dict() for each in limited], "warnings": plain(warnings)}, result=found
    )


def run_inspect(_: InspectParameters, recording: Recording, __: Settings) -> Outcome:
    def numbers(values: Any) -> list[float]:
        with np.errstate(over="ignore", invalid="ignore"):
            return list((values.astype(np.float64) if values.dtype.kind == "f" else values).tolist())

    channels = [
        {
            "name": channel.name.encode(errors="replace").decode(),
            "unit": channel.unit,
            "n_samples": len(channel.samples),
            "head": numbers(channel.samples[:_HEAD]),
            "last": next(iter(numbers(channel.samples[-1:])), None),
        }
        for channel in recording.channels
    ]
    document = {
        "format": recording.format,
        "sample_rate": recording.sample_rate,
        "modulation_frequency": recording.modulation_frequency,
        "n_samples": recording.n_samples,
        "channels": channels,
        "warnings": plain(recording.warnings),
    }
    return Outcome(document)
