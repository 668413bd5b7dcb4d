"""The parameters of the jobs that take samples."""

from typing import Annotated, Any, Literal, cast

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema

from harmophase.calibration import Calibration
from harmophase.calibration.channels import Share
from harmophase.demodulation.options import CalibrationMode, Extra
from harmophase.model.sources import MOST_BEAMS
from harmophase_service.schemas.base import (
    Number,
    Parameters,
    Whole,
    as_list,
    as_words,
    from_json_text,
    settings_of,
    within,
)
from harmophase_service.schemas.bench import BENCH, BenchField, IntensityParameters
from harmophase_service.schemas.modulation import PSI_M, AlgorithmChoice
from harmophase_service.schemas.sizes import CALIBRATIONS, CHANNELS, ROWS


def _either(item: dict[str, Any]) -> WithJsonSchema:
    """One item, a list of them, or null for the default."""
    return WithJsonSchema({"anyOf": [item, {"type": "array", "items": item}, {"type": "null"}]})


def _channels(value: Any) -> list[str | int] | None:
    if value is None:
        return None
    if not all(type(item) in (str, int) for item in as_list(value)):
        raise ValueError("give a channel's name, its index from 0, a list of these, or all")
    return list(as_list(value))


def _one_channel(value: Any) -> str | int | None:
    if value is None or type(value) in (str, int):
        return cast(str | int | None, value)
    raise ValueError("give a channel's name, or its index from 0")


def _beams(value: Any) -> int | list[int] | Literal["all"]:
    words = [str(item) for item in as_words(0 if value is None else from_json_text(value))]
    if words == ["all"]:
        return "all"
    if not (0 < len(words) <= MOST_BEAMS and set(words) <= set(map(str, range(MOST_BEAMS)))):
        raise ValueError(f"give up to {MOST_BEAMS} indices from 0 to {MOST_BEAMS - 1}, or all")
    return list(map(int, words)) if words[1:] else int(words[0])


def _for_each_channel(value: Any) -> Any:
    if value in (None, "null"):
        return None
    return [None if item == "null" else item for item in as_list(from_json_text(value))]


def _calibrations(value: Any, info: ValidationInfo) -> list[Calibration] | None:
    value = from_json_text(value)
    if isinstance(value, dict) and "calibrations" in value:
        value = value["calibrations"]
    within(info, "max_channels", len(as_list(value)), "The number of calibrations")
    return None if value is None else [Calibration.from_dict(document) for document in as_list(value)]


def _version(value: int | None, info: ValidationInfo) -> int:
    if value == 0:
        raise ValueError("the first version is 1")
    return value or settings_of(info).calibration_version


class InspectParameters(Parameters):
    """How to read the samples."""

    dtype: str | None = Field(
        None,
        description="Sample type of headerless data: int16, uint16, int12, float32, >i2 (big-endian), …",
    )
    channels: Whole | None = Field(
        None, description="Number of interleaved channels in headerless binary data."
    )
    channel: Annotated[
        list[str | int] | None, PlainValidator(_channels), CHANNELS, _either({"type": ["string", "integer"]})
    ] = Field(None, description="Channel to use, by name or by index from 0. May repeat, or be all.")


class CalibrateParameters(InspectParameters, AlgorithmChoice):
    """Any nominal values that are known. `algorithm` serves only the predicted error."""

    psi_m: Number | None = Field(None, description=f"{PSI_M} Required, unless calibrating.")
    reference: Annotated[
        str | int | None,
        PlainValidator(_one_channel),
        WithJsonSchema({"type": ["string", "integer", "null"]}),
    ] = Field(
        None,
        description="The channel that holds the drive or its sync pulse, by name or by index from 0. "
        "theta then counts from its upward zero crossing or rising edge.",
    )
    model: Literal["auto", "basic"] = Field(
        "auto",
        description="What calibration fits. auto (default): every term of the bench that the samples "
        "support. basic: only ψm, θ, N, the levels and the light's first harmonic.",
    )
    share: Share = Field(
        "none",
        description="What several channels have in common when they are calibrated. none (default): each "
        "stands alone. frequency: the liveliest measure N together. modulation: also ψm, θ and the drive's "
        "shape, so that still channels get them from those that move, and all have one sign.",
    )
    start_index: Whole = Field(
        0, description="Index in the record of the first sample sent: the last reply's next_index. Default 0."
    )
    calibration: Annotated[
        list[Any] | None, PlainValidator(_calibrations), CALIBRATIONS, _either({"type": "object"})
    ] = Field(
        None,
        description="A saved calibration, or one for each channel; as JSON text in a query. When "
        "calibrating, it gives the nominal values.",
    )
    calibration_version: Annotated[Whole | None, AfterValidator(_version)] = Field(
        None,
        validate_default=True,
        description="The highest format version of a calibration that the caller reads. Default: the "
        "service's setting, which is 2; the client and the command send their own.",
    )


class DemodulateParameters(CalibrateParameters):
    """How to turn the samples into phase."""

    bench: BenchField = Field(None, description=BENCH)
    intensity_modulation: Annotated[IntensityParameters | None, BeforeValidator(from_json_text)] = Field(
        None,
        description="Modulation of the light at the carrier frequency: its depth, and its phase in radians.",
    )
    dark_offset: Number | None = Field(
        None, description="The reading without light, in the samples' unit. Default 0."
    )
    beam: Annotated[
        int | list[int] | Literal["all"], PlainValidator(_beams), _either({"type": ["integer", "string"]})
    ] = Field(
        0,
        description="Which of the calibration's beams to return: an index, or all. May repeat. Default 0, "
        "the strongest. Several come back as several channels do, with each channel's beams in a row.",
    )
    unwrap: bool = Field(True, description="Remove the jumps of 2π. Default true.")
    calibrate: CalibrationMode = Field(
        "off",
        description="off (default); once measures the modulation from the samples, with the stated values as "
        "nominal; track also follows its drift.",
    )
    decimate: Whole = Field(1, description="Low-pass the phase and keep one value in this many. Default 1.")
    wavelength: Number | None = Field(
        None, description="Wavelength in metres. Adds displacement to the reply."
    )
    passes: Whole = Field(
        2, description="How often the light crosses the displacement. Default 2, a reflection."
    )
    sensitivity: Annotated[
        list[Number] | None, BeforeValidator(_for_each_channel), ROWS, _either({"type": "number"})
    ] = Field(
        None,
        description="Radians for each unit of what the sensor measures: one number, or one for each channel "
        "and beam. May repeat. It gives the measurand and its spectrum.",
    )
    unit: str | None = Field(None, description="The name of the sensitivity's unit, such as Pa or nε.")
    include: Annotated[list[Extra], BeforeValidator(as_words)] = Field(
        default_factory=list,
        description="Further arrays: amplitude, offset, time, displacement, measurand, uncertainty. "
        "May repeat.",
    )
    previous_phase: Annotated[
        list[Number | None] | None,
        BeforeValidator(_for_each_channel),
        ROWS,
        _either({"type": ["number", "null"]}),
    ] = Field(None, description="The last reply's last_phase, in radians; one for each channel and beam.")


class SpectrumParameters(DemodulateParameters):
    """As for demodulation. The phase is always unwrapped."""

    segment_length: Whole | None = Field(
        None,
        description="Phase values in each averaged segment. Default: about a quarter of all, at most 65,536.",
    )


class StreamParameters(DemodulateParameters):
    """The first message of a stream."""

    format: Literal["json", "npz", "raw"] = Field("json", description="The form of the phase frames.")


class ReplyChoice(Parameters):
    """The form of the reply, which every job takes beside its own parameters."""

    format: Any = None
    plot: Any = None
    figures: Annotated[list[str], BeforeValidator(as_words)] = Field(default_factory=list)
