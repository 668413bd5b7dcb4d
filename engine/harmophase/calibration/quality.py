"""How far a fit can be trusted: whether the data decide it, what it misses, and whether it drifts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.calibration.fit import ModelFit, level_complement, phase_complement
from harmophase.calibration.linearisation import chunks, jacobian, normal_equations
from harmophase.calibration.record import polynomials
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import AMPLITUDE, BASIC, PSI, PSI_RATE, RATE, THETA

_CARRIER = [PSI, THETA]
_TINY = 1e-300
"""Added to a divisor that may be 0."""
_NEGLIGIBLE = 1e-5
"""Radians, or a share of Um, that no application would notice."""
_NOTICEABLE = 5e-3
"""Of Um. Less than this is common from band-limited noise alone."""
_ROUGH = 0.03
"""Of Um. So large a misfit is worth a warning even amid more noise."""
_SCATTER = 4.0
"""The mean of n values of χ² with one degree of freedom seldom exceeds 1 by more than this ÷ √n."""
_TERM_MEAN_CHI_SQUARE, _TERM_PEAK_CHI_SQUARE = 1.2, 30.0
"""A coefficient of the phase is needed if its χ² exceeds these on average, or in any one window."""
_STILL = 0.01
"""Radians RMS."""
_REPEATING_NOISE = 4.0
"""Samples that repeat from period to period within this many variances show no motion."""
_MAX_SLIDE = 0.5
"""Samples by which the sampling instants may slide along the carrier and still count as repeating."""
_FEWEST_WINDOWS = 4
"""Fewer windows say nothing about their own scatter."""
_EXAMINED_CHUNKS = 4
_CHANCE_SHARE = 3.0
"""Noise alone lets each regressor explain one sample's share of the residual; three times that is allowed."""
_ABSORBED_LINES = 6
"""Below this line of a window's spectrum the phase's polynomial has absorbed part of the noise."""
_MEAN_OVER_MEDIAN = 1.1
"""Of a white spectrum that is averaged over a few windows."""
_DRIFT_GROUPS, _WINDOWS_A_GROUP = 12, 3
_DRIFT_F_RATIO = (4.0, 30.0, 100.0)
"""The analysis of variance finds drift above F = first + second ÷ groups + third ÷ windows, which white noise
reaches in well under one record in a thousand."""
_CLEAR_COEFFICIENT = 25.0
"""The χ² from which a coefficient of the phase counts towards its speed."""
_SPEED_QUANTILE = 0.98
"""Of the rates at all samples examined. The highest ones belong to the polynomials' noisy ends."""


def _coefficient_chi_squares(fit: ModelFit) -> FloatArray:
    """Windows × coefficients: the χ² that each adds to the lower ones, by the Cholesky factor."""
    factor = np.linalg.cholesky(fit.phase_information[fit.kept])
    gains: FloatArray = np.square(np.einsum("wij,wi->wj", factor, fit.own.phase[fit.kept])) / fit.variance
    return gains


def needed_terms(fit: ModelFit) -> int:
    """How many of the phase's coefficients stand out of the noise."""
    gains = _coefficient_chi_squares(fit)
    needed = gains.mean(axis=0) > _TERM_MEAN_CHI_SQUARE + _SCATTER / math.sqrt(len(gains))
    needed |= gains.max(axis=0) > _TERM_PEAK_CHI_SQUARE
    # One term more, for a motion that is too small to be seen in any one window.
    return min(int(np.flatnonzero(needed).max(initial=0)) + 2, len(needed))


def phase_speed(fit: ModelFit) -> float:
    """About the phase's highest rate in the windows, in radians a period."""
    layout, clear = fit.windows.layout, _coefficient_chi_squares(fit) > _CLEAR_COEFFICIENT
    # One value a period: motion within a period is distortion that the polynomial has absorbed.
    basis = polynomials(layout.length)[: clear.shape[1], layout.run // 2 :: layout.run]
    rates = np.abs(np.diff((fit.own.phase[fit.kept] * clear) @ basis))
    return float(np.quantile(rates, _SPEED_QUANTILE)) * fit.estimate.period / (layout.run * layout.stride)


def is_still(fit: ModelFit) -> bool:
    """Whether the phase stays within its noise, or 0.01 rad, of one value."""
    return bool(np.std(phasor(fit.own.phase[fit.kept, 0])) < _STILL + fit.residual)


def lacks_motion(fit: ModelFit, least: float, spare: int = 0) -> bool:
    """Whether a period has too few samples for the unknowns, and the phase moves by less than `least` RMS.

    `spare` asks for that many samples beyond the unknowns.
    """
    period, windows = round(fit.estimate.period), fit.windows
    # The phase, and the basic unknowns but the two slopes. As many samples as that have several solutions.
    if period > 1 + fit.free[: len(BASIC)].sum() - fit.free[[RATE, PSI_RATE]].sum() + spare:
        return False
    if (change := _change_between_periods(fit)) is None:
        return False
    if change < _REPEATING_NOISE * fit.variance + (least * fit.estimate.values[AMPLITUDE] / 2) ** 2:
        return True
    phase = fit.own.phase[fit.kept] @ polynomials(windows.layout.length)[: fit.own.phase.shape[1]]
    return bool(2 * (1 - abs(phasor(phase).mean())) < least**2)


def _change_between_periods(fit: ModelFit) -> float | None:
    """The samples' variance about their average period, which needs no model.

    `None` where the sampling instants slide along the carrier, or are too many to repeat often.
    """
    period, windows = round(fit.estimate.period), fit.windows
    slide = abs(fit.estimate.period / period - 1) * np.ptp(windows.centres[fit.kept])
    if slide > _MAX_SLIDE or windows.layout.stride > 1 or windows.wander is not None:
        return None
    usable = windows.usable[fit.kept]
    place = ((windows.starts[fit.kept, None] + np.arange(windows.layout.length)) % period)[usable]
    values = windows.values[fit.kept][usable]
    average = np.bincount(place, values) / np.maximum(np.bincount(place), 1)
    return float(np.square(values - average[place]).sum() / max(len(values) - period, 1))


def real_information(fit: ModelFit) -> float:
    """The share of the Fisher information on ψm and θ that comes from the signal.

    At small N it is the phase's motion that decides ψm, and noise in the fitted phase looks like motion. If
    the information is I = I_signal + I_noise, then adding as much noise again gives I′ = I + I_noise, and the
    signal's share is 2 − I′ / I.
    """
    factor = np.linalg.cholesky(fit.phase_information)
    draw = np.random.default_rng(0).standard_normal(fit.own.phase.shape) * math.sqrt(fit.variance)
    jitter = np.linalg.solve(factor.swapaxes(1, 2), draw[..., None])[..., 0]
    shaken = replace(fit.own, phase=fit.own.phase + np.clip(jitter, -1, 1))
    equations = phase_complement(normal_equations(fit.windows, fit.estimate, shaken), shaken).complement
    after = fit.covariance_from(level_complement(equations, fit.level_ridge).complement)
    return float(np.clip(2 - (np.diag(fit.covariance)[_CARRIER] / np.diag(after)[_CARRIER]).max(), 0, 1))


def covariance(fit: ModelFit) -> FloatArray:
    """The fit's covariance C, enlarged where the windows scatter more than white noise would make them.

    Window w moves the solution by its influence C g_w / σ². The influences' scatter is the sandwich estimate
    of each variance, which holds for coloured noise too.
    """
    white = fit.covariance
    influences = fit.equations[fit.kept, :-1, -1] @ white / fit.variance
    if (count := len(influences)) < _FEWEST_WINDOWS:
        return white
    ratio = influences.var(axis=0, ddof=1) * count / (np.abs(np.diag(white)) + _TINY)
    factor = np.sqrt(np.where(ratio > 1 + _SCATTER / math.sqrt(count), ratio, 1))
    enlarged: FloatArray = white * np.outer(factor, factor)
    return enlarged


@dataclass(frozen=True)
class Misfit:
    """Parts of the residual, each as RMS ÷ Um."""

    noise: float
    distortion: float
    """Locked to the fringes or the carrier, so it biases the fit and does not average out."""
    coloured: float
    """Whatever else is not white."""

    @property
    def distorted(self) -> bool:
        return self.distortion > max(self.noise / 2, 10 * _NEGLIGIBLE)

    @property
    def matters(self) -> bool:
        rough = self.coloured > max(self.noise / 2, _ROUGH) or self.distortion > _ROUGH
        return self.distorted or rough or self.coloured > max(self.noise, _NOTICEABLE)


def misfit(fit: ModelFit) -> Misfit:
    if (change := _change_between_periods(fit)) is not None and change < fit.variance / 2:
        # The samples repeat better than the model fits them, so the rest of the residual is not noise.
        noise_share = change / fit.variance
        return Misfit(fit.residual * math.sqrt(noise_share), fit.residual * math.sqrt(1 - noise_share), 0.0)
    parts = chunks(fit.windows)
    examined = [_residual_shapes(fit, part) for part in parts[:: -(-len(parts) // _EXAMINED_CHUNKS)]]
    gram, spectrum, count = (sum(each) for each in zip(*examined, strict=True))
    shapes = len(gram) - 1
    ridge = 1e-9 * (count + 1) * np.eye(shapes)
    locked = gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    locked_share = max(locked / (gram[-1, -1] + _TINY) - _CHANCE_SHARE * shapes / max(count, 1), 0)
    above = spectrum[_ABSORBED_LINES:] + _TINY
    white_share = min(float(np.median(above) / above.mean()) * _MEAN_OVER_MEDIAN, 1 - locked_share)
    shares = (white_share, locked_share, 1 - white_share - locked_share)
    return Misfit(*(fit.residual * math.sqrt(max(share, 0)) for share in shares))


def _residual_shapes(fit: ModelFit, part: slice) -> tuple[FloatArray, FloatArray, int]:
    """The Gram matrix of shapes locked to the signal and the residual; the residual's spectrum; the count."""
    linear, kept = jacobian(fit.windows, fit.estimate, fit.own, part), fit.kept[part]
    fringe, carrier, residual = phasor(linear.angle), linear.turn, linear.rows[:, -1]
    second = carrier**2
    # Skewed fringes, pick-up of the drive, harmonics in the drive, and light that lags the phase.
    shapes = np.stack(
        [
            fringe**2,
            fringe**3,
            carrier,
            second,
            fringe.imag * second,
            fringe.imag * second * carrier,
            fringe.real * second,
            fringe**2 * carrier.real,
        ]
    )
    columns = np.concatenate([shapes.real, shapes.imag, residual[None]]) * fit.windows.usable[part]
    flat = columns[:, kept].reshape(len(columns), -1)
    spectrum = np.square(np.abs(np.fft.rfft(residual[kept]))).sum(axis=0)
    return flat @ flat.T, spectrum, int(fit.windows.usable[part][kept].sum())


def wander(fit: ModelFit) -> tuple[float, float]:
    """The RMS change of ψm and θ along the record; 0 where it is within the scatter of the windows.

    Each window alone would move a parameter by g / H. This is an analysis of variance of those moves, between
    groups of neighbouring windows and within them, weighted by H.
    """
    equations = fit.equations[fit.kept]
    if (groups := min(_DRIFT_GROUPS, len(equations) // _WINDOWS_A_GROUP)) < 2:
        return 0.0, 0.0
    edges = np.linspace(0, len(equations), groups + 1).astype(int)
    critical = np.dot(_DRIFT_F_RATIO, [1, 1 / groups, 1 / len(equations)])
    result = []
    for parameter in _CARRIER:
        weight, gradient = np.abs(equations[:, parameter, parameter]) + _TINY, equations[:, parameter, -1]
        group_weight = np.add.reduceat(weight, edges[:-1])
        move = np.add.reduceat(gradient, edges[:-1]) / group_weight
        within = (np.square(gradient - weight * np.repeat(move, np.diff(edges))) / weight).sum()
        between = float(group_weight @ np.square(move - gradient.sum() / weight.sum()))
        size = math.sqrt(between / weight.sum())
        significant = between / (groups - 1) > critical * within / (len(equations) - groups)
        # A change that moves the shifts by less than the noise of one period harms no output.
        noise = fit.residual / math.sqrt(fit.estimate.period)
        shifts = size * (fit.estimate.values[PSI] if parameter == THETA else 1)
        result.append(size if significant and shifts > max(noise / 2, _NEGLIGIBLE) else 0.0)
    return result[0], result[1]


def noise_bias(fit: ModelFit) -> float:
    """The relative bias that the noise of the fitted phase leaves in the shared parameters, roughly."""
    return fit.residual**2 * int(fit.own.phase.shape[1]) / fit.windows.layout.length
