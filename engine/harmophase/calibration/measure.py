"""Measure the modulation of a whole record, or of its beginning."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np

from harmophase.algorithms import Coefficients, choose_scheme
from harmophase.calibration.beginning import measure_start
from harmophase.calibration.pipeline import measure
from harmophase.calibration.referenced import calibrate_with_reference
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.result import Calibration
from harmophase.checks import one_of, whole
from harmophase.modulation import MAX_START_INDEX, check_angle, check_psi_m, resolve_rates
from harmophase.problems import HarmophaseError
from harmophase.search.nominal import Nominal
from harmophase.search.record import Sliceable, not_one_channel

ModelChoice = Literal["auto", "basic"]


def calibrate(
    samples: Sliceable,
    *,
    reference: Sliceable | None = None,
    psi_m: float | None = None,
    theta: float | None = None,
    samples_per_period: float | None = None,
    sample_rate: float | None = None,
    modulation_frequency: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    start_index: int = 0,
    fixed_period: bool = False,
    model: ModelChoice = "auto",
) -> Calibration:
    """Measure ψm, θ, N, the levels and the hardware's faults from one channel's samples.

    The nominal values are all optional. They shorten the search, and choose among solutions that fit equally
    well.

    Args:
        samples: Of any integer or float type and scale; NaN marks a gap. Only `len()` and slices are used,
            and the amount read is bounded, so an object that reads a file on demand will do.
        reference: The drive's sine or its sync pulse, recorded beside the samples. It gives N and the
            carrier's wander. θ then counts from its upward zero crossing or rising edge, so the calibration
            fits any later record of the bench that has the same reference.
        psi_m: The nominal modulation amplitude, in radians.
        theta: The nominal phase of the carrier at the record's index 0, in radians. Of the two solutions
            (φ, θ) and (−φ, θ + π), the one nearer to it is returned; by default the one nearer to 0.
        samples_per_period: The nominal N, which may be fractional.
        sample_rate: Samples a second. With it the result states the modulation frequency.
        modulation_frequency: The carrier's nominal frequency, in Hz. With `sample_rate` it gives N.
        algorithm: The algorithm for which `predicted_error` is computed: a name, or own coefficients.
        order: That algorithm's order, where it has one.
        start_index: The record index of `samples[0]`.
        fixed_period: Take the stated N as exact.
        model: "auto" fits every term of the bench that the samples support. "basic" fits only ψm, θ, N, the
            levels and the first harmonic of the intensity modulation.

    Returns:
        The measured values with their standard errors, the `bench`, the `effects` of its faults on the
        phase, and `warnings`. `demodulate` takes it as `calibration`, and `save` stores it.

    Raises:
        HarmophaseError: Where the samples cannot decide. Lesser doubts come back in `warnings`.

    >>> index = np.arange(4000)
    >>> samples = 2 + np.cos(3 * np.sin(index / 300) + 2.2 * np.sin(2 * np.pi * index / 20.5 + 0.3))
    >>> found = calibrate(samples)
    >>> round(found.psi_m, 6), round(found.theta, 6), round(found.samples_per_period, 6)
    (2.2, 0.3, 20.5)
    """
    return measure_channel(samples, reference, request_from(locals()), at_start=False)


def calibrate_start(
    samples: Sliceable,
    *,
    reference: Sliceable | None = None,
    psi_m: float | None = None,
    theta: float | None = None,
    samples_per_period: float | None = None,
    sample_rate: float | None = None,
    modulation_frequency: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    start_index: int = 0,
    fixed_period: bool = False,
    model: ModelChoice = "auto",
) -> Calibration:
    """The calibration from which a `Tracker` starts.

    It is made on the record's beginning, which drift cannot smear, and widens only if that says too little.
    The arguments, their units and the refusals are those of `calibrate`.

    Returns:
        A calibration whose ψm and θ hold where the record begins.
    """
    return measure_channel(samples, reference, request_from(locals()), at_start=True)


def measure_channel(
    samples: Sliceable, reference: Sliceable | None, request: CalibrationRequest, *, at_start: bool
) -> Calibration:
    length, method = length_of(samples), measure_start if at_start else measure
    if reference is None:
        return method(samples, length, request, None)
    return calibrate_with_reference(samples, reference, request, method, at_start=at_start)


def length_of(samples: Any) -> int:
    if isinstance(samples, str | bytes | Mapping) or not hasattr(samples, "__getitem__"):
        raise not_one_channel()
    if getattr(samples, "ndim", 1) != 1 or not hasattr(samples, "__len__"):
        raise not_one_channel()
    if len(samples) and np.ndim(samples[:1]) != 1:
        raise not_one_channel()
    return len(samples)


def request_from(given: Mapping[str, Any]) -> CalibrationRequest:
    """From all the keywords of `calibrate`."""
    rates = resolve_rates(given["samples_per_period"], given["sample_rate"], given["modulation_frequency"])
    if given["fixed_period"] and rates.samples_per_period is None:
        raise HarmophaseError(
            "missing_parameter", "fixed_period needs the samples_per_period to keep.", "samples_per_period"
        )
    nominal = Nominal(
        psi_m=None if given["psi_m"] is None else check_psi_m(given["psi_m"]),
        theta=None if given["theta"] is None else check_angle("theta", given["theta"]),
        period=rates.samples_per_period,
        period_is_exact=bool(given["fixed_period"]),
        start_index=whole("start_index", given["start_index"], 0, MAX_START_INDEX),
    )
    if not isinstance(given["algorithm"], Coefficients):
        # A misspelt name or order is refused before the search, not after it.
        choose_scheme(given["algorithm"], order=given["order"])
    fit_bench = one_of("model", given["model"], get_args(ModelChoice)) == "auto"
    return CalibrationRequest(nominal, rates, given["algorithm"], given["order"], fit_bench)
