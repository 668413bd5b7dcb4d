"""The weights of each built-in algorithm. Equation numbers are those of arXiv:1904.13140."""

import numpy as np

from harmophase.algorithms.linear import Window
from harmophase.arrays import FloatArray

PGC_PERIODS = 12
"""Length of the PGC low-pass filter. With the two values below it is 115 dB down at the carrier."""
_PGC_CUTOFF = 0.5
_PGC_KAISER_BETA = 11.0


def ols4(window: Window) -> FloatArray:
    """Equation (9)."""
    return _four_point(window, np.array([0, 1, 0, -1]) / 2, np.array([1, -1, 1, -1]) / 2)


def four_plus_one(window: Window) -> FloatArray:
    """Equation (10)."""
    return _four_point(window, np.array([2, 4, 0, -4, -2]) / 8, np.array([1, -4, 6, -4, 1]) / 8)


def _four_point(window: Window, odd: FloatArray, even: FloatArray) -> FloatArray:
    # The paper's weights divided by a common positive factor, so that the sums are Um sin φ and Um cos φ.
    psi_m = window.shifts[..., 1:2]
    sine = np.sin(psi_m)
    psi_m = np.where(np.abs(sine) > 1e-12, psi_m, np.nan)
    return with_offset(-odd / np.sin(psi_m), even / (2 * np.sin(psi_m / 2) ** 2), window)


def with_offset(a: FloatArray, b: FloatArray, window: Window) -> FloatArray:
    """Complete `a` and `b` with weights for U0: the window's mean less the fringe's share of it."""
    mean_sine = np.sin(window.shifts).mean(axis=-1, keepdims=True)
    mean_cosine = np.cos(window.shifts).mean(axis=-1, keepdims=True)
    offset = 1 / window.shifts.shape[-1] + a * mean_sine - b * mean_cosine
    return np.stack(np.broadcast_arrays(a, b, offset), axis=-2)


def least_squares(window: Window, order: int) -> FloatArray:
    """Fit U0 + Re[(c0 + c1 t + … + cp t^p) exp(i shift)] and keep c0 and U0."""
    model = _model(window, order)
    return _unbiased(model, model)


def pgc(window: Window, samples_per_period: float) -> FloatArray:
    """Mix with the carrier's first and second harmonic, and low-pass.

    The textbook divides by J1(ψm) and J2(ψm). Dividing by the filter's own response to an ideal signal
    is the same, and stays right when higher harmonics alias or the intensity is modulated.
    """
    reach = window.time / (window.time.shape[-1] / 2)
    taper = np.i0(_PGC_KAISER_BETA * np.sqrt(np.maximum(1 - reach**2, 0))) / np.i0(_PGC_KAISER_BETA)
    low_pass = taper * np.sinc(2 * _PGC_CUTOFF * window.time / samples_per_period)
    mixers = [np.sin(window.carrier), np.cos(2 * window.carrier), np.ones_like(low_pass)]
    return _unbiased(np.stack(mixers, axis=-2) * low_pass[..., None, :], _model(window, 0))


def _model(window: Window, order: int) -> FloatArray:
    """The samples' response to each unknown, (..., 2·order + 3, Q): first Im c0, Re c0 and U0."""
    quadratures = window.gain[..., None, :] * np.stack(
        [-np.sin(window.shifts), np.cos(window.shifts)], axis=-2
    )
    reach = window.time[..., None, :] / (window.time.shape[-1] / 2)
    rows = [quadratures, window.gain[..., None, :]]
    for _ in range(order):
        quadratures = quadratures * reach
        rows.append(quadratures)
    return np.concatenate(rows, axis=-2)


def _unbiased(filters: FloatArray, model: FloatArray) -> FloatArray:
    """Combine `filters` so that each of the first three unknowns comes out alone; NaN where none does."""
    unknowns, length = model.shape[-2:]
    columns = np.swapaxes(model, -1, -2)
    # The ridge keeps a singular member of a batch from raising; the refinement takes its bias out again.
    inverse = np.linalg.inv(filters @ columns + 1e-14 * length * np.eye(unknowns))
    wanted = np.eye(3, unknowns)
    weights = inverse[..., :3, :] @ filters
    for _ in range(2):
        weights += ((wanted - weights @ columns) @ inverse) @ filters
    exact = np.abs(weights @ columns - wanted).max(axis=(-2, -1), keepdims=True) < 1e-8
    return np.where(exact, weights, np.nan)
