"""The parameters of the jobs that take samples."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from harmophase.calibration import Calibration
from harmophase.demodulation.options import CalibrationMode, Extra
from harmophase_service.schemas.base import Number, Parameters, Whole, as_list, as_words, from_json_text
from harmophase_service.schemas.modulation import PSI_M, AlgorithmChoice


def _either(item: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [item, {"type": "array", "items": item}]})


def _channels(value: Any) -> list[str | int]:
    if not all(type(item) in (str, int) for item in as_list(value)):
        raise ValueError("give a channel's name, its index from 0, a list of these, or all")
    return list(as_list(value))


def _phases(value: Any) -> Any:
    if value in (None, "null"):
        return None
    return [None if item == "null" else item for item in as_list(from_json_text(value))]


def _calibrations(value: Any) -> list[Calibration] | None:
    value = from_json_text(value)
    if isinstance(value, dict) and "calibrations" in value:
        value = value["calibrations"]
    return None if value is None else [Calibration.from_dict(document) for document in as_list(value)]


class InspectParameters(Parameters):
    """How to read the samples."""

    dtype: str | None = Field(
        None,
        description="Sample type of headerless binary data: int16, uint16, float32, >i2 (big-endian), …",
    )
    channels: Whole | None = Field(
        None, description="Number of interleaved channels in headerless binary data."
    )
    channel: Annotated[
        list[str | int] | None, PlainValidator(_channels), _either({"type": ["string", "integer"]})
    ] = Field(None, description="Channel to use, by name or by index from 0. May repeat, or be all.")


class CalibrateParameters(InspectParameters, AlgorithmChoice):
    """Any nominal values that are known. `algorithm` serves only the predicted error."""

    psi_m: Number | None = Field(None, description=f"{PSI_M} Required, unless calibrating.")
    start_index: Whole = Field(
        0, description="Index in the record of the first sample sent: the last reply's next_index. Default 0."
    )
    calibration: Annotated[list[Any] | None, PlainValidator(_calibrations), _either({"type": "object"})] = (
        Field(
            None,
            description="A saved calibration, or one for each channel; as JSON text in a query. When "
            "calibrating, it gives the nominal values.",
        )
    )


class DemodulateParameters(CalibrateParameters):
    """How to turn the samples into phase."""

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
    include: Annotated[list[Extra], BeforeValidator(as_words)] = Field(
        default_factory=list, description="Further arrays: amplitude, offset, time, displacement. May repeat."
    )
    previous_phase: Annotated[
        list[Number | None] | None, BeforeValidator(_phases), _either({"type": ["number", "null"]})
    ] = Field(None, description="The last reply's last_phase, in radians; one for each channel.")


class SpectrumParameters(DemodulateParameters):
    """As for demodulation. The phase is always unwrapped."""

    segment_length: Whole | None = Field(
        None,
        description="Phase values in each averaged segment. Default: about a quarter of all, at most 65,536.",
    )


class StreamParameters(DemodulateParameters):
    """The first message of a stream."""

    format: Literal["json", "npz", "raw"] = Field("json", description="The form of the phase frames.")
