"""The shift s(x), whatever its shape, from a slow phase that goes round.

Each period is U0 + Um cos φ · cos s − Um sin φ · sin s, so the periods lie on an ellipse whose angle is φ.
The two principal components of their harmonics span it. Given φ, the samples are linear in Um exp(i s(x)).
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, ComplexArray, FloatArray
from harmophase.model.harmonics import phasor

_MOST_HARMONICS = 24
_WINDOW_PERIODS = 2
"""A Hann window of this length separates the harmonics."""
_FEWEST_PERIODS = 16
_CYCLE_POINTS = 512


@dataclass(frozen=True, eq=False)
class EllipseFit:
    shift: ComplexArray
    """c_k of s(x) = Σ Im(c_k exp(i k x)), from k = 1 on."""
    offset: float
    intensity: complex
    """The samples' own first harmonic, in the same form."""


def fit_ellipse(values: FloatArray, carrier: FloatArray, period: float) -> EllipseFit | None:
    """`period` of the `values` make a turn of their `carrier`. `None` if the periods lie on no ellipse."""
    length, highest = round(_WINDOW_PERIODS * period), min(int((period - 1) / 2), _MOST_HARMONICS)
    if (count := len(values) // length) * _WINDOW_PERIODS < _FEWEST_PERIODS:
        return None
    known = np.isfinite(values)
    centred = np.where(known, values - (mean := values[known].mean()), 0)[: count * length].reshape(
        count, length
    )
    turn = phasor(carrier[: count * length].reshape(count, length).astype(np.float32)).conj()
    mixed = (centred * np.hanning(length + 2)[1:-1] * (2 / (length + 1))).astype(np.complex64)
    sums = [mixed.sum(axis=1)]
    for _ in range(highest):
        mixed *= turn
        sums.append(np.sqrt(2) * mixed.sum(axis=1))
    harmonics = np.array(sums, dtype=np.complex128).T
    table = np.hstack([harmonics.real, harmonics.imag])
    p, q = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)[0][:, :2].T

    a, b, c, d, e = np.linalg.lstsq(np.stack([p * p, p * q, q * q, p, q], axis=1), np.ones(count))[0]
    if (form := np.array([[a, b / 2], [b / 2, c]]))[0, 0] <= 0 or np.linalg.det(form) <= 0:
        return None
    x, y = np.linalg.cholesky(form).T @ (np.array([p, q]) + np.linalg.solve(2 * form, [d, e])[:, None])
    angle = np.arctan2(y, x)
    design = np.stack([np.cos(angle), -np.sin(angle), np.ones(count)], axis=1)
    lines = np.linalg.lstsq(design, harmonics)[0] / np.append(1, np.full(highest, np.sqrt(2)))
    cosine, sine = np.fft.irfft(lines[:2], _CYCLE_POINTS)
    shift = np.unwrap(np.arctan2(sine, cosine))
    if abs(shift[-1] - shift[0]) > TURN / 2:
        return None
    return EllipseFit(2j * np.fft.rfft(shift, norm="forward")[1:], mean + lines[2, 0].real, 2j * lines[2, 1])
