"""The replies: their OpenAPI description, and the types that the client returns."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase_service.schemas.base import GRID_DEPTHS, nested
from harmophase_service.schemas.bench import BenchTerms

_NUMBER = {"type": ["number", "null"]}
_AS_ARRAY = PlainValidator(np.asarray)
_AS_FLOATS = PlainValidator(lambda values: np.asarray(values, dtype=np.float64))
Values = Annotated[FloatArray, _AS_FLOATS, WithJsonSchema(nested(_NUMBER, [1])[0])]
Channels = Annotated[FloatArray, _AS_FLOATS, WithJsonSchema({"anyOf": nested(_NUMBER, [1, 2])})]
GridValues = Annotated[FloatArray, _AS_FLOATS, WithJsonSchema({"anyOf": nested(_NUMBER, GRID_DEPTHS)})]
Flags = Annotated[BoolArray, _AS_ARRAY, WithJsonSchema({"anyOf": nested({"type": "boolean"}, GRID_DEPTHS)})]
Samples = Annotated[SampleArray, _AS_ARRAY, WithJsonSchema(nested(_NUMBER, [1])[0])]
Ranges = list[tuple[float, float]]


def _about(description: str, *default: None) -> Any:
    return Field(*default, description=description)


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Problem(Reply):
    """A refusal, in the form of RFC 9457."""

    type: str = _about("Always about:blank; `code` tells refusals apart.")
    title: str = _about("The HTTP status in words.")
    status: int = _about("The HTTP status.")
    code: str = _about("A stable name for the cause.")
    detail: str = _about("The cause and the remedy.")
    parameter: str | None = _about("The parameter at fault, if there is one.")


class ReplyWarning(Reply):
    """A reason why the result may be wrong."""

    code: str = _about("A stable name for the doubt.")
    message: str = _about("What was seen, and what to do.")
    channel: int | None = _about("The row of the result that is concerned; null for all.", None)
    ranges: list[tuple[int, int]] | None = _about(
        "The first and last sample index of each stretch concerned; null for the whole record.", None
    )


class Figure(Reply):
    """A plot within a reply."""

    svg: str | None = _about("The picture.", None)
    refusal: dict[str, Any] | None = _about("The code and detail of why it cannot be drawn.", None)


class Warned(Reply):
    figures: dict[str, Figure] | None = _about("The plots that `figures` asked for, by name.", None)
    warnings: list[ReplyWarning] = _about("Reasons why the result may be wrong. Check them.")


class Intensity(Reply):
    """The factor 1 + depth · sin(carrier + phase) on the light."""

    depth: float | None = _about("Relative depth.")
    phase: float | None = _about("Phase against the carrier, in radians.")


class Measured(Reply):
    """The modulation's parameters, or the 1σ uncertainty of each."""

    psi_m: float | None = _about("Modulation amplitude ψm, in radians.")
    theta: float | None = _about("Modulation phase θ at the record's sample 0, in radians.")
    samples_per_period: float | None = _about("Samples in a modulation period, N.")
    modulation_frequency: float | None = _about("In Hz; null without a sample rate.")
    offset: float | None = _about("U0, with any dark offset, in the samples' unit.")
    amplitude: float | None = _about("Um, in the samples' unit.")
    dark_offset: float | None = _about(
        "The reading without light, in the samples' unit; 0 unless the data call for it.", None
    )
    intensity_modulation: Intensity = _about("Modulation of the light at the carrier frequency.")


class BenchEffect(Reply):
    """One fault of the hardware."""

    name: str = _about(
        "drive_distortion, intensity_modulation, fringe_shape, crosstalk, detector_response, other_beam or "
        "interference."
    )
    size: float | None = _about("As a share of ψm, of the light, of Um or, for the detector, of the signal.")
    phase_error: float | None = _about("What it would cause if left uncorrected, in radians RMS.")


class FurtherBeam(Reply):
    """Another beam on the same detector."""

    psi_m: float = _about("Its modulation amplitude, in radians.")
    theta: float = _about("Its carrier's phase at the record's sample 0, in radians.")
    samples_per_period: float = _about("Its N. With exactly the strongest beam's, it has the same drive.")
    amplitude: float = _about("Its Um, in the samples' unit.")


class InterferingSine(Reply):
    """A sine at a frequency of its own."""

    samples_per_period: float = _about("The samples in one of its periods.")
    amplitude: float = _about("In the samples' unit.")


class CalibrationDocument(Warned, Measured):
    """Save it, and pass it to later calls as `calibration`."""

    version: int = _about("The document's format.")
    sample_rate: float | None = _about("In Hz, if known.")
    uncertainty: Measured = _about("1σ of each parameter, in its unit.")
    residual: float | None = _about("RMS misfit divided by Um.")
    delta_psi: float | None = _about("Relative error Δψ against the nominal ψm.")
    delta_theta: float | None = _about("Error Δθ against the nominal θ, in radians.")
    predicted_error: float | None = _about("The worst phase error that these cause uncorrected, in radians.")
    bench: BenchTerms | None = _about("The hardware's terms that the samples support.", None)
    effects: list[BenchEffect] | None = _about("The faults found, the most harmful first.", None)
    phase_speed: float | None = _about("The fastest motion of the phase seen, in radians a period.", None)
    light_speed: float | None = _about("The RMS change of the levels in a period ÷ Um, if they change.", None)
    from_reference: bool | None = _about("Whether θ counts from a reference channel.", None)
    beams: list[FurtherBeam] | None = _about("Beams 1 and up, the strongest first; in version 3.", None)
    interference: list[InterferingSine] | None = _about("The strongest first; in version 3.", None)
    bandwidth: float | None = _about(
        "The band in which beams and interference are told apart ÷ the carrier's frequency.", None
    )
    amplitude_fluctuation: float | None = _about("The RMS change of Um ÷ Um, if it changes.", None)
    leak_error: float | None = _about(
        "The RMS phase error in radians, if that change comes from a second sensor that leaks in.", None
    )


class CalibrationsReply(Warned):
    """The reply for several channels. It too can be passed as `calibration`."""

    calibrations: list[CalibrationDocument] = _about("One for each channel.")


Calibrations = CalibrationsReply
"""Its name in 0.1.0 and 0.2.0."""


class Track(Reply):
    """The parameters that calibrate=track found, at knots along the record."""

    index: Values = _about("Each knot's sample index.")
    time: Values | None = _about("Each knot's time in seconds; null without a sample rate.")
    psi_m: Values = _about("ψm in radians.")
    theta: Values = _about("θ in radians, counted against the calibration's N.")
    samples_per_period: Values = _about("The local N.")
    held: Flags = _about("True where the signal said nothing and the last good values were kept.")


class Demodulated(Warned):
    algorithm: str = _about("The algorithm that ran.")
    channels: list[str] = _about("The name of each row of the results: its channel's, and any beam's.")
    rows: list[tuple[int, int]] | None = _about(
        "Unless beam is 0, each row's channel and beam. The channel is its index in calibration and track.",
        None,
    )
    sample_rate: float | None = _about("In Hz, if known.")
    phase_uncertainty: float | list[float | None] | None = _about(
        "The expected RMS error of the phase, in radians; one for each of several rows.", None
    )
    calibration: CalibrationDocument | list[CalibrationDocument] | None = _about(
        "The calibration used, if any; one for each of several channels.", None
    )
    sensitivity: float | list[float] | None = _about(
        "Radians for each unit, if stated; one for each of several rows.", None
    )
    unit: str | None = _about("The unit of the measurand, if stated.", None)


class DemodulateReply(Demodulated):
    """One channel gives flat lists; several channels or beams give lists of lists."""

    phase: Channels = _about("Radians; null for a void window. phase[k] is at sample first_index + k · step.")
    first_index: float = _about("The sample index to which the first phase belongs.")
    step: float = _about("Samples between phases.")
    next_index: int = _about("The sample index at which the record's next block must start.")
    last_phase: float | list[float | None] | None = _about("Radians: the next block's previous_phase.")
    amplitude: Channels | None = _about("Um in the samples' unit, if included.", None)
    offset: Channels | None = _about("U0, with any dark offset, in the samples' unit, if included.", None)
    displacement: Channels | None = _about("Metres, if a wavelength was given.", None)
    measurand: Channels | None = _about("The phase ÷ the sensitivity, in unit, if included.", None)
    uncertainty: Channels | None = _about("Each phase's expected error in radians, if included.", None)
    time: Values | None = _about("Each phase's time from sample 0, in time_unit, if included.", None)
    time_unit: str | None = _about("s, or sample without a sample rate.", None)
    track: Track | list[Track] | None = _about(
        "The parameters against time, with calibrate=track or a reference.", None
    )


class ToneFigures(Reply):
    frequency: float = _about("In frequency_unit.")
    amplitude: float = _about("Peak size in radians.")
    thd_db: float | None = _about("Harmonics 2 to 10 against the tone, in dB; null if none is below Nyquist.")
    sinad_db: float = _about("The tone against noise and distortion, in dB.")


class Density(Reply):
    frequency: Values = _about("In frequency_unit.")
    frequency_unit: str = _about("Hz, or 1/sample without a sample rate.")
    asd: Channels = _about(
        "One-sided amplitude spectral density of the phase, in rad/√Hz; null for an unusable channel."
    )
    measurand_asd: Channels | None = _about("The same in unit/√Hz, if a sensitivity was given.", None)
    unit: str | None = _about("The unit of the measurand, if stated.", None)
    response: Channels | None = _about(
        "The demodulation's gain at each frequency, which was divided out.", None
    )
    tone: ToneFigures | list[ToneFigures | None] | None = _about("The main tone; null if none stands out.")


class SpectrumReply(Density, Demodulated):
    """One channel gives a flat list; several channels or beams give a list of lists."""


class NoSpectrum(Reply):
    refusal: Problem = _about("Why this phase has no spectrum.")


class ReportReply(DemodulateReply):
    """The reply of /v1/demodulate with a spectrum. `leftover_samples` is given only where it matters."""

    spectrum: Density | NoSpectrum = _about("As from /v1/spectrum.")


class ChannelSummary(Reply):
    name: str = _about("The name to pass as channel.")
    unit: str | None = _about("The unit that the file states.")
    n_samples: int = _about("The channel's length in samples.")
    head: list[float | None] = _about("Its first values.")
    last: float | None = _about("Its last value.")


class InspectReply(Warned):
    format: str = _about("The format that the content was recognised as.")
    sample_rate: float | None = _about("In Hz, if the file states or implies it.")
    modulation_frequency: float | None = _about("In Hz, if the file states it.")
    n_samples: int = _about("Samples in the longest channel.")
    channels: list[ChannelSummary] = _about("The signals. A time or index column is none.")


class Analysed(Warned):
    algorithm: str = _about("The algorithm analysed.")


class SimulatedReply(Analysed):
    """Arrays have the parameters' broadcast shape, with null where ψm is not allowed."""

    error: GridValues = _about("Radians: signed at phi0, or without phi0 the largest magnitude over all φ0.")
    noise_rms: GridValues = _about("RMS phase noise in radians: at phi0, or over all φ0.")


class Terms(Reply):
    amplitude: GridValues = _about("The error from Δψ, in radians.")
    start_phase: GridValues = _about("The error from Δθ, in radians.")
    motion: GridValues = _about("The error from δ and γ, in radians.")


class AnalyticReply(SimulatedReply):
    """Arrays have the parameters' broadcast shape, with null where ψm is not allowed."""

    terms: Terms = _about("Each source alone: signed at phi0, or its own worst case.")
    valid: Flags = _about("False where the series is over 10 % of the worst case away from the exact value.")


class RangesBySource(Reply):
    amplitude: Ranges = _about("Ranges of ψm in radians where Δψ alone meets its criterion.")
    start_phase: Ranges = _about("The same for Δθ.")
    motion: Ranges = _about("The same for the phase's motion.")
    noise: Ranges = _about("The same for noise.")
    bench: Ranges = _about("The same for the bench's faults.")


class BudgetCurves(Terms):
    """The errors against ψm."""

    psi_m: Values = _about("A rising, uneven grid of ψm in radians.")
    noise: Values = _about("Twice the RMS phase noise, in radians.")
    bench: Values = _about("The error from the bench's faults alone, in radians; 0 without a bench.")
    total: Values = _about("The exact worst case of all disturbances together, plus noise, in radians.")
    allowed: Flags = _about("False in guard bands and where the algorithm is too noisy.")


class RecommendReply(Analysed):
    ranges: Ranges = _about(
        "[low, high] pairs of ψm in radians where all criteria hold, guard bands removed."
    )
    by_source: RangesBySource = _about("Each mechanism's own ranges.")
    best_psi_m: float | None = _about("The ψm with the least total error, in radians; null without a range.")
    best_error: float | None = _about("The total error there, in radians.")
    notes: list[str] = _about("What was assumed and, without a range, what would have to improve.")
    budget: BudgetCurves = _about("The curves behind the advice.")


class ToleranceReply(Analysed):
    delta_psi: GridValues = _about("The largest relative error of ψm, alone and of either sign.")
    delta_theta: GridValues = _about("The largest error of θ, alone and of either sign, in radians.")


class SynthesizeReply(Warned):
    samples: Samples = _about("The photodetector samples: floats, or ADC codes.")
    phase: Values = _about("The true phase at every sample, in radians.")
    beam_phases: Channels | None = _about(
        "With beams, one row for each beam's true phase: `phase`, and then theirs in the order given.", None
    )
    samples_per_period: float = _about("N.")
    sample_rate: float | None = _about("In Hz, if known.")


class AlgorithmEntry(Reply):
    name: str = _about("The name to pass as algorithm.")
    summary: str = _about("What it does.")
    window: str = _about("Its window's length in samples.")
    requires: str = _about("Where it may be used.")


class AlgorithmsReply(Reply):
    algorithms: list[AlgorithmEntry] = _about("The built-in algorithms.")
    guard_band: float = _about("Radians of ψm that ols4 and 4+1 keep clear of each multiple of π.")
    max_noise_gain: float = _about("The noise gain above which other algorithms are refused.")


class HealthReply(Reply):
    status: str = _about("ok.")
    version: str = _about("The service's version.")
    api_key_required: bool = _about("Whether /v1 routes need the API key.")
