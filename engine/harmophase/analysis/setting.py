"""An algorithm with its N and θ, and the windows that it has at given values of ψm."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harmophase.algorithms import Coefficients, Guards, Scheme, choose_scheme
from harmophase.analysis.inputs import number_array
from harmophase.analysis.work import BLOCK
from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, wrap
from harmophase.modulation import MAX_PSI_M, check_angle, check_psi_m, check_samples_per_period
from harmophase.problems import HarmophaseError, ResultWarning

ComplexArray = NDArray[np.complex128]

_MAX_WINDOW = 250_000
_LAG_RESOLUTION = 64
"""The lags that are examined lie at most a period divided by this apart."""
_UNEVEN_NOISE = 2.0
_UNEVEN = ResultWarning(
    "uneven_windows",
    "At this fractional samples_per_period some windows come close to a singularity, and the worst of them "
    "may err more than stated. Take a whole number of samples a period, or more of them.",
)


@dataclass(frozen=True, eq=False)
class Windows:
    """Weights and assumed shifts, each with the shape (values of ψm, lags, Q)."""

    weights: ComplexArray
    """b + i a, so that the weighted sum of an ideal signal is Um exp(iφ)."""
    shifts: FloatArray
    slopes: FloatArray
    """The shifts' derivative by θ."""
    time: FloatArray
    """Shape (lags, Q): samples from the instant to which the phase belongs."""
    noise: FloatArray
    """Shape (values of ψm, lags): phase noise in units of σ/Um, as the RMS over φ0."""

    def take(self, rows: IndexArray | BoolArray) -> "Windows":
        return Windows(self.weights[rows], self.shifts[rows], self.slopes[rows], self.time, self.noise[rows])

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

    @property
    def size(self) -> int:
        """Samples examined for each value of ψm."""
        return len(self.lags) * self.scheme.length

    @property
    def rows_per_block(self) -> int:
        return max(1, BLOCK // self.size)

    @property
    def design_work(self) -> float:
        """The work of finding the weights for one ψm."""
        if self.scheme.singular_at_multiples_of_pi or self.scheme.name == "custom":
            return 3.0 * self.size
        unknowns = 3 + 2 * (self.scheme.order or 0)
        filtering = 4 if self.scheme.name == "pgc" else 0
        return (2 + filtering + unknowns / 2) * self.size + 20 * unknowns * len(self.lags)

    def design(self, psi_m: FloatArray) -> tuple[Windows, FloatArray]:
        """The windows at each ψm, and the noise gain of the noisiest of them."""
        algorithm = self.scheme.design(psi_m[:, None], self.theta, lag=self.lags)
        window = algorithm.window
        slopes = psi_m[:, None, None] * np.cos(window.carrier[0])
        weights = algorithm.b + 1j * algorithm.a
        windows = Windows(weights, window.shifts, slopes, window.time[0], algorithm.noise)
        return windows, algorithm.noise_gain.max(axis=-1)

    def allow(self, psi_m: FloatArray, noise_gain: FloatArray) -> BoolArray:
        return self.guards.allow(self.scheme, psi_m, noise_gain) & np.isfinite(noise_gain)

    def judge(self, psi_m: FloatArray, noise_gain: FloatArray) -> tuple[ResultWarning, ...]:
        """Refuse a single forbidden ψm; in an array, warn of the forbidden ones and of the noisiest."""
        allowed = self.allow(psi_m, noise_gain)
        warnings = self.scheme.warnings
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

    def unevenness(self, windows: Windows) -> tuple[ResultWarning, ...]:
        """Warn where the windows differ so much that the worst may lie between the examined lags."""
        if len(self.lags) == Fraction(self.scheme.step).denominator:
            return ()
        noise = windows.noise
        return (_UNEVEN,) if (noise.max(axis=1) > _UNEVEN_NOISE * noise.min(axis=1)).any() else ()

    def _check(self, psi_m: float, noise_gain: float) -> tuple[ResultWarning, ...]:
        return self.guards.check(self.scheme, float(psi_m), self.theta, float(noise_gain))


def make_setting(
    algorithm: str | Coefficients,
    theta: float,
    samples_per_period: float | None,
    order: int | None,
    guards: Guards,
    own_psi_m: float | None = None,
) -> Setting:
    theta = check_angle("theta", theta)
    if samples_per_period is not None:
        samples_per_period = check_samples_per_period(samples_per_period)
        _check_window(samples_per_period)
    scheme = choose_scheme(
        algorithm, samples_per_period=samples_per_period, theta=theta, order=order, psi_m=own_psi_m
    )
    _check_window(scheme.length)
    theta = float(wrap(theta))
    return Setting(scheme, theta, guards, _lags(scheme, theta))


def make_setting_at(
    psi_m: ArrayLike | None,
    algorithm: str | Coefficients,
    theta: float,
    samples_per_period: float | None,
    order: int | None,
    guards: Guards,
) -> tuple[Setting, FloatArray]:
    """The setting and its checked ψm. Own shifts need none, and get a placeholder."""
    values = None if psi_m is None else number_array("psi_m", psi_m, 0, MAX_PSI_M)
    own_psi_m = None
    if isinstance(algorithm, Coefficients) and values is not None and values.size == 1:
        own_psi_m = check_psi_m(values.item())
    setting = make_setting(algorithm, theta, samples_per_period, order, guards, own_psi_m)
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
