"""The signal model on a batch of windows, linearised about an estimate.

In window w the samples are u = model(p, φ_w, levels_w) + noise. The parameters p are shared by all windows.
The phase φ_w, a polynomial, and the departures of offset and amplitude are the window's nuisance parameters.
With the Jacobian J = ∂model/∂(φ_w, p) and the residual r = u − model, a window's normal equations are the
Gram matrix of the rows of [J; r]: JJᵀ, bordered by J r and rᵀr.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from harmophase.arrays import TURN, BoolArray, FloatArray
from harmophase.calibration.record import PHASE_TERMS, WindowLayout, Windows, polynomials
from harmophase.model import SignalModel
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import AC_COUPLING, DARK, LOW_PASS, OFFSET, PSI, RATE, THETA, Term

_CHUNK = 2**12
"""Samples linearised at once, so that the Jacobian stays in the cache."""
_MAX_OVERSAMPLING = 6
"""Enough to filter ψm = 3 at four samples a period before its harmonics alias."""
_FAINT_FRINGE_HARMONIC = 3e-3
"""Of Um. What aliases of a smaller one is too little to matter."""
_TAPER_SAMPLES, _SETTLING_CONSTANTS, _MAX_SETTLING_PERIODS = 12, 8.0, 2.0
"""A window is filtered with a margin on each side: a taper, then the time for the filter to forget it."""
_EXTRAPOLATED_DEGREE, _EXTRAPOLATION_REACH = 3, 0.12
"""In that margin the phase's higher terms, which hold mostly noise, stop growing within this share of the
window's half length."""

ResponseProbes = Callable[[FloatArray], NDArray[np.complex128]]
"""From multiples of the carrier's frequency to rows of trial changes in the logarithm of the response."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(SignalModel):
    """The shared parameters, in scaled samples. PSI and THETA belong to the sample index `origin`."""

    origin: float
    dark_is_free: bool = False

    @property
    def period(self) -> float:
        return float(TURN / self.values[RATE])

    def carrier_at(self, index: float) -> float:
        return float(self.values[THETA] + self.values[RATE] * (index - self.origin))

    def carrier_on(self, windows: Windows, part: slice, positions: FloatArray) -> tuple[FloatArray, Any]:
        """The time since `origin` and the carrier's phasor, at positions counted in the windows' samples."""
        starts, within = (windows.starts[part] - self.origin)[:, None], positions * windows.layout.stride
        turn = phasor(self.values[THETA] + self.values[RATE] * starts) * phasor(self.values[RATE] * within)
        if windows.wander is not None:
            turn *= phasor(windows.wander(windows.starts[part, None] + within))
        return starts + within, turn


@dataclass(frozen=True, eq=False)
class Nuisance:
    """What each window has for itself."""

    phase: FloatArray
    """Windows × polynomial coefficients."""
    levels: FloatArray
    """Windows × 2: how far offset and amplitude depart from the shared ones."""


@dataclass(frozen=True, eq=False)
class FineGrid:
    """The instants at which the model is evaluated: the samples' own, or more where it is then filtered."""

    positions: FloatArray
    basis: FloatArray
    """The phase's polynomials there."""
    taper: FloatArray
    samples: slice
    """Where the window's samples lie among the instants."""


@lru_cache(maxsize=16)
def _grid(length: int, margin: int, oversampling: int) -> FineGrid:
    if not margin:
        return FineGrid(np.arange(float(length)), polynomials(length), np.ones(length), slice(None))
    size = _fast_length(length + 2 * margin)
    positions = np.arange(size * oversampling) / oversampling - margin
    inside = np.minimum(positions + margin, size - margin - positions) / _TAPER_SAMPLES
    taper = np.sin(np.pi / 2 * np.minimum(inside, 1)) ** 2
    time = positions * (2 / (length - 1)) - 1
    edge = np.clip(time, -1, 1)
    held = edge + _EXTRAPOLATION_REACH * np.tanh((time - edge) / _EXTRAPOLATION_REACH)
    coefficients = legendre.legfit(np.linspace(-1, 1, length), polynomials(length).T, PHASE_TERMS - 1)
    low = (np.arange(PHASE_TERMS) <= _EXTRAPOLATED_DEGREE)[:, None]
    basis = np.where(low, legendre.legval(time, coefficients), legendre.legval(held, coefficients))
    samples = slice(margin * oversampling, (margin + length) * oversampling, oversampling)
    return FineGrid(positions, basis, taper, samples)


def _fast_length(least: int) -> int:
    """A length for the transform with only small factors. SciPy's helper would cost its import."""
    return min(odd << math.ceil(math.log2(least / odd)) for odd in (1, 3, 5, 9, 15, 25) if odd <= least)


def grid_for(layout: WindowLayout, estimate: Estimate, *, filtered: bool) -> FineGrid:
    if not filtered:
        return _grid(layout.length, 0, 1)
    bench, per_period = estimate.bench, estimate.period / layout.stride
    settling = min(_SETTLING_CONSTANTS * bench.response.settling_periods, _MAX_SETTLING_PERIODS)
    nyquist_rate = 2 * bench.bandwidth(estimate.values[PSI], least=_FAINT_FRINGE_HARMONIC)
    oversampling = min(math.ceil(nyquist_rate / per_period), _MAX_OVERSAMPLING)
    return _grid(layout.length, _TAPER_SAMPLES + 4 * math.ceil(settling * per_period / 4 + 0.5), oversampling)


@dataclass(frozen=True, eq=False)
class Linearised:
    rows: FloatArray
    """Windows × (phase coefficients, shared parameters, any probes, the residual) × samples."""
    angle: FloatArray
    """φ + shift at each sample."""
    turn: NDArray[np.complex128]
    """The carrier's phasor at each sample."""


def jacobian(
    windows: Windows, estimate: Estimate, own: Nuisance, part: slice, probes: ResponseProbes | None = None
) -> Linearised:
    """[J; r] for some of the windows, with 0 at the samples that are not usable."""
    layout, terms, shared = windows.layout, own.phase.shape[1], len(estimate.values)
    filtered = probes is not None or any(term.family in (LOW_PASS, AC_COUPLING) for term in estimate.terms)
    grid = grid_for(layout, estimate, filtered=filtered)
    time, turn = estimate.carrier_on(windows, part, grid.positions)
    rows = np.empty((terms + shared + 1, *time.shape))
    basis = grid.basis[:terms]
    corner = estimate.bench.response.ac_coupling
    # Behind a high-pass the offset is neither seen nor fitted.
    levels = own.levels[part] * [not corner, 1]
    partials = estimate.differentiate(turn, time, own.phase[part] @ basis, levels, rows[terms:-1])
    np.multiply(partials.by_phase, basis[:, None], out=rows[:terms])
    rows[-1] = partials.signal
    if filtered:
        rows = _detect(rows, terms, estimate, grid, layout, probes)
    rows[terms + DARK] += 1
    rows[-1] = windows.values[part] - estimate.values[DARK] - rows[-1]
    if not (usable := windows.usable[part]).all():
        rows *= usable
    if (place := estimate.places.get(Term(AC_COUPLING, 1))) is not None:
        advance = estimate.values[RATE] * layout.stride
        if corner:
            forget_past(rows, terms + place.start, usable, corner, advance)
            rows[terms + OFFSET] = 0
        else:
            rows[terms + place.start] = _droop(windows, part) * advance
    return Linearised(rows.swapaxes(0, 1), partials.angle[:, grid.samples], turn[:, grid.samples])


def _detect(
    rows: FloatArray,
    terms: int,
    estimate: Estimate,
    grid: FineGrid,
    layout: WindowLayout,
    probes: ResponseProbes | None,
) -> FloatArray:
    """Filter the rows, of which the last is the signal, and sample them. Any probes' rows go before it."""
    count, response = len(grid.positions), estimate.bench.response
    frequency = np.fft.rfftfreq(
        count, (grid.positions[1] - grid.positions[0]) * layout.stride / estimate.period
    )
    gain = response.at(frequency)

    def sampled(spectra: NDArray[Any]) -> NDArray[Any]:
        return np.fft.irfft(spectra, count)[..., grid.samples]

    trials = np.empty((0, len(frequency))) if probes is None else probes(frequency)
    result = np.empty((len(rows) + len(trials), rows.shape[1], layout.length))
    spectrum = np.fft.rfft(rows[-1] * grid.taper) * gain
    result[-1] = sampled(spectrum)
    if response.is_flat:
        result[: len(rows) - 1] = rows[:-1, :, grid.samples]
    else:
        # Only the residual needs double precision: the Jacobian merely points the way to its minimum.
        tapered = np.multiply(rows[:-1], grid.taper, dtype=np.float32)
        result[: len(rows) - 1] = sampled(np.fft.rfft(tapered) * gain.astype(np.complex64))
    for place, slope in estimate.by_response(frequency).items():
        result[terms + place] = sampled(spectrum * slope)
    result[len(rows) - 1 : -1] = sampled(spectrum * trials[:, None])
    return result


def _droop(windows: Windows, part: slice) -> FloatArray:
    """−∫ u less its mean in each window: what a first AC coupling would add, for each unit of its corner.

    It is taken from the samples, since only they know how far the light was from its mean before the window.
    """
    values, usable = windows.values[part] - windows.values.mean(), windows.usable[part]
    droop = (values / 2 - values.cumsum(axis=1)) * usable
    level = droop.sum(axis=1, keepdims=True) / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    centred: FloatArray = droop - level * usable
    return centred


def forget_past(rows: FloatArray, by_corner: int, usable: BoolArray, corner: float, advance: float) -> None:
    """Project out a constant and exp(−corner · carrier): the unknown level and state of an AC coupling.

    This is variable projection. `advance` is the carrier's radians a sample.
    """
    carrier = np.arange(usable.shape[1]) * advance
    decay = np.expm1(-corner * carrier) / corner
    constant = usable / np.sqrt(np.maximum(usable.sum(axis=1, keepdims=True), 1))
    state = decay * usable - constant * (constant @ decay)[:, None]
    norm = np.maximum(np.linalg.norm(state, axis=1, keepdims=True), 1e-100)
    state /= norm
    # The state's own decay changes with the corner too.
    size = (rows[-1] * state).sum(axis=1, keepdims=True) / norm
    rows[by_corner] -= size * usable * (carrier * np.exp(-corner * carrier) + decay) / corner
    by_window = rows.swapaxes(0, 1)
    shapes = np.stack([constant, state], axis=1)
    by_window -= by_window @ shapes.swapaxes(1, 2) @ shapes


def chunks(windows: Windows) -> list[slice]:
    size = max(1, _CHUNK // windows.layout.length)
    return [slice(start, start + size) for start in range(0, len(windows.starts), size)]


def normal_equations(
    windows: Windows, estimate: Estimate, own: Nuisance, probes: ResponseProbes | None = None
) -> FloatArray:
    """For each window, the Gram matrix of [J; r]."""
    batches = (jacobian(windows, estimate, own, part, probes).rows for part in chunks(windows))
    return np.concatenate([rows @ rows.swapaxes(1, 2) for rows in batches])
