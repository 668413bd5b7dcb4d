"""The signal model on a batch of windows: its parameters, a first phase, and its linearisation.

In each window the phase is a polynomial of its own, and offset and amplitude may depart from the shared ones.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray
from harmophase.calibration.record import PHASE_TERMS, WINDOW_PERIODS, Windows, polynomials

PSI, THETA, RATE, OFFSET, AMPLITUDE, LIGHT_SIN, LIGHT_COS, DARK, PSI_RATE = range(9)
"""Places in the vector of shared parameters. RATE is the carrier's radians a sample, OFFSET includes DARK,
and the light's gain is 1 + LIGHT_SIN sin(carrier) + LIGHT_COS cos(carrier). PSI_RATE is ψm's
change a sample."""
SHARED = 9
LEVELS = slice(OFFSET, AMPLITUDE + 1)
LIGHT = slice(LIGHT_SIN, LIGHT_COS + 1)
_CHUNK = 2**12
"""Samples linearised at once, so that the derivatives stay in the cache."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The shared parameters, in scaled samples. PSI and THETA belong to the sample index `origin`."""

    values: FloatArray
    origin: float
    dark_is_free: bool = False

    @property
    def period(self) -> float:
        return float(TURN / self.values[RATE])

    def carrier_at(self, index: float) -> float:
        return float(self.values[THETA] + self.values[RATE] * (index - self.origin))


@dataclass(frozen=True, eq=False)
class Locals:
    """What each window has for itself."""

    phase: FloatArray
    """Windows × polynomial coefficients."""
    levels: FloatArray
    """Windows × 2: how far offset and amplitude depart from the shared ones."""


@dataclass(frozen=True, eq=False)
class Waves:
    """The model's parts at each sample."""

    time: FloatArray
    sine: FloatArray
    cosine: FloatArray
    flicker: FloatArray
    """The light's gain less 1."""


def waves(windows: Windows, estimate: Estimate, part: slice = slice(None)) -> Waves:
    values = estimate.values
    starts = (windows.starts[part] - estimate.origin)[:, None]
    within = np.arange(windows.layout.length) * float(windows.layout.stride)
    carrier = np.exp(1j * (values[THETA] + values[RATE] * starts)) * np.exp(1j * values[RATE] * within)
    sine, cosine = carrier.imag.copy(), carrier.real.copy()
    return Waves(starts + within, sine, cosine, values[LIGHT_SIN] * sine + values[LIGHT_COS] * cosine)


def first_guess(windows: Windows, estimate: Estimate) -> tuple[Estimate, Locals, BoolArray]:
    """Levels and phases from a fit of each single period, and which windows have fringes at all.

    An AMPLITUDE of 0 in `estimate` asks for the shared levels too.
    """
    wave, values = waves(windows, estimate), estimate.values.copy()
    steady = (windows.values + wave.flicker * values[DARK]) / np.maximum(1 + wave.flicker, 0.05)
    shifts = (values[PSI] * wave.sine).astype(np.float32)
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
    return Estimate(values, estimate.origin, estimate.dark_is_free), Locals(phase, levels), live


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


def derivatives(
    windows: Windows, estimate: Estimate, own: Locals, part: slice
) -> tuple[FloatArray, FloatArray]:
    """Windows × (phase coefficients, shared parameters, the residual) × samples, and the fringes' angle."""
    values, wave, terms = estimate.values, waves(windows, estimate, part), own.phase.shape[1]
    basis = polynomials(windows.layout.length)[:terms]
    offset, amplitude = (values[LEVELS] + own.levels[part]).T[..., None]
    psi_m = values[PSI] + values[PSI_RATE] * wave.time
    angle = own.phase[part] @ basis + psi_m * wave.sine
    fringe, gain = np.cos(angle), 1 + wave.flicker
    steady = offset + amplitude * fringe
    light = steady - values[DARK]
    slope = -amplitude * gain * np.sin(angle)
    rows = np.empty((terms + SHARED + 1, *angle.shape))
    np.multiply(slope, basis[:, None], out=rows[:terms])
    shared = rows[terms:]
    shared[PSI] = slope * wave.sine
    shared[LIGHT_SIN], shared[LIGHT_COS] = light * wave.sine, light * wave.cosine
    shared[THETA] = psi_m * slope * wave.cosine
    shared[THETA] += values[LIGHT_SIN] * shared[LIGHT_COS] - values[LIGHT_COS] * shared[LIGHT_SIN]
    shared[RATE], shared[PSI_RATE] = shared[THETA] * wave.time, shared[PSI] * wave.time
    shared[OFFSET], shared[AMPLITUDE], shared[DARK] = gain, gain * fringe, -wave.flicker
    shared[SHARED] = windows.values[part] - steady - wave.flicker * light
    if not windows.usable[part].all():
        rows *= windows.usable[part]
    return rows.swapaxes(0, 1), angle


def chunks(windows: Windows) -> list[slice]:
    size = max(1, _CHUNK // windows.layout.length)
    return [slice(start, start + size) for start in range(0, len(windows.starts), size)]


def normal_equations(windows: Windows, estimate: Estimate, own: Locals) -> FloatArray:
    """For each window, the products of all rows of `derivatives` with each other."""
    batches = (derivatives(windows, estimate, own, part)[0] for part in chunks(windows))
    return np.concatenate([rows @ rows.swapaxes(1, 2) for rows in batches])
