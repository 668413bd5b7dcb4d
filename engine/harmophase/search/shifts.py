"""A map of the misfit over all ψm and θ, for one frequency.

The shift is a sin x + b cos x with a + ib = ψm exp(iθ), so its phasor is a product of one factor for a and
one for b, and the sums for a whole grid are matrix products. This is a linear special case of the signal
model:

    u = U0 + p sin x + q cos x + X cos s − Y sin s.

Each period has X and Y of its own, and so its own phase and amplitude. The offset U0 and its intensity
modulation p + iq are common to all.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray
from harmophase.likelihood.stretches import Stretches
from harmophase.model.harmonics import phasor

MAPPED_PSI_M = 16.0
"""The map's usual reach. Its cost grows as the square of it."""
_SPACING = 0.5
"""Radians. A minimum is about 2 rad wide at any ψm."""
_NEAR_ZERO = (0.0, 0.15, 0.35, 0.65)
"""A shallow modulation's θ needs finer steps."""
_MAPPED_SAMPLES, _MAPPED_PERIODS = 384, (20, 48)
"""As many periods as hold about this many samples, within these bounds."""
_SHORTEST_RUN, _RUN_SLACK = 4, 0.1
"""Samples. A period just short of a whole number counts as that number."""
_OFFSET_PENALTY, _INTENSITY_PENALTY = 1e-5, 0.1
"""Without a price, intensity modulation alone would stand in for the first harmonic of a still phase."""
_RIDGE, _EMPTY_PERIOD = np.float32(5e-4), np.float32(1e-6)
"""Relative and absolute. In float32 they keep a period solvable whose cosine and sine look alike."""
_MOST_MINIMA = 40
_ALIASED_PERIODS, _WHOLE = (3, 4, 6), 0.01
"""Samples. Farther from such an N, the aliases slide apart within a pilot's length."""
_TURNS = np.arange(-6, 7)
"""Enough for any ψm that the map covers."""


@dataclass(frozen=True)
class LocalMinimum:
    cost: float
    """The share of the carrier's power left unexplained."""
    psi_m: float
    theta: float
    offset: float
    intensity: complex
    """The offset's part that follows the carrier: real × sin(carrier) + imaginary × cos(carrier)."""


def local_minima(stretches: Stretches, period: float, reach: float = MAPPED_PSI_M) -> list[LocalMinimum]:
    """The minima up to ψm = `reach`, best first. θ belongs to the stretches' origin."""
    a_axis = np.concatenate([_NEAR_ZERO, np.arange(1, reach + _SPACING, _SPACING)])
    b_axis = np.concatenate([-a_axis[:0:-1], a_axis])
    misfit = _MisfitMap.of(stretches, period, a_axis, b_axis)
    # (a, b) and (−a, −b) are one solution, which closes the map along a = 0.
    lowest = _is_lowest(np.concatenate([misfit.cost[1:2, ::-1], misfit.cost]))[1:]
    lowest[0, : len(a_axis)] = False
    return misfit.at(lowest)


def minima_near(stretches: Stretches, period: float, centre: complex, reach: float) -> list[LocalMinimum]:
    """The minima within `reach` radians of ψm exp(iθ) = `centre`, best first."""
    steps = np.arange(-reach, reach + _SPACING, _SPACING)
    misfit = _MisfitMap.of(stretches, period, centre.real + steps, centre.imag + steps)
    return misfit.at(_is_lowest(misfit.cost))


def exact_aliases(point: complex, period: float) -> list[complex]:
    """The other values of ψm exp(iθ) that give the same samples, each on one of its two branches.

    At 3, 4 or 6 samples a period, a change of the shifts can be a constant plus whole turns at each sample.
    """
    if (whole := round(period)) not in _ALIASED_PERIODS or abs(period - whole) > _WHOLE:
        return []
    # A sample's shift is Im(point · carrier), so two steps between samples fix the point's change.
    steps = np.diff(np.exp(1j * TURN / whole * np.arange(3)))
    turns = np.stack(np.meshgrid(_TURNS, _TURNS)).reshape(2, -1)
    changes = np.linalg.solve(np.stack([steps.imag, steps.real], axis=1), TURN * turns[:, turns.any(axis=0)])
    found: list[complex] = (point + changes[0] + 1j * changes[1]).tolist()
    return found


@dataclass(frozen=True, eq=False)
class _MisfitMap:
    points: NDArray[np.complex128]
    cost: FloatArray
    offset: FloatArray
    intensity: NDArray[np.complex128]

    @classmethod
    def of(cls, stretches: Stretches, period: float, a_axis: FloatArray, b_axis: FloatArray) -> "_MisfitMap":
        layout = stretches.layout
        run = max(_SHORTEST_RUN, int(period / layout.stride + _RUN_SLACK))
        wanted = np.clip(_MAPPED_SAMPLES // run, *_MAPPED_PERIODS)
        each = min(layout.length // run, -(-wanted // len(stretches)))

        def by_period(values: NDArray[Any]) -> NDArray[Any]:
            return values[:, : each * run].reshape(-1, run)

        carrier = (stretches.starts[:, None] + np.arange(layout.length) * layout.stride) * (TURN / period)
        turn = phasor(by_period(carrier if stretches.wander is None else carrier + stretches.wander))
        present, values, power = (
            by_period(stretches.usable),
            by_period(stretches.values),
            stretches.carrier_power.mean(),
        )
        mean, shape = values.mean(), values.shape
        rows = np.stack([np.ones(shape), turn.imag, turn.real, (values - mean) / np.sqrt(power)]) * present
        flat, count = rows.reshape(4, -1), present.sum()
        gram = flat @ flat.T - _fringe_share(rows, _phasors(a_axis, turn.imag), _phasors(b_axis, turn.real))
        gram += np.diag([_OFFSET_PENALTY, _INTENSITY_PENALTY / 2, _INTENSITY_PENALTY / 2, 0]) * count
        common = np.linalg.solve(gram[..., :3, :3], gram[..., :3, 3:])[..., 0]
        cost = (gram[..., 3, 3] - (common * gram[..., 3, :3]).sum(axis=-1)) / max(count - 2 * shape[0], 1)
        intensity = (common[..., 1] + 1j * common[..., 2]) * np.sqrt(power)
        return cls(a_axis[:, None] + 1j * b_axis, cost, mean + common[..., 0] * np.sqrt(power), intensity)

    def at(self, chosen: NDArray[np.bool_]) -> list[LocalMinimum]:
        best = np.argsort(self.cost[chosen], kind="stable")[:_MOST_MINIMA]
        columns = (
            each[chosen][best].tolist() for each in (self.cost, self.points, self.offset, self.intensity)
        )
        return [
            LocalMinimum(
                max(cost, 0), *cmath.polar(point), offset, intensity * cmath.rect(1, -cmath.phase(point))
            )
            for cost, point, offset, intensity in zip(*columns, strict=True)
        ]


def _is_lowest(cost: FloatArray) -> NDArray[np.bool_]:
    """Where no neighbour is lower."""
    neighbours = sliding_window_view(np.pad(cost, 1, constant_values=np.inf), (3, 3))
    lowest: NDArray[np.bool_] = cost <= neighbours.min(axis=(-2, -1))
    return lowest


def _phasors(axis: FloatArray, wave: FloatArray) -> NDArray[np.complex64]:
    """Periods × axis × samples."""
    return phasor(axis.astype(np.float32)[:, None] * wave.astype(np.float32)[:, None, :])


def _fringe_share(
    rows: FloatArray, along_a: NDArray[np.complex64], along_b: NDArray[np.complex64]
) -> FloatArray:
    """a × b × 4 × 4: the part of the rows' products that the two quadratures of each period explain."""
    weights, along_b = rows.astype(np.float32)[:, :, None, :], along_b.swapaxes(1, 2)
    sums = (weights * along_a) @ along_b
    doubled = (weights[0] * along_a**2) @ along_b**2
    count = weights[0].sum(axis=-1, keepdims=True) * (1 + _RIDGE) + _EMPTY_PERIOD
    cos_cos, cos_sin = (count + doubled.real) / 2, doubled.imag / 2
    # Gram-Schmidt: the sine less its part along the cosine.
    tilt = cos_sin / cos_cos
    first = sums.real / np.sqrt(cos_cos)
    second = (sums.imag - tilt * sums.real) / np.sqrt(count - cos_cos - tilt * cos_sin)
    both = np.concatenate([first, second], axis=1)
    share = np.empty((*both.shape[2:], 4, 4))
    for row in range(4):
        for column in range(row + 1):
            share[..., row, column] = share[..., column, row] = np.einsum(
                "pab,pab->ab", both[row], both[column]
            )
    return share
