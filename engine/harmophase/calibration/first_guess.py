"""A first phase and first levels for each window, from which a fit can start."""

from dataclasses import replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.linearisation import Estimate, Nuisance
from harmophase.calibration.record import PHASE_TERMS, WINDOW_PERIODS, Windows, polynomials
from harmophase.model.parameters import AMPLITUDE, DARK, LEVELS, OFFSET, PSI


def first_guess(windows: Windows, estimate: Estimate) -> tuple[Estimate, Nuisance, BoolArray]:
    """Levels and phases from a fit of each single period, and which windows have fringes at all.

    An AMPLITUDE of 0 in `estimate` asks for the shared levels too.
    """
    values, bench = estimate.values.copy(), estimate.bench
    _, turn = estimate.carrier_on(windows, slice(None), np.arange(float(windows.layout.length)))
    gain = bench.gain(turn)
    steady = (windows.values + (gain - 1) * values[DARK]) / np.maximum(gain, 0.05)
    shifts = (values[PSI] * bench.shift(turn)).astype(np.float32)
    rows = np.stack([np.cos(shifts), -np.sin(shifts), np.ones_like(steady), steady], axis=1)
    rows *= windows.present[:, None]
    rows = rows.reshape(len(steady), 4, WINDOW_PERIODS, -1).transpose(0, 2, 1, 3)
    gram = rows @ rows.swapaxes(-1, -2)
    solved = np.linalg.solve(gram[..., :2, :2] + 1e-4 * windows.layout.run * np.eye(2), gram[..., :2, 2:])
    rest = (gram[..., 2:, 2:] - gram[..., 2:, :2] @ solved).sum(axis=1)
    weight = rest[:, 0, 0] + 1e-12
    own_offset = rest[:, 0, 1] / weight
    misfit = np.abs(rest[:, 1, 1] - own_offset * rest[:, 0, 1]) / (windows.layout.length - 2 * WINDOW_PERIODS)
    strong = np.quantile(windows.carrier_power, 0.9)
    live = (windows.usable.mean(axis=1) > 0.5) & (windows.carrier_power > 1e-3 * strong + 1e-10)
    lively = windows.carrier_power >= strong / 4
    if unknown := not values[AMPLITUDE]:
        values[OFFSET] = np.median(own_offset[lively])
    departs = np.square(own_offset - values[OFFSET]) * weight > 16 * misfit
    offset = np.where(departs, own_offset, values[OFFSET])
    quadratures = solved[..., 1] - offset[:, None, None] * solved[..., 0]
    phasor = quadratures[..., 0] + 1j * quadratures[..., 1]
    amplitude = np.median(np.abs(phasor), axis=1)
    if unknown:
        values[AMPLITUDE] = max(np.median(amplitude[lively]), 1e-6)
    live &= (amplitude > 0.1 * values[AMPLITUDE]) & (windows.carrier_power > 1e-5 * values[AMPLITUDE] ** 2)
    amplitude = np.where(np.abs(amplitude / values[AMPLITUDE] - 1) > 0.3, amplitude, values[AMPLITUDE])
    levels = np.stack([offset, amplitude], axis=1) - values[LEVELS]
    phase = _smooth_phase(phasor, gram[..., 2, 2] / windows.layout.run, windows.layout.length)
    return replace(estimate, values=values), Nuisance(phase, levels), live


def _smooth_phase(phasor: FloatArray, share: FloatArray, length: int) -> FloatArray:
    """A quartic through each window's unwrapped phases; `share` is how much of each period is present."""
    known = share > 0.6
    latest = np.maximum.accumulate(
        np.where(known, np.arange(WINDOW_PERIODS), known.argmax(axis=1)[:, None]), 1
    )
    angle = np.unwrap(np.angle(np.take_along_axis(phasor, latest, axis=1)), axis=1)
    basis = polynomials(length)[:5].reshape(5, WINDOW_PERIODS, -1).mean(axis=2)
    weighted = basis * (known + 1e-3)[:, None]
    fitted = np.linalg.solve(weighted @ basis.T, weighted @ angle[..., None])[..., 0]
    return np.pad(fitted, ((0, 0), (0, PHASE_TERMS - len(basis))))
