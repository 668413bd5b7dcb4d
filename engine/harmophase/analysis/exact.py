"""The exact phase error of a linear algorithm, for every φ0 at once.

With the weights w = b + i a, which sum to zero, the samples U0 + Um cos(φ0 + s) give

    C + i S = Um exp(iφ0) (P + M exp(−2iφ0)),    P = ½ Σ w exp(is),    M = ½ Σ w exp(−is).

The error is the argument of the bracket. As φ0 turns, the bracket runs round a circle of radius |M| about P,
so the worst case lies at a tangent from the origin and needs no search.

On a bench, the fringe's harmonic m adds the powers m − 1 and −m − 1 of exp(iφ0) to the bracket, and whatever
does not depend on the phase adds the power −1. The worst case is then searched for.
"""

from dataclasses import dataclass, field

import numpy as np

from harmophase.algorithms.detection import Periodic, carrier_harmonics, filtered, taylor_gains
from harmophase.algorithms.window import is_ideal
from harmophase.analysis.inputs import STILL, Motion
from harmophase.analysis.setting import CHIRP_DEGREE, WindowTable, searched_phases
from harmophase.arrays import TURN, ComplexArray, FloatArray
from harmophase.model.harmonics import phasor

_NO_SIGNAL = 1e-12


@dataclass(frozen=True, eq=False)
class Bracket:
    """P, M and a bench's further terms, each with the shape (rows, lags). An ideal signal gives 1 and 0."""

    direct: ComplexArray
    mirror: ComplexArray
    further: dict[int, ComplexArray] = field(default_factory=dict)
    """By their power of exp(iφ0)."""

    def at(self, phi0: FloatArray) -> ComplexArray:
        """The value, with the shape (rows, lags, phases), for phases along the last axis of `phi0`."""
        total = self.direct[..., None]
        for power, term in {-2: self.mirror, **self.further}.items():
            total = total + term[..., None] * phasor(power * phi0)
        return total

    def error_at(self, phi0: FloatArray) -> FloatArray:
        """The signed error; `phi0` has the shape (rows, columns), and there is one lag."""
        error: FloatArray = np.angle(self.at(phi0[:, None])[:, 0])
        return error

    def worst(self) -> FloatArray:
        """The largest magnitude of the error over φ0 and the lags, for each row."""
        worst = self._searched() if self.further else self._at_tangent()
        capped: FloatArray = np.minimum(worst.max(axis=1), np.pi)
        return capped

    def _at_tangent(self) -> FloatArray:
        centre, radius = np.abs(self.direct), np.abs(self.mirror)
        clear = centre - radius > _NO_SIGNAL
        ratio = np.divide(radius, centre, out=np.zeros_like(centre), where=clear)
        return np.where(clear, np.abs(np.angle(self.direct)) + np.arcsin(ratio), np.pi)

    def _searched(self) -> FloatArray:
        """The highest peak on a grid of φ0, each raised to the top of the parabola through its neighbours."""
        count = searched_phases(-min(-2, *self.further))
        values = self.at(np.arange(count, dtype=np.float64) * (TURN / count))
        error = np.angle(values)
        size = np.abs(error)
        before, after = np.roll(size, 1, axis=-1), np.roll(size, -1, axis=-1)
        bend = 2 * size - before - after
        peak = (size >= before) & (size >= after) & (bend > 0)
        size += np.divide((after - before) ** 2, 8 * bend, out=np.zeros_like(size), where=peak)
        lost = (np.abs(error - np.roll(error, 1, axis=-1)) > np.pi) | (np.abs(values) < _NO_SIGNAL)
        return np.where(lost.any(axis=-1), np.pi, size.max(axis=-1))


def weigh(windows: WindowTable, phasors: ComplexArray) -> Bracket:
    """The bracket of samples whose exp(is), or a derivative of it, is `phasors`."""
    return Bracket(
        np.einsum("...q,...q", windows.weights, phasors) / 2,
        np.einsum("...q,...q", windows.weights, phasors.conj()) / 2,
    )


def respond(
    windows: WindowTable,
    delta_psi: FloatArray | float = 0.0,
    delta_theta: FloatArray | float = 0.0,
    motion: Motion = STILL,
) -> Bracket:
    """The bracket on the windows' bench. The miscalibrations, (4), are numbers or have one value a row."""
    bench, scale = windows.bench, np.reshape(1 + delta_psi, (-1, 1, 1))
    psi_m, turned = scale * windows.psi_m[:, None, None], phasor(np.reshape(delta_theta, (-1, 1, 1)))
    if is_ideal(bench):
        shifts = psi_m * bench.shift(windows.turn * turned) if np.any(delta_theta) else scale * windows.shifts
        return weigh(windows, phasor(shifts + motion.phase(windows.time) if motion else shifts))

    def fringe(order: int, coefficient: complex) -> Bracket:
        def waveform(turn: ComplexArray) -> ComplexArray:
            turn = turn * turned
            values: ComplexArray = bench.gain(turn) * phasor(order * psi_m * bench.shift(turn))
            return coefficient * values

        return weigh(windows, _detected(windows, waveform, psi_m, motion, order))

    def background(turn: ComplexArray) -> ComplexArray:
        turn = turn * turned
        return (bench.gain(turn) / bench.visibility + bench.pickup(turn)).astype(np.complex128)

    further = {}
    if bench.light or bench.crosstalk:
        further[-1] = 2 * weigh(windows, _detected(windows, background, psi_m, STILL, 0)).direct
    for harmonic in bench.fringe:
        terms = fringe(harmonic.order, harmonic.coefficient)
        further |= {harmonic.order - 1: terms.direct, -harmonic.order - 1: terms.mirror}
    fundamental = fringe(1, 1)
    return Bracket(fundamental.direct, fundamental.mirror, further)


def _detected(
    windows: WindowTable, waveform: Periodic, psi_m: FloatArray, motion: Motion, order: int
) -> ComplexArray:
    """h ∗ [waveform · exp(i · order · the phase's course)] at the windows' samples."""
    response, time = windows.bench.response, windows.time
    if response.is_flat:
        values = waveform(windows.turn)
        return values * phasor(order * motion.phase(time)) if motion else values
    orders = carrier_harmonics(windows.bench, float(np.abs(psi_m).max(initial=0)), time.shape[-1])
    rate, chirp = order * motion.rate, order * motion.acceleration
    # A steady rate only moves every line of the spectrum. The acceleration is an envelope on top of that.
    frequency = orders + rate / windows.advance
    gains = response.at(frequency)[None]
    if chirp:
        gains = np.concatenate([gains, taylor_gains(response, frequency, CHIRP_DEGREE)])
    total, *terms = np.moveaxis(filtered(waveform, np.angle(windows.turn), orders, gains), -2, 0)
    if chirp:
        total = total - terms[0]
        earlier, derivative = np.zeros(()), phasor(chirp / 2 * time**2)
        for degree, term in enumerate(terms):
            total = total + term * derivative / (1j * windows.advance) ** degree
            earlier, derivative = derivative, 1j * chirp * (time * derivative + degree * earlier)
    detected: ComplexArray = total * phasor(rate * time)
    return detected
