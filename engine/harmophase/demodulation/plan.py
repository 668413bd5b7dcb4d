"""From a request to each channel's modulation, calibration and kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

from harmophase.algorithms import Coefficients, Guards, Scheme, canonical_name, choose_scheme
from harmophase.calibration import Calibration
from harmophase.checks import finite
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.grid import WindowGrid
from harmophase.demodulation.kernel import Kernel, build_kernel
from harmophase.demodulation.options import CheckedOptions
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MIN_PSI_M, STEADY_LIGHT, Modulation, check_psi_m
from harmophase.problems import HarmophaseError, ResultWarning

_GENERAL_FORM = {"auto": "compensated", "4+1": "compensated", "ols4": "ols"}
_CACHED_LENGTH = 4096
_Each = TypeVar("_Each")


@dataclass(frozen=True, eq=False)
class Plan:
    """How a record's channels are demodulated. They share one scheme, and so one time axis."""

    request: CheckedOptions
    scheme: Scheme
    modulations: tuple[Modulation, ...]
    calibrations: tuple[Calibration, ...]
    sample_rate: float | None
    warnings: tuple[ResultWarning, ...]
    grid: WindowGrid
    decimator: Decimator

    def kernels(self, drifts: Sequence[Drift] = ()) -> list[Kernel]:
        guards = self.request.guards
        if drifts:
            return [
                build_kernel(self.scheme, modulation, guards, drift=drift)
                for modulation, drift in zip(self.modulations, drifts, strict=True)
            ]
        build = _cached_kernel if self.scheme.length <= _CACHED_LENGTH else _cached_kernel.__wrapped__
        built = {each: build(self.scheme, each, guards) for each in set(self.modulations)}
        return [built[each] for each in self.modulations]

    def samples_needed(self, start: int) -> int:
        """How many samples from index `start` give one output."""
        first = self.decimator.usable(range(self.grid.first_from(start), 0))[0].start
        return self.grid.end(first + self.decimator.length - 1) - start


@lru_cache(maxsize=32)
def _cached_kernel(scheme: Scheme, modulation: Modulation, guards: Guards) -> Kernel:
    return build_kernel(scheme, modulation, guards)


@lru_cache(maxsize=32)
def _named_scheme(name: str, samples_per_period: float | None, theta: float, order: int | None) -> Scheme:
    # Kernels are cached by their scheme's identity.
    return choose_scheme(name, samples_per_period=samples_per_period, theta=theta, order=order)


def make_plan(request: CheckedOptions, channels: int, measured: Sequence[Calibration] = ()) -> Plan:
    """The plan for stated parameters, for saved calibrations, or for those just `measured`."""
    calibrations = tuple(measured or for_each_channel("calibration", request.calibrations, channels))
    sample_rate = request.rates.sample_rate
    warnings: list[ResultWarning] = []
    if calibrations:
        modulations = tuple(each.modulation for each in calibrations)
        scheme = _calibrated_scheme(request, calibrations, warnings)
        if not measured:
            _check_saved(request, calibrations[0], warnings)
        sample_rate = sample_rate or calibrations[0].sample_rate
    else:
        scheme, modulation = _stated(request, warnings)
        modulations = (modulation,) * channels
        if not sample_rate and request.rates.modulation_frequency:
            sample_rate = request.rates.modulation_frequency * scheme.samples_per_period
    grid, decimator = WindowGrid(scheme.step, scheme.length), Decimator(request.decimate)
    return Plan(request, scheme, modulations, calibrations, sample_rate, tuple(warnings), grid, decimator)


def _stated(request: CheckedOptions, warnings: list[ResultWarning]) -> tuple[Scheme, Modulation]:
    own, period, theta = request.algorithm, request.rates.samples_per_period, request.theta or 0.0
    psi_m = request.psi_m
    light, dark = request.intensity or STEADY_LIGHT, request.dark_offset or 0.0
    if isinstance(own, Coefficients):
        if light.depth:
            _calibratable_name(request)
        psi_m = None if psi_m is None else check_psi_m(psi_m)
        scheme = choose_scheme(own, samples_per_period=period, theta=theta, order=request.order, psi_m=psi_m)
        # With shifts of its own an algorithm ignores ψm.
        return scheme, Modulation(psi_m or 1.0, theta)
    scheme = _named_scheme(own, period, theta, request.order)
    if light.depth:
        scheme = _general_scheme(request, scheme.samples_per_period, warnings)
    if psi_m is None:
        raise HarmophaseError(
            "missing_parameter",
            "psi_m is missing. Give the modulation amplitude in radians, or calibrate=once to measure it.",
            "psi_m",
        )
    if scheme.singular_at_multiples_of_pi and abs(finite("psi_m", psi_m)) < MIN_PSI_M:
        request.guards.check(scheme, psi_m, theta, math.inf)
    return scheme, Modulation(psi_m, theta, period or DEFAULT_SAMPLES_PER_PERIOD, light, dark)


def _calibrated_scheme(
    request: CheckedOptions, calibrations: Sequence[Calibration], warnings: list[ResultWarning]
) -> Scheme:
    periods = {each.samples_per_period for each in calibrations}
    if len(periods) > 1:
        raise HarmophaseError(
            "conflicting_parameters",
            "The calibrations differ in samples_per_period, so the channels have no common time axis. "
            "Calibrate the channels in one call, or demodulate them one by one.",
            "calibration",
        )
    return _general_scheme(request, periods.pop(), warnings)


def _general_scheme(request: CheckedOptions, period: float, warnings: list[ResultWarning]) -> Scheme:
    """The algorithm asked for, in the form whose weights can be designed for any θ and bench."""
    name = _calibratable_name(request)
    general = _GENERAL_FORM.get(name, name)
    if name not in ("auto", general):
        warnings.append(
            ResultWarning(
                "algorithm_replaced",
                f"{name} holds only for theta 0 on an ideal bench, so its general form {general} ran.",
            )
        )
    return _named_scheme(general, period, 0.0, request.order)


def _calibratable_name(request: CheckedOptions) -> str:
    if isinstance(request.algorithm, Coefficients):
        raise HarmophaseError(
            "conflicting_parameters",
            "Own coefficients are fixed and cannot follow a calibration, a bench or a reference. "
            "Choose a built-in algorithm.",
            "algorithm",
        )
    return canonical_name(request.algorithm)


def _check_saved(request: CheckedOptions, saved: Calibration, warnings: list[ResultWarning]) -> None:
    rate = request.rates.sample_rate
    if rate and saved.sample_rate and not math.isclose(rate, saved.sample_rate, rel_tol=1e-4):
        raise HarmophaseError(
            "conflicting_parameters",
            f"The calibration was made at {saved.sample_rate:.9g} samples a second, but sample_rate is "
            f"{rate:.9g}. Add calibrate=once to measure again, starting from it.",
            "calibration",
        )
    stated = {
        "psi_m": request.psi_m,
        "theta": request.theta,
        "samples_per_period": request.rates.samples_per_period,
        "intensity_modulation": request.intensity,
        "dark_offset": request.dark_offset,
    }
    if replaced := [name for name, value in stated.items() if value not in (None, getattr(saved, name))]:
        message = f"The calibration's values were used in place of the stated {' and '.join(replaced)}."
        warnings.append(ResultWarning("nominal_values_unused", message))


def calibrate_channels(
    request: CheckedOptions, channels: Sequence[Any], method: Callable[..., Calibration]
) -> tuple[Calibration, ...]:
    """Calibrate each channel with `method`. The first sets N for all, since they share the clocks."""
    name = _calibratable_name(request)
    results: list[Calibration] = []
    for number, (samples, nominal) in enumerate(
        zip(channels, nominal_values(request, len(channels)), strict=True)
    ):
        checkpoint()
        if results:
            nominal |= {"samples_per_period": results[0].samples_per_period, "fixed_period": True}
            nominal |= {"sample_rate": results[0].sample_rate, "modulation_frequency": None}
        try:
            results.append(
                method(
                    samples, algorithm=name, order=request.order, start_index=request.start_index, **nominal
                )
            )
        except HarmophaseError as error:
            if len(channels) == 1:
                raise
            raise type(error)(error.code, f"Channel {number}: {error.detail}", error.parameter) from None
    return tuple(results)


def nominal_values(request: CheckedOptions, channels: int) -> list[dict[str, Any]]:
    """Each channel's nominal keywords for `calibrate`: the stated ones, else its own saved calibration's."""
    saved = for_each_channel("calibration", request.calibrations, channels) or (None,) * channels
    return [_nominal_values(request, each) for each in saved]


def _nominal_values(request: CheckedOptions, saved: Calibration | None) -> dict[str, Any]:
    rates = request.rates
    if saved is not None and rates.samples_per_period is None:
        if rates.sample_rate and saved.modulation_frequency:
            rates = replace(rates, modulation_frequency=saved.modulation_frequency)
        elif not rates.modulation_frequency:
            rate = rates.sample_rate or saved.sample_rate
            rates = replace(rates, samples_per_period=saved.samples_per_period, sample_rate=rate)
    return {
        "psi_m": saved.psi_m if saved and request.psi_m is None else request.psi_m,
        "theta": saved.theta if saved and request.theta is None else request.theta,
        "samples_per_period": rates.samples_per_period,
        "sample_rate": rates.sample_rate,
        "modulation_frequency": rates.modulation_frequency,
    }


def for_each_channel(name: str, values: tuple[_Each, ...], channels: int) -> tuple[_Each, ...]:
    """`values`, of which there must be none or one for each channel."""
    if values and len(values) != channels:
        raise HarmophaseError(
            "conflicting_parameters",
            f"{name} has {len(values)} entries for {channels} channels. Give one for each channel.",
            name,
        )
    return values
