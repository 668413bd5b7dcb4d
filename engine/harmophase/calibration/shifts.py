"""A map of the misfit over all ψm and θ, for one frequency.

The shift is a sin ωt + b cos ωt with (a, b) = ψm (cos θ, sin θ), so its phasor is a product of one factor
for a and one for b, and the sums for a whole grid are matrix products. Each period gets a phase and an
amplitude of its own; the offset and the light's flicker are common to all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.calibration.record import WINDOW_PERIODS, Windows

MAX_BLIND_PSI_M = 16.0
_SPACING = 0.5
_NEAR_ZERO = (0.0, 0.15, 0.35, 0.65)
_FLICKER_PENALTY = 0.1
"""Without a price, flicker alone would stand in for the first harmonic of a still phase."""


@dataclass(frozen=True)
class Valley:
    """A local minimum of the map."""

    cost: float
    """The share of the carrier's power left unexplained."""
    psi_m: float
    theta: float
    flicker: complex
    """The offset's part that follows the carrier: real × sin(carrier) + imaginary × cos(carrier)."""


def valleys(windows: Windows, rate: float, origin: float, reach: float = MAX_BLIND_PSI_M) -> list[Valley]:
    """The minima up to ψm = `reach`, best first. θ belongs to the index `origin`; `rate` is rad a sample."""
    layout = windows.layout
    chosen = np.flatnonzero(
        (windows.carrier_power > np.median(windows.carrier_power) / 100)
        & (windows.present.mean(axis=1) > 0.5)
    )[: 6 if layout.run < 8 else 3]
    if not len(chosen) or (power := windows.carrier_power[chosen].mean()) < 1e-12:
        return []
    shape = (len(chosen) * WINDOW_PERIODS, layout.run)
    times = (windows.starts[chosen] - origin)[:, None] + np.arange(layout.length) * layout.stride
    carrier = rate * times + (0 if windows.wander is None else windows.wander(times + origin))
    sine, cosine = np.sin(carrier).reshape(shape), np.cos(carrier).reshape(shape)
    present = windows.present[chosen].reshape(shape)
    values = windows.values[chosen].reshape(shape)
    values = (values - values[present].mean()) / np.sqrt(power)
    rows = np.stack([np.ones(shape), sine, cosine, values]) * present
    a_axis = np.concatenate([_NEAR_ZERO, np.arange(1, reach + _SPACING, _SPACING)])
    b_axis = np.concatenate([-a_axis[:0:-1], a_axis])

    flat = rows.reshape(4, -1)
    gram = flat @ flat.T - _fringe_share(rows, _phasors(a_axis, sine), _phasors(b_axis, cosine))
    gram += np.diag([1e-5, _FLICKER_PENALTY / 2, _FLICKER_PENALTY / 2, 0]) * present.sum()
    common = np.linalg.solve(gram[..., :3, :3], gram[..., :3, 3:])[..., 0]
    cost = (gram[..., 3, 3] - (common * gram[..., 3, :3]).sum(axis=-1)) / max(present.sum() - 2 * shape[0], 1)

    # (a, b) and (−a, −b) are one solution, which closes the map along a = 0.
    closed = np.pad(np.concatenate([cost[1:2, ::-1], cost]), ((0, 1), (1, 1)), constant_values=np.inf)
    lowest = cost <= sliding_window_view(closed, (3, 3)).min(axis=(-2, -1))
    lowest[0, : len(a_axis)] = False
    found = []
    for row, column in sorted(np.argwhere(lowest).tolist(), key=lambda at: cost[at[0], at[1]])[:40]:
        point = complex(a_axis[row], b_axis[column])
        flicker = complex(*common[row, column, 1:]) * np.sqrt(power) * abs(point) / point
        found.append(Valley(max(float(cost[row, column]), 0), abs(point), float(np.angle(point)), flicker))
    return found


def _phasors(axis: FloatArray, wave: FloatArray) -> NDArray[np.complex64]:
    """Periods × axis × samples."""
    angle = axis.astype(np.float32)[:, None] * wave.astype(np.float32)[:, None, :]
    phasors = np.empty(angle.shape, dtype=np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


def _fringe_share(
    rows: FloatArray, along_a: NDArray[np.complex64], along_b: NDArray[np.complex64]
) -> FloatArray:
    """a × b × 4 × 4: the part of the rows' products that the two quadratures of each period explain."""
    weights, along_b = rows.astype(np.float32)[:, :, None, :], along_b.swapaxes(1, 2)
    sums = (weights * along_a) @ along_b
    doubled = (weights[0] * along_a**2) @ along_b**2
    count = weights[0].sum(axis=-1, keepdims=True) * np.float32(1.0005) + np.float32(1e-6)
    cos_cos, cos_sin = (count + doubled.real) / 2, doubled.imag / 2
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
