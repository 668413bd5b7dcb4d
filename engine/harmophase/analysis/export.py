"""An algorithm's weights for use outside harmophase, as they are or rounded for fixed-point hardware."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards, canonical_name
from harmophase.algorithms.own import departures, still_signals, tolerated_error
from harmophase.analysis.setting import BenchArgument, make_setting_at
from harmophase.analysis.work import check_work
from harmophase.arrays import FloatArray, IndexArray
from harmophase.checks import finite, whole
from harmophase.problems import HarmophaseError, ResultWarning

MIN_BITS, MAX_BITS = 3, 32
_FIRST_WINDOW = ResultWarning(
    "weights_vary",
    "At a fractional samples_per_period each window lies differently on the carrier and needs other weights. "
    "These hold only for a window that starts at the carrier phase theta. For one fixed set, lock the "
    "sampling clock to a whole multiple of the modulation frequency.",
)
_FRINGE_REMAINS = ResultWarning(
    "fringe_uncorrected",
    "No weights can correct the harmonics of the bench's fringe, so their error remains. The simulated error "
    "with correct_bench gives its size, and the algorithm ml removes it.",
)


@dataclass(frozen=True, eq=False)
class Weights:
    """The algorithm φ = atan2(Σ a u, Σ b u). `a[0]` belongs to a sample whose carrier phase is θ."""

    a: NDArray[Any]
    """Floats, or whole numbers if `bits` was given. Σ a u is `scale` · Um sin φ."""
    b: NDArray[Any]
    """Σ b u is `scale` · Um cos φ."""
    step: float
    """Samples from one window's start to the next one's."""
    centre: float
    """Where the phase belongs, in samples from the window's start."""
    noise_gain: float
    """The phase noise ÷ its limit for one period, (σ/Um) √(2/N)."""
    scale: float
    """The factor on the exact weights before rounding; 1 without `bits`."""
    bits: int | None
    """The word length that the weights were rounded to."""
    rounding_error: float | None
    """Radians: the most by which rounding changes a still phase; `None` without `bits`."""
    algorithm: str
    """The name of the algorithm."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why the weights may not serve."""
    shifts: FloatArray | None = None
    """Those of own coefficients that were given with shifts."""

    @property
    def coefficients(self) -> Coefficients:
        """As the `algorithm` of other calls, which take the same psi_m, theta, N and bench as this one."""
        step = int(self.step) if self.step == int(self.step) else None
        return Coefficients(self.a, self.b, step, self.shifts)


def weights(
    *,
    psi_m: float | None = None,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    bench: BenchArgument = None,
    bits: int | None = None,
    guards: Guards = DEFAULT_GUARDS,
    max_work: float | None = None,
) -> Weights:
    """The weights of a linear algorithm, for an instrument that demodulates by itself.

    Args:
        psi_m: The modulation amplitude in radians. Only own coefficients with shifts need none.
        theta: The carrier's phase at a window's first sample, in radians.
        samples_per_period: N (default 4). One set of weights serves every window only if it is whole.
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, or `Coefficients`.
        order: Degree of the motion that `compensated` or `robust` cancels (default 2).
        bench: Hardware whose drive, light, crosstalk and response the weights correct. With light or
            crosstalk, subtract the dark offset from the samples first.
        bits: Round to signed whole numbers of this many bits, 3 to 32. The rounding keeps the sums of `a`
            and of `b`, so the signal's offset stays out of the phase.
        guards: How close to a singularity the algorithm may be used.
        max_work: Refuse a call that costs more; see `DEFAULT_MAX_WORK`.

    Returns:
        The weights with their step, centre and noise gain, and the error that rounding adds.

    >>> found = weights(psi_m=np.pi / 2, algorithm="ols4", bits=8)
    >>> found.a.tolist(), found.b.tolist()
    ([0, -127, 0, 127], [127, -127, 127, -127])
    """
    if isinstance(algorithm, str) and canonical_name(algorithm) == "ml":
        detail = "ml is not linear, so it has no weights. Ask for those of compensated or robust."
        raise HarmophaseError("algorithm_mismatch", detail, "algorithm")
    bits = None if bits is None else whole("bits", bits, MIN_BITS, MAX_BITS)
    psi_m = None if psi_m is None else finite("psi_m", psi_m)
    setting, amplitude = make_setting_at(
        psi_m, algorithm, theta, samples_per_period, order, guards, bench, True
    )
    check_work(
        setting.design_work(float(amplitude)),
        max_work,
        "Reduce samples_per_period or order.",
        "samples_per_period",
    )
    scheme = setting.scheme
    designed = scheme.design(amplitude, setting.theta, bench=setting.bench)
    warnings = setting.judge(amplitude, designed.noise_gain)
    warnings += (_FIRST_WINDOW,) * (len(setting.lags) > 1) + (_FRINGE_REMAINS,) * bool(setting.bench.fringe)

    pair: NDArray[Any] = designed.weights[:2]
    scale, rounding_error = 1.0, None
    if bits is not None:
        peak = 2 ** (bits - 1) - 1
        scale = peak / float(np.abs(pair).max())
        pair = np.stack([_round_keeping_sum(np.clip(row * scale, -peak, peak)) for row in pair])
        signals = still_signals(float(amplitude), designed.window.carrier, scheme.own_shifts, setting.bench)
        rounded, exact = departures(pair[0], pair[1], signals), departures(designed.a, designed.b, signals)
        rounding_error = float(np.abs(np.angle(rounded * exact.conj())).max())
        if rounding_error > tolerated_error(*pair):
            message = (
                f"At {bits} bits the weights miss the phase by up to {rounding_error:.2g} rad, and "
                "harmophase would refuse them as own coefficients. Use more bits."
            )
            warnings += (ResultWarning("coarse_weights", message),)
    noise_gain = float(np.linalg.norm(pair / scale) * np.sqrt(scheme.samples_per_period) / 2)
    return Weights(
        a=pair[0],
        b=pair[1],
        step=float(scheme.step),
        centre=scheme.centre,
        noise_gain=noise_gain,
        scale=scale,
        bits=bits,
        rounding_error=rounding_error,
        algorithm=scheme.name,
        warnings=warnings,
        shifts=scheme.own_shifts,
    )


def _round_keeping_sum(values: FloatArray) -> IndexArray:
    """The nearest whole numbers whose sum is the nearest to the values' own: the largest remainder method."""
    rounded = np.floor(values).astype(np.int64)
    missing = round(float((values - rounded).sum()))
    rounded[np.argsort(rounded - values, kind="stable")[:missing]] += 1
    return rounded
