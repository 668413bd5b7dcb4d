"""The parameters that describe the modulation and choose the algorithm."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from harmophase.algorithms import CATALOGUE, Coefficients, canonical_name
from harmophase.modulation import Rates, resolve_rates
from harmophase_service.refusals import over_limit
from harmophase_service.schemas.base import (
    Model,
    Number,
    Parameters,
    Whole,
    from_json_text,
    settings_of,
    within,
)
from harmophase_service.schemas.sizes import COEFFICIENTS

if TYPE_CHECKING:
    from harmophase_service.settings import Settings

PSI_M = "Modulation amplitude ψm, in radians."
Numbers = Annotated[list[Number], Field(fail_fast=True)]


class OwnAlgorithm(Model):
    """Your own linear algorithm, φ = atan2(Σ a u, Σ b u)."""

    a: Numbers = Field(description="The numerator's weight for each sample of a window; any scale.")
    b: Numbers = Field(description="The denominator's weights, at the same scale.")
    step: Whole | None = Field(None, description="Samples between windows. Default: one period.")
    shifts: Numbers | None = Field(
        None, description="Each sample's phase shift in radians, where the modulation is not harmonic."
    )


def _algorithm(value: Any, _: ValidatorFunctionWrapHandler, info: ValidationInfo) -> str | OwnAlgorithm:
    # Choosing the union's branch here keeps the other branch's complaint out of a refusal.
    value = from_json_text(value)
    if isinstance(value, str):
        return canonical_name(value)
    if not isinstance(value, dict):
        raise ValueError("give an algorithm's name, or an object with the lists a and b")
    own = OwnAlgorithm.model_validate(value)
    within(info, "max_coefficients", len(own.a), "The number of coefficients")
    return own


class Carrier(Parameters):
    theta: Number | None = Field(None, description="Modulation phase θ at sample 0, in radians. Default 0.")
    samples_per_period: Number | None = Field(
        None,
        description="Samples in a modulation period, N; may be fractional. Default: sample_rate / "
        "modulation_frequency; else 4, or searched for when calibrating.",
    )
    sample_rate: Number | None = Field(None, description="Sample rate in Hz. Default: the file's.")
    modulation_frequency: Number | None = Field(
        None, description="Modulation frequency in Hz. Default: the file's."
    )

    @property
    def rates(self) -> Rates:
        return resolve_rates(self.samples_per_period, self.sample_rate, self.modulation_frequency)

    @model_validator(mode="after")
    def _period_within_limit(self, info: ValidationInfo) -> Self:
        check_period(self.rates, settings_of(info))
        return self


def check_period(rates: Rates, settings: "Settings") -> None:
    if (rates.samples_per_period or 0) > (limit := settings.max_samples_per_period):
        subject = f"samples_per_period ({rates.samples_per_period:.9g})"
        raise over_limit("samples_per_period", subject, "max_samples_per_period", limit)


def _order(value: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    within(info, "max_order", (order := validate(value)) or 0)
    return order


class AlgorithmChoice(Carrier):
    algorithm: Annotated[str | OwnAlgorithm, WrapValidator(_algorithm), COEFFICIENTS] = Field(
        "auto",
        description=f"One of {', '.join(entry.name for entry in CATALOGUE)}, or your own coefficients as an "
        "object. auto (default) is 4+1 at N = 4 and θ = 0, ml where a bench or a calibration calls for it, "
        "and otherwise compensated.",
    )
    order: Annotated[Whole | None, WrapValidator(_order)] = Field(
        None,
        description="Degree of the phase's motion that compensated and robust cancel, 0 to 8. Default 2.",
    )

    @property
    def engine_algorithm(self) -> str | Coefficients:
        own = self.algorithm
        return own if isinstance(own, str) else Coefficients(own.a, own.b, own.step, own.shifts)
