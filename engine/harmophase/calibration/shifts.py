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

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.calibration.record import WINDOW_PERIODS, Windows
from harmophase.calibration.screening import FLAWLESS
from harmophase.model.harmonics import phasor

MAPPED_PSI_M = 16.0
"""The map's usual reach. Its cost grows as the square of it."""
_SPACING = 0.5
"""Radians. A minimum is about 2 rad wide at any ψm."""
_NEAR_ZERO = (0.0, 0.15, 0.35, 0.65)
"""A shallow modulation's θ needs finer steps."""
_MAPPED_SAMPLES, _MAPPED_WINDOWS = 384, (3, 6)
"""As many windows as hold about this many samples, within these bounds."""
_LEAST_POWER_SHARE = 0.01
"""Of the median window's. A window with less has no fringes."""
_OFFSET_PENALTY, _INTENSITY_PENALTY = 1e-5, 0.1
"""Without a price, intensity modulation alone would stand in for the first harmonic of a still phase."""
_RIDGE, _EMPTY_PERIOD = np.float32(5e-4), np.float32(1e-6)
"""Relative and absolute. In float32 they keep a period solvable whose cosine and sine look alike."""
_MOST_MINIMA = 40


@dataclass(frozen=True)
class LocalMinimum:
    cost: float
    """The share of the carrier's power left unexplained."""
    psi_m: float
    theta: float
    intensity: complex
    """The offset's part that follows the carrier: real × sin(carrier) + imaginary × cos(carrier)."""


def local_minima(
    windows: Windows, rate: float, origin: float, reach: float = MAPPED_PSI_M
) -> list[LocalMinimum]:
    """The minima up to ψm = `reach`, best first. θ belongs to the index `origin`; `rate` is rad a sample."""
    a_axis = np.concatenate([_NEAR_ZERO, np.arange(1, reach + _SPACING, _SPACING)])
    b_axis = np.concatenate([-a_axis[:0:-1], a_axis])
    if (misfit := _MisfitMap.of(windows, rate, origin, a_axis, b_axis)) is None:
        return []
    # (a, b) and (−a, −b) are one solution, which closes the map along a = 0.
    lowest = _is_lowest(np.concatenate([misfit.cost[1:2, ::-1], misfit.cost]))[1:]
    lowest[0, : len(a_axis)] = False
    return misfit.at(lowest)


def minima_near(
    windows: Windows, rate: float, origin: float, centre: complex, reach: float
) -> list[LocalMinimum]:
    """The minima within `reach` radians of ψm exp(iθ) = `centre`, best first."""
    steps = np.arange(-reach, reach + _SPACING, _SPACING)
    misfit = _MisfitMap.of(windows, rate, origin, centre.real + steps, centre.imag + steps)
    return misfit.at(_is_lowest(misfit.cost)) if misfit else []


@dataclass(frozen=True, eq=False)
class _MisfitMap:
    points: NDArray[np.complex128]
    cost: FloatArray
    intensity: NDArray[np.complex128]

    @classmethod
    def of(
        cls, windows: Windows, rate: float, origin: float, a_axis: FloatArray, b_axis: FloatArray
    ) -> "_MisfitMap | None":
        """`None` where no window has a signal."""
        layout, powers = windows.layout, windows.carrier_power
        usable = (powers > _LEAST_POWER_SHARE * np.median(powers)) & (windows.present.mean(axis=1) > 1 / 2)
        chosen = np.flatnonzero(usable)[: np.clip(_MAPPED_SAMPLES // layout.length, *_MAPPED_WINDOWS)]
        if not len(chosen) or (power := powers[chosen].mean()) < FLAWLESS:
            return None
        shape = (len(chosen) * WINDOW_PERIODS, layout.run)
        turn = phasor(windows.carrier(rate, origin)[chosen]).reshape(shape)
        present, values = windows.present[chosen].reshape(shape), windows.values[chosen].reshape(shape)
        values = (values - values[present].mean()) / np.sqrt(power)
        rows = np.stack([np.ones(shape), turn.imag, turn.real, values]) * present
        flat, count = rows.reshape(4, -1), present.sum()
        gram = flat @ flat.T - _fringe_share(rows, _phasors(a_axis, turn.imag), _phasors(b_axis, turn.real))
        gram += np.diag([_OFFSET_PENALTY, _INTENSITY_PENALTY / 2, _INTENSITY_PENALTY / 2, 0]) * count
        common = np.linalg.solve(gram[..., :3, :3], gram[..., :3, 3:])[..., 0]
        cost = (gram[..., 3, 3] - (common * gram[..., 3, :3]).sum(axis=-1)) / max(count - 2 * shape[0], 1)
        intensity = (common[..., 1] + 1j * common[..., 2]) * np.sqrt(power)
        return cls(a_axis[:, None] + 1j * b_axis, cost, intensity)

    def at(self, chosen: NDArray[np.bool_]) -> list[LocalMinimum]:
        best = np.argsort(self.cost[chosen], kind="stable")[:_MOST_MINIMA]
        columns = (each[chosen][best].tolist() for each in (self.cost, self.points, self.intensity))
        return [
            LocalMinimum(max(cost, 0), *cmath.polar(point), intensity * cmath.rect(1, -cmath.phase(point)))
            for cost, point, intensity in zip(*columns, strict=True)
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
