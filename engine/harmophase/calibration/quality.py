"""How far a fit can be trusted: whether the data decide it, what it misses, and whether it drifts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.calibration.fit import ModelFit, level_complement, phase_complement
from harmophase.calibration.linearisation import chunks, jacobian, normal_equations
from harmophase.calibration.motion import change_between_periods
from harmophase.calibration.screening import SCATTER, TINY
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import AMPLITUDE, PSI, THETA

_CARRIER = [PSI, THETA]
_NEGLIGIBLE, _LEAST_DISTORTION = 1e-5, 1e-4
"""Radians of drift, and a distortion as a share of Um, that no application would notice."""
_NOTICEABLE = 5e-3
"""Of Um. Less than this is common from band-limited noise alone."""
_ROUGH = 0.03
"""Of Um. So large a misfit is worth a warning even amid more noise."""
_FEWEST_WINDOWS = 4
"""Fewer windows say nothing about their own scatter."""
_EXAMINED_CHUNKS = 4
_CHANCE_SHARE = 3.0
"""Noise alone lets each regressor explain one sample's share of the residual; three times that is allowed."""
_SHAPE_RIDGE = 1e-9
"""For each sample. With a still phase at small N the regressors depend on each other."""
_NEGLIGIBLE_INFORMATION = 1e-3
"""A share of it that would change the standard errors by half as much."""
_ABSORBED_LINES = 6
"""Below this line of a window's spectrum the phase's polynomial has absorbed part of the noise."""
_MEAN_OVER_MEDIAN = 1.1
"""Of a white spectrum that is averaged over a few windows."""
_FRINGE_BINS, _FEWEST_IN_BIN = 32, 40
_UNEVEN_NOISE = 5.0
"""The laser's own noise has up to 4 times its usual variance on the bright fringe, and shot noise twice."""
_DRIFT_GROUPS, _WINDOWS_A_GROUP = 12, 3
_DRIFT_F_RATIO = (4.0, 30.0, 100.0)
"""The analysis of variance finds drift above F = first + second ÷ groups + third ÷ windows, which white noise
reaches in well under one record in a thousand."""


def real_information(fit: ModelFit) -> float:
    """The share of the Fisher information on ψm and θ that comes from the signal.

    At small N it is the phase's motion that decides ψm, and noise in the fitted phase looks like motion. If
    the information is I = I_signal + I_noise, then adding as much noise again gives I′ = I + I_noise, and the
    signal's share is 2 − I′ / I.
    """
    if _noise_information_bound(fit) < _NEGLIGIBLE_INFORMATION:
        return 1.0
    factor = np.linalg.cholesky(fit.phase_information)
    draw = np.random.default_rng(0).standard_normal(fit.own.phase.shape) * math.sqrt(fit.variance)
    jitter = np.linalg.solve(factor.swapaxes(1, 2), draw[..., None])[..., 0]
    shaken = replace(fit.own, phase=fit.own.phase + np.clip(jitter, -1, 1))
    equations = phase_complement(normal_equations(fit.windows, fit.estimate, shaken), shaken).complement
    after = fit.covariance_from(level_complement(equations, fit.level_ridge).complement)
    return float(np.clip(2 - (np.diag(fit.covariance)[_CARRIER] / np.diag(after)[_CARRIER]).max(), 0, 1))


def _noise_information_bound(fit: ModelFit) -> float:
    """I_noise ÷ I at most. A phase error δφ changes a sample's slope by ψm at most by Um δφ."""
    values, samples = fit.estimate.values, fit.kept.sum() * fit.windows.layout.length
    phase_variance = fit.variance * np.trace(np.linalg.inv(fit.phase_information[fit.kept]).mean(axis=0))
    variance = max(fit.covariance[PSI, PSI], fit.covariance[THETA, THETA] * values[PSI] ** 2)
    return float(samples * values[AMPLITUDE] ** 2 * phase_variance * variance / fit.variance)


def covariance(fit: ModelFit) -> FloatArray:
    """The fit's covariance C, enlarged where the windows scatter more than white noise would make them.

    Window w moves the solution by its influence C g_w / σ². The influences' scatter is the sandwich estimate
    of each variance, which holds for coloured noise too.
    """
    white = fit.covariance
    influences = fit.equations[fit.kept, :-1, -1] @ white / fit.variance
    if (count := len(influences)) < _FEWEST_WINDOWS:
        return white
    ratio = influences.var(axis=0, ddof=1) * count / (np.abs(np.diag(white)) + TINY)
    factor = np.sqrt(np.where(ratio > 1 + SCATTER / math.sqrt(count), ratio, 1))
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
    def beyond_noise(self) -> float:
        return math.hypot(self.distortion, self.coloured)

    def share_of(self, fit: ModelFit) -> float:
        """The share of the carrier's power that the fit misses, white noise apart."""
        missed = float(self.beyond_noise * fit.estimate.values[AMPLITUDE]) ** 2
        return missed / (missed + fit.modulated_power)

    @property
    def distorted(self) -> bool:
        return self.distortion > max(self.noise / 2, _LEAST_DISTORTION)

    @property
    def matters(self) -> bool:
        rough = self.beyond_noise > max(self.noise / 2, _ROUGH) or self.distortion > _ROUGH
        return self.distorted or rough or self.coloured > max(self.noise, _NOTICEABLE)


def misfit(fit: ModelFit) -> Misfit:
    if (change := change_between_periods(fit)) is not None and change < fit.variance / 2:
        # The samples repeat better than the model fits them, so the rest of the residual is not noise.
        noise_share = change / fit.variance
        return Misfit(fit.residual * math.sqrt(noise_share), fit.residual * math.sqrt(1 - noise_share), 0.0)
    parts = chunks(fit.windows)
    examined = [_residual_shapes(fit, part) for part in parts[:: -(-len(parts) // _EXAMINED_CHUNKS)]]
    gram, spectrum, along_fringe = (sum(each) for each in zip(*examined, strict=True))
    shapes, count = len(gram) - 1, along_fringe[0].sum()
    ridge = _SHAPE_RIDGE * (count + 1) * np.eye(shapes)
    locked = gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    locked_share = max(locked / (gram[-1, -1] + TINY) - _CHANCE_SHARE * shapes / max(count, 1), 0)
    locked_share = max(locked_share, _edge_share(*along_fringe))
    above = spectrum[_ABSORBED_LINES:] + TINY
    white_share = min(float(np.median(above) / above.mean()) * _MEAN_OVER_MEDIAN, 1 - locked_share)
    shares = (white_share, locked_share, 1 - white_share - locked_share)
    return Misfit(*(fit.residual * math.sqrt(max(share, 0)) for share in shares))


def _edge_share(counts: FloatArray, squares: FloatArray) -> float:
    """The share of the residual that is crowded into a few places along the fringe.

    A sharp edge that the fit misses has a flat spectrum and no steady sign, so only this tells it from noise.
    """
    if (known := counts >= _FEWEST_IN_BIN).sum() < _FRINGE_BINS / 2:
        return 0.0
    usual = np.median(squares[known] / counts[known])
    crowded = known & (squares > _UNEVEN_NOISE * usual * counts)
    return float((squares - usual * counts)[crowded].sum() / (squares.sum() + TINY))


def _residual_shapes(fit: ModelFit, part: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Three sums over some windows.

    They are the Gram matrix of the residual and of shapes locked to the signal, the residual's spectrum, and
    the count of samples and their squared residual in each bin along the fringe.
    """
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
    counted = fit.windows.usable[part] & kept[:, None]
    bins = np.floor(linear.angle[counted] * (_FRINGE_BINS / TURN)).astype(np.int64) % _FRINGE_BINS
    along_fringe = [np.bincount(bins, weights, _FRINGE_BINS) for weights in (None, residual[counted] ** 2)]
    return flat @ flat.T, spectrum, np.array(along_fringe, dtype=np.float64)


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
        weight, gradient = np.abs(equations[:, parameter, parameter]) + TINY, equations[:, parameter, -1]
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
