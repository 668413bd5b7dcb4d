"""The weights of each built-in algorithm. Equation numbers are those of arXiv:1904.13140."""

from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.algorithms.window import LinearModel, Window, is_ideal
from harmophase.arrays import FloatArray
from harmophase.model import DetectorResponse

PGC_PERIODS = 12
"""Length of the PGC low-pass filter. With the two values below it is 115 dB down at the carrier."""
_PGC_CUTOFF = 0.5
_PGC_KAISER_BETA = 11.0
_SECOND_ORDER_SLACK = 4.0
"""Times N. It costs robust 1 to 2 % in noise, and keeps its error below 1e-4 rad at Δψ = Δθ = 0.02."""
_SECOND_ORDER_PSI_M = 4.0
"""Second-order terms grow as ψm². Beyond this ψm their weight against noise grows no further."""
_RIDGE = 1e-14
"""Times the window's length. It keeps a singular member of a batch from raising."""
_REFINEMENTS = 2
"""They take the ridge's bias out again."""
_LARGEST_MISS = 1e-8


def ols4(window: Window) -> FloatArray:
    """Equation (9)."""
    return _four_point(window, np.array([0, 1, 0, -1]) / 2, np.array([1, -1, 1, -1]) / 2)


def four_plus_one(window: Window) -> FloatArray:
    """Equation (10)."""
    return _four_point(window, np.array([2, 4, 0, -4, -2]) / 8, np.array([1, -4, 6, -4, 1]) / 8)


def _four_point(window: Window, odd: FloatArray, even: FloatArray) -> FloatArray:
    # The paper's weights divided by a common positive factor, so that the sums are Um sin φ and Um cos φ.
    psi_m = np.where(np.abs(np.sin(window.psi_m)) > 1e-12, window.psi_m, np.nan)
    weights = with_offset(-odd / np.sin(psi_m), even / (2 * np.sin(psi_m / 2) ** 2), window)
    if is_ideal(window.bench):
        return weights
    model = window.model()
    return _meet_conditions(model, model.rows, start=weights)


def with_offset(a: FloatArray, b: FloatArray, window: Window) -> FloatArray:
    """Complete `a` and `b` with weights for U0: the window's mean less the fringe's share of it."""
    sine, cosine, offset = np.moveaxis(window.model().rows[..., :3, :].mean(axis=-1, keepdims=True), -2, 0)
    return np.stack(np.broadcast_arrays(a, b, (1 / window.length - a * sine - b * cosine) / offset), axis=-2)


def least_squares(window: Window, order: int) -> FloatArray:
    """Fit U0 + Re[(c0 + c1 t + … + cp t^p) exp(i shift)] and keep c0 and U0."""
    model = window.model(order)
    return _meet_conditions(model, model.rows)


def pgc(window: Window, samples_per_period: float) -> FloatArray:
    """Mix with the carrier's first and second harmonic, and low-pass.

    The textbook divides by J1(ψm) and J2(ψm). Dividing by the filter's own response to an ideal signal
    is the same, and stays right when higher harmonics alias or the intensity is modulated.
    """
    # This is SciPy's firwin, but between its taps too: at a fractional N a window's centre is no sample.
    taper = np.i0(_PGC_KAISER_BETA * np.sqrt(np.maximum(1 - window.reach**2, 0))) / np.i0(_PGC_KAISER_BETA)
    low_pass = (taper * np.sinc(2 * _PGC_CUTOFF * window.time / samples_per_period))[..., None, :]
    mixers = np.stack([np.sin(window.carrier), np.cos(2 * window.carrier), np.ones_like(taper)], axis=-2)
    textbook = replace(window, bench=replace(window.bench, crosstalk=(), response=DetectorResponse()))
    weights = _meet_conditions(textbook.model(), mixers * low_pass)
    if textbook.bench == window.bench:
        return weights
    model = window.model()
    return _meet_conditions(model, model.rows * low_pass, start=weights)


def robust(window: Window, order: int, samples_per_period: float) -> FloatArray:
    """The quietest weights that meet the conditions of `least_squares` and err by no first order in Δψ or Δθ.

    A change D of the fringe leaves every φ alone if it only scales the two sums alike:
    a · Re D = 0, b · Im D = 0 and a · Im D + b · Re D = 0. These conditions tie a to b, so the two are found
    as one vector. The second-order terms enter with slack, which keeps them small wherever that is cheap.
    """
    bench, psi_m, model = window.bench, window.psi_m, window.model(order)
    scale = np.minimum(_SECOND_ORDER_PSI_M / np.maximum(psi_m, 1), 1) ** 2

    def second_order(by_psi: int) -> Any:
        def factor(turn: Any) -> Any:
            shift, slope = psi_m * bench.shift(turn), psi_m * bench.shift_slope(turn)
            terms = ((-1j * shift - slope**2) / 2, (1j - shift) * slope, -(shift**2) / 2)
            return scale * terms[by_psi]

        return factor

    first_order = (lambda turn: 1j * bench.shift(turn), lambda turn: 1j * bench.shift_slope(turn))
    nothing = np.zeros_like(model.rows)
    on_a, on_b = [model.rows, nothing], [nothing, model.rows]
    for factor in (*first_order, *map(second_order, range(3))):
        (change,) = window.fringe(factor=factor)
        zero = np.zeros(change.shape)
        on_a.append(np.stack([change.real, zero, change.imag], axis=-2))
        on_b.append(np.stack([zero, change.imag, change.real], axis=-2))
    rows = np.concatenate([np.concatenate(on_a, axis=-2), np.concatenate(on_b, axis=-2)], axis=-1)
    changes = np.repeat([0.0, _SECOND_ORDER_SLACK * samples_per_period], [3 * len(first_order), 3 * 3])
    slack = np.concatenate([model.slack, model.slack, changes])
    wanted = np.zeros((1, len(slack)))
    wanted[0, [0, len(model.slack) + 1]] = 1
    both = _meet_conditions(LinearModel(rows, slack), rows, wanted=wanted)
    offset = _meet_conditions(model, model.rows)[..., 2:, :]
    return np.concatenate([both.reshape(*both.shape[:-2], 2, -1), offset], axis=-2)


def _meet_conditions(
    model: LinearModel,
    filters: FloatArray,
    *,
    start: FloatArray | None = None,
    wanted: FloatArray | None = None,
) -> FloatArray:
    """Add a combination of `filters` to `start` so that the unknowns come out as `wanted`; NaN if none does.

    By default each of the first three unknowns comes out alone. With the model's own rows as filters this is
    the solution of least norm, and so of least noise, by Lagrange's multipliers.
    """
    unknowns, length = model.rows.shape[-2:]
    wanted = np.eye(3, unknowns) if wanted is None else wanted
    columns = np.swapaxes(model.rows, -1, -2)
    gram = filters @ columns
    # Rounding would swallow a ridge that is small beside the largest entry.
    ridge = _RIDGE * np.maximum(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)), length)
    inverse = np.linalg.inv(gram + (model.slack + ridge)[..., None] * np.eye(unknowns))
    weights, yielded = np.zeros(()) if start is None else start, np.zeros(())
    miss = wanted if start is None else wanted - start @ columns
    for _ in range(1 + _REFINEMENTS):
        multipliers = miss @ inverse
        weights, yielded = weights + multipliers @ filters, yielded + multipliers * model.slack
        miss = wanted - weights @ columns - yielded
    return np.where(np.abs(miss).max(axis=(-2, -1), keepdims=True) < _LARGEST_MISS, weights, np.nan)
