"""How far a fit can be trusted: whether the data decide it, what it misses, and whether it drifts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.calibration.fit import Fit, eliminate_levels, eliminate_phase, inverse
from harmophase.calibration.model import (
    AMPLITUDE,
    PSI,
    PSI_RATE,
    RATE,
    SHARED,
    THETA,
    chunks,
    derivatives,
    normal_equations,
    waves,
)
from harmophase.calibration.record import polynomials

_CARRIER = [PSI, THETA]
_DRIFT_GROUPS = 12
_NEGLIGIBLE = 1e-5
"""Radians, or a share of Um, that no application would notice."""
_NOTICEABLE = 5e-3
"""Of Um. Less than this is common from band-limited noise alone."""


def needed_terms(fit: Fit) -> int:
    """How many of the phase's coefficients stand out of the noise."""
    factor = np.linalg.cholesky(fit.phase_information[fit.kept])
    gains = np.square(np.einsum("wij,wi->wj", factor, fit.own.phase[fit.kept])) / fit.variance
    needed = (gains.mean(axis=0) > 1.2 + 4 / math.sqrt(len(gains))) | (gains.max(axis=0) > 30)
    # One term more, for a motion that is too small to be seen in any one window.
    return min(int(np.flatnonzero(needed).max(initial=0)) + 2, len(needed))


def is_still(fit: Fit) -> bool:
    """Whether the phase stays within its noise, or 0.01 rad, of one value."""
    phasors = np.exp(1j * fit.own.phase[fit.kept, 0])
    return bool(np.std(phasors) < 0.01 + fit.residual)


def lacks_motion(fit: Fit, least: float, spare: int = 0) -> bool:
    """Whether a period has too few samples for the unknowns, and the phase moves by less than `least` RMS.

    `spare` asks for that many samples beyond the unknowns.
    """
    period, windows = round(fit.estimate.period), fit.windows
    # The phase, and the shared unknowns but the two slopes. As many samples as that have several solutions.
    if period > 1 + fit.free.sum() - fit.free[[RATE, PSI_RATE]].sum() + spare:
        return False
    if (change := _change_between_periods(fit)) is None:
        return False
    if change < 4 * fit.variance + (least * fit.estimate.values[AMPLITUDE] / 2) ** 2:
        return True
    phase = fit.own.phase[fit.kept] @ polynomials(windows.layout.length)[: fit.own.phase.shape[1]]
    return bool(2 * (1 - abs(np.exp(1j * phase).mean())) < least**2)


def _change_between_periods(fit: Fit) -> float | None:
    """The samples' variance about their average period, which needs no model.

    `None` where the sampling instants slide along the carrier, or are too many to repeat often.
    """
    period, windows = round(fit.estimate.period), fit.windows
    slide = abs(fit.estimate.period / period - 1) * np.ptp(windows.centres[fit.kept])
    if slide > 0.5 or windows.layout.stride > 1:
        return None
    usable = windows.usable[fit.kept]
    place = ((windows.starts[fit.kept, None] + np.arange(windows.layout.length)) % period)[usable]
    values = windows.values[fit.kept][usable]
    average = np.bincount(place, values) / np.maximum(np.bincount(place), 1)
    return float(np.square(values - average[place]).sum() / max(len(values) - period, 1))


def real_information(fit: Fit) -> float:
    """The share of the information on ψm and θ that comes from the signal.

    Noise in the fitted phase looks like motion, and at small N motion is what decides ψm. Adding as much
    noise again shows how much of the information is of that kind.
    """
    factor = np.linalg.cholesky(fit.phase_information)
    draw = np.random.default_rng(0).standard_normal(fit.own.phase.shape) * math.sqrt(fit.variance)
    jitter = np.linalg.solve(factor.swapaxes(1, 2), draw[..., None])[..., 0]
    shaken = replace(fit.own, phase=fit.own.phase + np.clip(jitter, -1, 1))
    equations = eliminate_phase(normal_equations(fit.windows, fit.estimate, shaken))[2]
    total = eliminate_levels(equations, fit.level_ridge)[1][fit.kept].sum(axis=0)
    after = fit.variance * np.diag(inverse(total, fit.free, fit.variance))[_CARRIER]
    return float(np.clip(2 - (np.diag(fit.covariance)[_CARRIER] / after).max(), 0, 1))


def covariance(fit: Fit) -> FloatArray:
    """The fit's covariance, enlarged where the windows scatter more than white noise would make them."""
    white = fit.covariance
    pulls = fit.equations[fit.kept, :SHARED, -1] @ white / fit.variance
    if (count := len(pulls)) < 4:
        return white
    ratio = pulls.var(axis=0, ddof=1) * count / (np.abs(np.diag(white)) + 1e-300)
    factor = np.sqrt(np.where(ratio > 1 + 4 / math.sqrt(count), ratio, 1))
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
        return self.distorted or self.coloured > max(self.noise, _NOTICEABLE)


def misfit(fit: Fit) -> Misfit:
    if (change := _change_between_periods(fit)) is not None and change < fit.variance / 2:
        # The samples repeat better than the model fits them, so the rest of the residual is not noise.
        noise_share = change / fit.variance
        return Misfit(fit.residual * math.sqrt(noise_share), fit.residual * math.sqrt(1 - noise_share), 0.0)
    gram, spectrum = np.zeros((17, 17)), np.zeros(fit.windows.layout.length // 2 + 1)
    parts = chunks(fit.windows)
    count = 0
    for part in parts[:: -(-len(parts) // 4)]:
        rows, angle = derivatives(fit.windows, fit.estimate, fit.own, part)
        wave, kept = waves(fit.windows, fit.estimate, part), fit.kept[part]
        fringe, carrier = np.exp(1j * angle), wave.cosine + 1j * wave.sine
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
                fringe**2 * wave.cosine,
            ]
        )
        columns = np.concatenate([shapes.real, shapes.imag, rows[None, :, -1]]) * fit.windows.usable[part]
        flat = columns[:, kept].reshape(len(columns), -1)
        gram += flat @ flat.T
        spectrum += np.square(np.abs(np.fft.rfft(rows[kept, -1]))).sum(axis=0)
        count += int(fit.windows.usable[part][kept].sum())
    total, shapes_count = gram[-1, -1] + 1e-300, len(gram) - 1
    locked = gram[-1, :-1] @ np.linalg.solve(
        gram[:-1, :-1] + 1e-9 * (count + 1) * np.eye(shapes_count), gram[:-1, -1]
    )
    locked_share = max(locked / total - 3 * shapes_count / max(count, 1), 0)
    # Below the carrier the phase's polynomial has absorbed part of the noise.
    above = spectrum[6:] + 1e-300
    white_share = min(float(np.median(above) / above.mean()) * 1.1, 1 - locked_share)
    shares = (white_share, locked_share, 1 - white_share - locked_share)
    return Misfit(*(fit.residual * math.sqrt(max(share, 0)) for share in shares))


def wander(fit: Fit) -> tuple[float, float]:
    """The RMS change of ψm and θ along the record; 0 where it is within the scatter of the windows."""
    equations = fit.equations[fit.kept]
    if (groups := min(_DRIFT_GROUPS, len(equations) // 3)) < 2:
        return 0.0, 0.0
    edges = np.linspace(0, len(equations), groups + 1).astype(int)
    sizes = np.diff(edges)
    result = []
    for parameter in _CARRIER:
        weight, pull = np.abs(equations[:, parameter, parameter]) + 1e-300, equations[:, parameter, -1]
        group_weight = np.add.reduceat(weight, edges[:-1])
        shift = np.add.reduceat(pull, edges[:-1]) / group_weight
        scatter = (np.square(pull - weight * np.repeat(shift, sizes)) / weight).sum() / (len(pull) - groups)
        between = float(group_weight @ np.square(shift - pull.sum() / weight.sum()))
        size = math.sqrt(between / weight.sum())
        significant = between / (groups - 1) > scatter * (4 + 30 / groups + 100 / len(pull))
        # A change that moves the shifts by less than the noise of one period harms no output.
        noise = fit.residual / math.sqrt(fit.estimate.period)
        shifts = size * (fit.estimate.values[PSI] if parameter == THETA else 1)
        result.append(size if significant and shifts > max(noise / 2, _NEGLIGIBLE) else 0.0)
    return result[0], result[1]


def noise_bias(fit: Fit) -> float:
    """The relative bias that the noise of the fitted phase leaves in the shared parameters, roughly."""
    return float(
        fit.variance
        / fit.estimate.values[AMPLITUDE] ** 2
        * fit.own.phase.shape[1]
        / fit.windows.layout.length
    )
