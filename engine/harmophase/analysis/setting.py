"""An algorithm with its N and θ, and the windows that it has at given values of ψm."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import Coefficients, Guards, Scheme, canonical_name, choose_scheme
from harmophase.algorithms.window import is_ideal, linear_part
from harmophase.analysis.inputs import number_array
from harmophase.analysis.work import BLOCK
from harmophase.arrays import TURN, BoolArray, ComplexArray, FloatArray, IndexArray, wrap
from harmophase.model import IDEAL_BENCH, Bench, DetectorResponse
from harmophase.model.harmonics import phasor
from harmophase.modulation import MAX_PSI_M, check_angle, check_psi_m, check_samples_per_period
from harmophase.problems import HarmophaseError, ResultWarning

BenchArgument = Bench | Mapping[str, Any] | None
"""A bench, or the object that a route or a saved calibration gives for one."""

_MAX_WINDOW = 250_000
_LAG_RESOLUTION = 64
"""The lags that are examined lie at most a period divided by this apart."""
_PHASES_PER_CYCLE = 32
"""With a parabola through each peak, this finds a bench's worst case to about 1e-4 of itself."""
CHIRP_DEGREE = 4
"""The derivatives of the detector's response through which an acceleration is followed."""
_UNEVEN_NOISE = 2.0
_ML_STAND_IN = ResultWarning(
    "ml_stand_in",
    "ml has no weights to analyse, so these figures are those of compensated with the bench's faults "
    "removed. They are close to ml's for miscalibration and noise. A moving phase costs ml less.",
)
_UNEVEN = ResultWarning(
    "uneven_windows",
    "At this fractional samples_per_period some windows come close to a singularity, and the worst of them "
    "may err more than stated. Take a whole number of samples a period, or more of them.",
)


@dataclass(frozen=True, eq=False)
class WindowTable:
    """An algorithm's windows and the bench that they see. The first two are (values of ψm, lags, Q)."""

    weights: ComplexArray
    """b + i a, so that the weighted sum of an ideal signal is Um exp(iφ)."""
    shifts: FloatArray
    """Those that the algorithm assumes."""
    psi_m: FloatArray
    """One value a row."""
    turn: ComplexArray
    """Shape (lags, Q): the carrier's phasor."""
    time: FloatArray
    """Shape (lags, Q): samples from the instant to which the phase belongs."""
    noise: FloatArray
    """Shape (values of ψm, lags): phase noise in units of σ/Um, as the RMS over φ0."""
    advance: float
    """The carrier's radians a sample."""
    bench: Bench

    def take(self, rows: IndexArray | BoolArray) -> "WindowTable":
        return replace(
            self, **{name: getattr(self, name)[rows] for name in ("weights", "shifts", "psi_m", "noise")}
        )

    def first_lag(self) -> "WindowTable":
        weights, shifts, noise = self.weights[:, :1], self.shifts[:, :1], self.noise[:, :1]
        return replace(
            self, weights=weights, shifts=shifts, noise=noise, turn=self.turn[:1], time=self.time[:1]
        )

    @cached_property
    def slopes(self) -> FloatArray:
        """The true shifts' derivative by θ."""
        slopes: FloatArray = self.psi_m[:, None, None] * self.bench.shift_slope(self.turn)
        return slopes

    @property
    def total_weight(self) -> FloatArray:
        """Σ |b + i a|, which bounds what any change of the samples can do to the sum."""
        total: FloatArray = np.einsum("...q->...", np.abs(self.weights))
        return total

    @property
    def noise_rms(self) -> FloatArray:
        """`noise` as the RMS over the lags too."""
        rms: FloatArray = np.sqrt(np.square(self.noise).mean(axis=-1))
        return rms


@dataclass(frozen=True, eq=False)
class Setting:
    scheme: Scheme
    theta: float
    guards: Guards
    lags: FloatArray
    """The window positions that are examined. The first is 0, that of a record's first window."""
    bench: Bench = IDEAL_BENCH
    corrected: bool = False
    """Whether the weights are designed for the bench, or for an ideal one."""
    stands_in_for_ml: bool = False

    @property
    def on_ideal_bench(self) -> "Setting":
        return replace(self, bench=IDEAL_BENCH)

    @property
    def size(self) -> int:
        """Samples examined for each value of ψm."""
        return len(self.lags) * self.scheme.length

    def evaluation_work(self, psi_m: float) -> float:
        """The work of one exact error at a ψm up to this one."""
        if is_ideal(self.bench):
            return self.size
        waveforms = 2 + len(self.bench.fringe)
        search = searched_phases(1 + max((each.order for each in self.bench.fringe), default=1))
        return waveforms * (2 * self.size + self._filter_work(psi_m) + len(self.lags) * search / 2)

    def design_work(self, psi_m: float) -> float:
        """The work of finding the weights for one ψm up to this one."""
        name, corrects = self.scheme.name, self.corrected and not is_ideal(self.bench)
        if name == "custom" or (self.scheme.singular_at_multiples_of_pi and not corrects):
            return 3.0 * self.size
        unknowns = 3 + 2 * (self.scheme.order or 0)
        # robust finds a and b as one vector, under 15 further conditions from five changes of the fringe.
        unknowns, waveforms = (4 * unknowns + 30, 7) if name == "robust" else (unknowns, 2)
        filtering = 4 if name == "pgc" else 0
        work = (2 + filtering + unknowns / 2) * self.size + 20 * unknowns * len(self.lags)
        return 2 * work + waveforms * self._filter_work(psi_m) if corrects else work

    def rows_per_block(self, psi_m: float) -> int:
        # The filter's sums take much work but little memory, since all rows share their harmonics.
        flat = replace(self, bench=replace(self.bench, response=DetectorResponse()))
        lines = 0.0 if self.bench.response.is_flat else 4 * self.bench.bandwidth(psi_m) * len(self.lags)
        return max(1, int(BLOCK // (flat.evaluation_work(psi_m) + lines)))

    def _filter_work(self, psi_m: float) -> float:
        """A transform over the carrier's harmonics, and their sum at each sample."""
        if self.bench.response.is_flat:
            return 0.0
        return 4 * self.bench.bandwidth(psi_m) * (4 + self.size / 4)

    def design(self, psi_m: FloatArray) -> tuple[WindowTable, FloatArray]:
        """The windows at each ψm, and the noise gain of the noisiest of them."""
        assumed = self.bench if self.corrected else IDEAL_BENCH
        algorithm = self.scheme.design(psi_m[:, None], self.theta, bench=assumed, lag=self.lags)
        window = algorithm.window
        windows = WindowTable(
            weights=algorithm.b + 1j * algorithm.a,
            shifts=window.shifts,
            psi_m=psi_m,
            turn=phasor(window.carrier[0]),
            time=window.time[0],
            noise=algorithm.noise,
            advance=TURN / self.scheme.samples_per_period,
            bench=self.bench,
        )
        return windows, algorithm.noise_gain.max(axis=-1)

    def allow(self, psi_m: FloatArray, noise_gain: FloatArray) -> BoolArray:
        return self.guards.allow(self.scheme, psi_m, noise_gain) & np.isfinite(noise_gain)

    def judge(self, psi_m: FloatArray, noise_gain: FloatArray) -> tuple[ResultWarning, ...]:
        """Refuse a single forbidden ψm; in an array, warn of the forbidden ones and of the noisiest."""
        allowed = self.allow(psi_m, noise_gain)
        warnings = self.scheme.warnings + (_ML_STAND_IN,) * self.stands_in_for_ml
        if not allowed.all():
            first = int(np.argmin(allowed))
            try:
                warnings += self._check(psi_m.flat[first], noise_gain.flat[first])
            except HarmophaseError as refusal:
                if psi_m.ndim == 0:
                    raise
                count = f"{allowed.size - np.count_nonzero(allowed)} of {allowed.size}"
                message = f"{count} values of psi_m have no result. The first: {refusal.detail}"
                warnings += (ResultWarning(refusal.code, message),)
        if allowed.any():
            noisiest = int(np.argmax(np.where(allowed, noise_gain, 0)))
            warnings += self._check(psi_m.flat[noisiest], noise_gain.flat[noisiest])
        return warnings

    def unevenness(self, windows: WindowTable) -> tuple[ResultWarning, ...]:
        """Warn where the windows differ so much that the worst may lie between the examined lags."""
        if len(self.lags) == Fraction(self.scheme.step).denominator:
            return ()
        noise = windows.noise
        return (_UNEVEN,) if (noise.max(axis=1) > _UNEVEN_NOISE * noise.min(axis=1)).any() else ()

    def _check(self, psi_m: float, noise_gain: float) -> tuple[ResultWarning, ...]:
        return self.guards.check(self.scheme, float(psi_m), self.theta, float(noise_gain))


def searched_phases(highest_power: int) -> int:
    """How many values of φ0 a bench's worst case is searched over."""
    return _PHASES_PER_CYCLE * highest_power


def make_setting(
    algorithm: str | Coefficients,
    theta: float,
    samples_per_period: float | None,
    order: int | None,
    guards: Guards,
    bench: BenchArgument = None,
    correct_bench: bool = False,
    own_psi_m: float | None = None,
) -> Setting:
    bench = IDEAL_BENCH if bench is None else Bench.from_dict(bench)
    theta = check_angle("theta", theta)
    if samples_per_period is not None:
        samples_per_period = check_samples_per_period(samples_per_period)
        _check_window(samples_per_period)
    choose = partial(
        choose_scheme,
        algorithm,
        samples_per_period=samples_per_period,
        theta=theta,
        order=order,
        psi_m=own_psi_m,
    )
    try:
        scheme = choose(bench=bench)
    except HarmophaseError as refusal:
        if refusal.code != "invalid_coefficients" or correct_bench or is_ideal(bench):
            raise
        # Own coefficients may have been made for an ideal bench: the question is what this one costs them.
        scheme = choose()
    _check_window(scheme.length)
    theta = float(wrap(theta))
    is_ml = isinstance(algorithm, str) and canonical_name(algorithm) == "ml"
    # Unlike any weights, ml also removes the fringe's shape.
    bench = linear_part(bench) if is_ml else bench
    return Setting(scheme, theta, guards, _lags(scheme, theta), bench, correct_bench or is_ml, is_ml)


def make_setting_at(
    psi_m: ArrayLike | None,
    algorithm: str | Coefficients,
    theta: float,
    samples_per_period: float | None,
    order: int | None,
    guards: Guards,
    bench: BenchArgument = None,
    correct_bench: bool = False,
) -> tuple[Setting, FloatArray]:
    """The setting and its checked ψm. Own shifts need none, and get a placeholder."""
    values = None if psi_m is None else number_array("psi_m", psi_m, 0, MAX_PSI_M)
    own_psi_m = None
    if isinstance(algorithm, Coefficients) and values is not None and values.size == 1:
        own_psi_m = check_psi_m(values.item())
    setting = make_setting(
        algorithm, theta, samples_per_period, order, guards, bench, correct_bench, own_psi_m
    )
    if values is None and setting.scheme.own_shifts is None:
        raise HarmophaseError(
            "missing_parameter", "Give psi_m, the modulation amplitude in radians.", "psi_m"
        )
    return setting, np.ones(()) if values is None else values


def _check_window(samples: float) -> None:
    if samples > _MAX_WINDOW:
        raise HarmophaseError(
            "too_much_work",
            f"The analysis takes windows of at most {_MAX_WINDOW} samples. Reduce samples_per_period.",
            "samples_per_period",
        )


def _lags(scheme: Scheme, theta: float) -> FloatArray:
    """Every lag that occurs if they are few, else an even spread from −½ to ½."""
    occurring = Fraction(scheme.step).denominator
    divisions = min(occurring, 2 * math.ceil(_LAG_RESOLUTION / scheme.step / 2))
    lags = np.arange(divisions, dtype=np.float64) / divisions
    lags = np.where(lags < 0.5, lags, lags - 1)
    if divisions == occurring:
        return lags
    # A window centred on a crest of the carrier sees each shift twice, which can make it singular.
    advance = TURN / scheme.samples_per_period
    crest = float(wrap(2 * (theta + advance * scheme.centre) - np.pi)) / 2 / advance
    return np.append(lags, [0.5, crest] if abs(crest) < 0.5 else [0.5])
