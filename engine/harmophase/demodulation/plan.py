"""From a request to each channel's modulation, calibration and kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby, zip_longest
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from harmophase.algorithms import Coefficients, Guards, Scheme, canonical_name, choose_scheme
from harmophase.arrays import FloatArray, SampleArray
from harmophase.calibration import Calibration, Calibrations
from harmophase.calibration.channels import measure_channels
from harmophase.calibration.doubts import is_distorted
from harmophase.calibration.measure import request_from
from harmophase.calibration.result import UNUSABLE
from harmophase.checks import finite
from harmophase.demodulation.channel import usual_threads
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.framing import Framing
from harmophase.demodulation.grid import WindowGrid
from harmophase.demodulation.kernel import Kernel, build_kernel
from harmophase.demodulation.options import CheckedOptions
from harmophase.demodulation.separation import Separator, separator
from harmophase.drift import Drift
from harmophase.likelihood import KnownLevels, Likelihood
from harmophase.model import IDEAL_BENCH
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MIN_PSI_M, STEADY_LIGHT, Modulation, check_psi_m
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.reference.survey import NEAR_PERIOD, far_from_expected

_GENERAL_FORM = {"auto": "compensated", "4+1": "compensated", "ols4": "ols"}
_CACHED_LENGTH = 4096
"""Kernels of longer windows are not kept, which bounds the cache to some tens of MB."""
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
    framing: Framing
    by_likelihood: bool
    """Whether `ml` gives the phase. `scheme` is then its linear stand-in."""
    separators: tuple[Separator | None, ...] = ()
    """One for each channel, if any has further beams or interference."""

    @cached_property
    def rows(self) -> list[tuple[int, int]]:
        """The channel and the beam of each row of the result."""
        beams, known = self.request.beams, self.calibrations
        counts = [1 + len(each.beams) for each in known] or [1] * len(self.modulations)
        if beams and max(beams) >= max(counts):
            detail = (
                f"beam is {max(beams)}, but beams count from 0, and only {max(counts)} are known. Use "
                "beam=all with calibrate=once to see which there are."
            )
            raise HarmophaseError("invalid_parameter", detail, "beam")
        return [(channel, beam) for channel, count in enumerate(counts) for beam in beams or range(count)]

    @cached_property
    def by_row(self) -> "Plan":
        """For the separated samples, in which each row is a channel of one beam."""
        if not self.separators and self.request.beams == (0,):
            return self
        request = replace(self.request, beams=(0,))
        if not self.calibrations:
            return replace(self, request=request, modulations=self.modulations[:1] * len(self.rows))
        separators, alone = self.separators or (None,) * len(self.calibrations), []
        for channel, beam in self.rows:
            known, separator = self.calibrations[channel], separators[channel]
            if beam > len(known.beams):
                alone.append(replace(known, warnings=(ResultWarning(UNUSABLE, f"It has no beam {beam}."),)))
            else:
                alone.append(separator.calibration_of(beam) if separator else known)
        modulations = _modulations(alone, self.scheme.samples_per_period)
        return replace(
            self, request=request, modulations=modulations, calibrations=tuple(alone), separators=()
        )

    def separated(self, channels: SampleArray, start: int, kernels: Sequence[Kernel]) -> SampleArray:
        """Rows × samples."""
        rows = channels[[channel for channel, _ in self.rows]].astype(
            np.float64 if self.separators else channels.dtype, copy=False
        )
        for channel, places in groupby(range(len(rows)), lambda row: self.rows[row][0]):
            wanted = [row for row in places if self.by_row.usable[row]]
            if wanted and self.separators and (separator := self.separators[channel]):
                beams = [self.rows[row][1] for row in wanted]
                rows[wanted] = separator(
                    channels[channel],
                    start,
                    beams,
                    kernels[wanted[0]].drift,
                    self.request.threads or usual_threads(),
                )
        return rows

    @cached_property
    def noise_gains(self) -> FloatArray:
        """For each row, what telling the beams apart adds to the noise, as a factor."""
        gains = np.ones(len(self.rows))
        for row, (channel, beam) in enumerate(self.rows if self.separators else ()):
            if (separator := self.separators[channel]) and self.by_row.usable[row]:
                gains[row] = separator.noise_gains[beam]
        return gains

    @property
    def algorithm(self) -> str:
        return "ml" if self.by_likelihood else self.scheme.name

    @property
    def grid(self) -> WindowGrid:
        return self.framing.grid

    @property
    def decimator(self) -> Decimator:
        return self.framing.decimator

    def kernels(self, drifts: Sequence[Drift] = (), earlier: Sequence[Kernel] = ()) -> list[Kernel]:
        """One for each row. The `earlier` kernels of a stream pass on the weights that they designed."""
        if self.by_row is not self:
            return self.by_row.kernels([drifts[channel] for channel, _ in self.rows if drifts], earlier)
        scheme, guards = self.scheme, self.request.guards
        build = _cached_kernel if scheme.length <= _CACHED_LENGTH else build_kernel
        cases = list(zip_longest(map(id, self.modulations), drifts))
        built: dict[tuple[int, Drift | None], Kernel] = {}
        for (identity, drift), channel in dict(zip(cases, range(len(cases)), strict=True)).items():
            if drift is None:
                kernel = build(scheme, self.modulations[channel], guards)
            elif earlier:
                kernel = earlier[channel].following(drift)
            else:
                kernel = build_kernel(scheme, self.modulations[channel], guards, drift=drift)
            built[identity, drift] = kernel
        kernels = list(map(built.__getitem__, cases))
        if not self.by_likelihood:
            return kernels
        fitted: dict[tuple[Kernel, KnownLevels | None], Kernel] = {}
        for channel, kernel in enumerate(kernels):
            if (case := (kernel, self._levels(channel))) not in fitted:
                fitted[case] = replace(kernel, likelihood=self.likelihood(channel, kernel.drift))
            kernels[channel] = fitted[case]
        return kernels

    @cached_property
    def usable(self) -> list[bool]:
        """For each channel, whether it has a calibration of its own, or needs none."""
        return [each.is_usable for each in self.calibrations] or [True] * len(self.modulations)

    def _levels(self, channel: int) -> KnownLevels | None:
        known = self.calibrations[channel] if self.calibrations else None
        return (
            KnownLevels(known.offset, known.amplitude, known.residual, is_distorted(known)) if known else None
        )

    def likelihood(self, channel: int, drift: Drift | None = None) -> Likelihood:
        return Likelihood(self.modulations[channel], self.decimator.factor, drift, self._levels(channel))


@lru_cache(maxsize=32)
def _cached_kernel(scheme: Scheme, modulation: Modulation, guards: Guards) -> Kernel:
    return build_kernel(scheme, modulation, guards)


@lru_cache(maxsize=32)
def _named_scheme(name: str, samples_per_period: float | None, theta: float, order: int | None) -> Scheme:
    # Kernels are cached by their scheme's identity.
    return choose_scheme(name, samples_per_period=samples_per_period, theta=theta, order=order)


def make_plan(
    request: CheckedOptions,
    channels: int,
    measured: Sequence[Calibration] = (),
    *,
    reference_period: float | None = None,
) -> Plan:
    """The plan for stated parameters, for saved calibrations, or for those just `measured`.

    `reference_period` is the N that a reference channel shows.
    """
    calibrations = tuple(measured or for_each_channel("calibration", request.calibrations, channels))
    sample_rate = request.rates.sample_rate
    warnings: list[ResultWarning] = []
    if calibrations:
        if not any(each.is_usable for each in calibrations):
            detail = f"No channel has a usable calibration. {calibrations[0].warnings[0].message}"
            raise HarmophaseError("invalid_calibration", detail, "calibration")
        period = _common_period(calibrations)
        if not measured:
            _check_saved(request, calibrations, warnings, referenced=reference_period is not None)
            if reference_period:
                period = _period_beside_reference(request, calibrations[0], reference_period, warnings)
        modulations = _modulations(calibrations, period)
        scheme = _general_scheme(request, period, warnings)
        sample_rate = sample_rate or calibrations[0].sample_rate
        needed = any(each.needs_likelihood for each in calibrations)
    else:
        scheme, modulation = _stated(request, reference_period, warnings)
        modulations, needed = (modulation,) * channels, not modulation.bench.is_basic
        if not sample_rate and request.rates.modulation_frequency:
            sample_rate = request.rates.modulation_frequency * scheme.samples_per_period
    name = None if isinstance(request.algorithm, Coefficients) else canonical_name(request.algorithm)
    # An order belongs to a linear algorithm, so whoever states one has chosen.
    by_likelihood = name == "ml" or (name == "auto" and needed and request.order is None)
    if by_likelihood:
        scheme = _named_scheme("compensated", scheme.samples_per_period, 0.0, None)
    framing = Framing(WindowGrid(scheme.step, scheme.length), Decimator(request.decimate))
    separators = tuple(
        separator(each, period) if each.beams or each.interference else None for each in calibrations
    )
    plan = Plan(
        request,
        scheme,
        modulations,
        calibrations,
        sample_rate,
        tuple(warnings),
        framing,
        by_likelihood,
        separators * any(separators),
    )
    if len(request.sensitivities) > 1:
        for_each_channel("sensitivity", request.sensitivities, len(plan.rows))
    if not (by_likelihood or plan.separators):
        return plan
    margin: float = max((each.margin for each in plan.separators if each), default=0)
    if by_likelihood:
        distinct = {id(each): row for row, each in enumerate(plan.by_row.modulations)}.values()
        margin += (max(plan.by_row.likelihood(row).length for row in distinct) - scheme.length) / 2
    completes = name == "auto" or not by_likelihood
    return replace(
        plan,
        framing=replace(framing, context=math.ceil(margin / scheme.step), completes_short_records=completes),
    )


def _modulations(calibrations: Sequence[Calibration], period: float) -> tuple[Modulation, ...]:
    """Neighbours with the same values get the same object, and so share a kernel and a batch."""
    modulations: list[Modulation] = []
    for _, alike in groupby(calibrations, attrgetter("psi_m", "theta", "dark_offset", "bench")):
        first, *others = alike
        modulations += [replace(first.modulation, samples_per_period=period)] * (1 + len(others))
    return tuple(modulations)


def _stated(
    request: CheckedOptions, reference_period: float | None, warnings: list[ResultWarning]
) -> tuple[Scheme, Modulation]:
    own, period, theta = request.algorithm, request.rates.samples_per_period, request.theta or 0.0
    psi_m, bench = request.psi_m, request.bench or IDEAL_BENCH
    light, dark = request.intensity or STEADY_LIGHT, request.dark_offset or 0.0
    if reference_period:
        period = _period_beside_reference(request, None, reference_period, warnings)
        scheme = _general_scheme(request, period, warnings)
    elif isinstance(own, Coefficients):
        psi_m = None if psi_m is None else check_psi_m(psi_m)
        # With shifts of its own an algorithm ignores ψm.
        modulation = Modulation(psi_m or 1.0, theta, DEFAULT_SAMPLES_PER_PERIOD, light, dark, bench)
        scheme = choose_scheme(
            own,
            samples_per_period=period,
            theta=theta,
            order=request.order,
            psi_m=psi_m,
            bench=modulation.bench,
        )
        return scheme, modulation
    else:
        scheme = _named_scheme(own, period, theta, request.order)
    if psi_m is None:
        raise HarmophaseError(
            "missing_parameter",
            "psi_m is missing. Give the modulation amplitude in radians, or calibrate=once to measure it.",
            "psi_m",
        )
    if scheme.singular_at_multiples_of_pi and abs(finite("psi_m", psi_m)) < MIN_PSI_M:
        request.guards.check(scheme, psi_m, theta, math.inf)
    return scheme, Modulation(psi_m, theta, period or DEFAULT_SAMPLES_PER_PERIOD, light, dark, bench)


def _period_beside_reference(
    request: CheckedOptions, saved: Calibration | None, measured: float, warnings: list[ResultWarning]
) -> float:
    """The N of the time axis: the expected one while the reference stays near it, so that blocks share it."""
    expected = saved.samples_per_period if saved else request.rates.samples_per_period
    if expected is None:
        return measured
    period = expected if abs(measured / expected - 1) < NEAR_PERIOD else measured
    if saved and saved.sample_rate and request.rates.sample_rate:
        # The same carrier on another digitiser is no surprise.
        expected *= request.rates.sample_rate / saved.sample_rate
    warnings += far_from_expected(measured, expected)
    return period


def _common_period(calibrations: Sequence[Calibration]) -> float:
    periods = {each.samples_per_period for each in calibrations}
    if len(periods) > 1:
        raise HarmophaseError(
            "conflicting_parameters",
            "The calibrations differ in samples_per_period, so the channels have no common time axis. "
            "Calibrate the channels in one call, or demodulate them one by one.",
            "calibration",
        )
    return periods.pop()


def _general_scheme(request: CheckedOptions, period: float, warnings: list[ResultWarning]) -> Scheme:
    """The algorithm asked for, in the form whose weights can be designed for any θ."""
    name = _calibratable_name(request)
    general = _GENERAL_FORM.get(name, name)
    if name not in ("auto", general):
        message = f"{name} cannot use a measured theta, so its general form {general} ran."
        warnings.append(ResultWarning("algorithm_replaced", message))
    return _named_scheme(general, period, 0.0, request.order)


def _calibratable_name(request: CheckedOptions) -> str:
    if isinstance(request.algorithm, Coefficients):
        raise HarmophaseError(
            "conflicting_parameters",
            "Own coefficients are fixed and cannot follow a calibration or a reference. "
            "Choose a built-in algorithm.",
            "algorithm",
        )
    return canonical_name(request.algorithm)


def _check_saved(
    request: CheckedOptions,
    calibrations: Sequence[Calibration],
    warnings: list[ResultWarning],
    *,
    referenced: bool,
) -> None:
    if any(each.from_reference and not referenced for each in calibrations):
        raise HarmophaseError(
            "missing_parameter",
            "The calibration's theta counts from a reference channel, but there is none. Give reference, or "
            "add calibrate=once to measure theta on this record.",
            "reference",
        )
    if any(referenced and not each.from_reference for each in calibrations):
        raise HarmophaseError(
            "conflicting_parameters",
            "The calibration was made without a reference, so its theta does not count from one. Add "
            "calibrate=once to measure it against the reference, or leave the reference out.",
            "calibration",
        )
    saved, rate = calibrations[0], None if referenced else request.rates.sample_rate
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
        "bench": request.bench,
    }
    if replaced := [name for name, value in stated.items() if value not in (None, getattr(saved, name))]:
        message = f"The calibration's values were used in place of the stated {' and '.join(replaced)}."
        warnings.append(ResultWarning("nominal_values_unused", message))


def calibrations_for(
    request: CheckedOptions, channels: Sequence[Any], reference: Any = None, *, at_start: bool = False
) -> Calibrations:
    """Calibrate each channel: on the whole record, or `at_start` on its beginning."""
    common: dict[str, Any] = {
        "algorithm": _calibratable_name(request),
        "order": request.order,
        "model": request.model,
    }
    common |= {"start_index": request.start_index, "fixed_period": False}
    nominals = nominal_values(request, len(channels), referenced=reference is not None)
    requests = [request_from(common | each) for each in nominals]
    return measure_channels(channels, reference, requests, request.share, at_start=at_start)


def nominal_values(
    request: CheckedOptions, channels: int, *, referenced: bool = False
) -> list[dict[str, Any]]:
    """Each channel's nominal keywords for `calibrate`: the stated ones, else its own saved calibration's."""
    saved = for_each_channel("calibration", request.calibrations, channels) or (None,) * channels
    return [_nominal_values(request, each, referenced=referenced) for each in saved]


def _nominal_values(
    request: CheckedOptions, saved: Calibration | None, *, referenced: bool
) -> dict[str, Any]:
    rates = request.rates
    if saved is not None and rates.samples_per_period is None:
        if rates.sample_rate and saved.modulation_frequency:
            rates = replace(rates, modulation_frequency=saved.modulation_frequency)
        elif not rates.modulation_frequency:
            rate = rates.sample_rate or saved.sample_rate
            rates = replace(rates, samples_per_period=saved.samples_per_period, sample_rate=rate)
    # A θ that counts from a reference says nothing about one that counts from index 0, nor the reverse.
    theta = saved.theta if saved and saved.from_reference == referenced else None
    return {
        "psi_m": saved.psi_m if saved and request.psi_m is None else request.psi_m,
        "theta": theta if request.theta is None else request.theta,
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
