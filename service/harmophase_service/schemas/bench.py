"""The bench: one object with the hardware's terms, the same in every call and reply."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from harmophase.model import Bench
from harmophase_service.schemas.base import Model, Number, from_json_text

BENCH = (
    "What the hardware adds to the ideal signal, as a calibration's `bench` gives it; as JSON text in a "
    "query. Default: nothing."
)


class HarmonicTerm(Model):
    """One harmonic of a series."""

    order: int = Field(description="The multiple of the fundamental.")
    size: float = Field(description="Its size, as a share of what the series belongs to.")
    phase: float = Field(0, description="Its phase, in radians.")


class ResponseTerms(Model):
    """The detector's response H(s), with s = i f ÷ the carrier's frequency."""

    low_pass: list[float] = Field(
        default_factory=list, description="a1, a2, … of 1 / (1 + a1 s + a2 s² + …)."
    )
    ac_coupling: float = Field(0, description="The high-pass corner ÷ the carrier's frequency; 0 for DC.")


def _series(description: str) -> Any:
    return Field(default_factory=list, description=description)


class BenchTerms(Model):
    """What the hardware adds to the ideal signal. Any key may be left out."""

    drive: list[HarmonicTerm] = _series("Harmonics of the phase modulation, from order 2, as shares of ψm.")
    light: list[HarmonicTerm] = _series("Harmonics of the intensity modulation, as shares of the mean light.")
    fringe: list[HarmonicTerm] = _series("Harmonics of the fringe's shape, from order 2, as shares of Um.")
    crosstalk: list[HarmonicTerm] = _series("Harmonics of the drive's electrical pickup, as shares of Um.")
    response: ResponseTerms = Field(default_factory=ResponseTerms, description="The detector's response.")
    visibility: float = Field(1, description="Um ÷ U0; negative for an inverting detector.")


def _bench(value: Any) -> Bench | None:
    value = from_json_text(value)
    return None if value is None else Bench.from_dict(value)


BenchField = Annotated[Any, PlainValidator(_bench, json_schema_input_type=BenchTerms | None)]
"""A `Bench` or `None`. The engine checks it; the classes above only describe it."""


class IntensityParameters(Model):
    """The factor 1 + depth · sin(carrier + phase) on the light."""

    depth: Number = Field(description="Relative depth, from 0 to below 1.")
    phase: Number = Field(0, description="Phase against the carrier, in radians.")
