"""The exact phase error at any size of disturbance, and phase noise by Monte Carlo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.analysis.exact import Bracket, respond
from harmophase.analysis.grid import GridBlock, ParameterGrid
from harmophase.analysis.inputs import check_motion, check_noise
from harmophase.analysis.setting import BenchArgument, make_setting_at
from harmophase.analysis.work import BLOCK, check_work
from harmophase.arrays import TURN, FloatArray
from harmophase.checks import MAX_SEED, whole
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import phasor
from harmophase.problems import ResultWarning

DEFAULT_TRIALS = 10_000
"""Gives `noise_rms` to about 1 %."""
_MAX_TRIALS = 10**9
_EVALUATIONS = 2
_PHASE_LOST = ResultWarning(
    "phase_lost",
    "At some points the disturbance is so large that the error reaches π: the result no longer follows the "
    "phase there.",
)


@dataclass(frozen=True, eq=False)
class SimulatedError:
    """Arrays have the parameters' broadcast shape, and are NaN where the guards forbid ψm."""

    error: FloatArray
    """Radians, without noise: signed at φ0, or the largest magnitude over φ0."""
    noise_rms: FloatArray
    """Radians: the RMS of what noise adds to `error`, at φ0 or over all φ0."""
    algorithm: str
    """The name of the algorithm analysed."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why the figures may be wrong or missing."""


def simulated_error(
    *,
    psi_m: ArrayLike | None = None,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    guards: Guards = DEFAULT_GUARDS,
    phi0: ArrayLike | None = None,
    delta_psi: ArrayLike = 0.0,
    delta_theta: ArrayLike = 0.0,
    phase_rate: float = 0.0,
    phase_acceleration: float = 0.0,
    noise: float = 0.0,
    trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    bench: BenchArgument = None,
    correct_bench: bool = False,
    max_work: float | None = None,
) -> SimulatedError:
    """The error of demodulating the exact samples. Angles are in radians.

    `psi_m`, `phi0`, `delta_psi` and `delta_theta` broadcast against each other.

    Args:
        psi_m: The modulation amplitude that the algorithm assumes. Own shifts need none.
        theta: The carrier's phase at a window's first sample, as the algorithm assumes it.
        samples_per_period: N, which may be fractional (default 4).
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, or `Coefficients`.
        order: Degree of the motion that `compensated` or `robust` cancels (default 2).
        guards: How close to a singularity the algorithm may be used.
        phi0: The true phase at the window's centre. Without it the result is the worst case over φ0.
        delta_psi: Relative error of the amplitude.
        delta_theta: Error of the start phase.
        phase_rate: δ, in radians a sample.
        phase_acceleration: γ, in radians a sample squared.
        noise: White noise on the samples, σ/Um.
        trials: Noisy windows demodulated for each point, if `noise` is above 0.
        seed: Every point sees the same noise, so its value does not depend on the rest of the grid.
        bench: The hardware's faults, such as a calibration's `bench`. Their error is part of the result.
        correct_bench: Give the algorithm its corrections for the bench, as a demodulation that knows the
            bench does. By default it is left as it is, and the whole error of the faults shows.
        max_work: Refuse a call that costs more; see `DEFAULT_MAX_WORK`.

    Returns:
        The error without noise, and the RMS of what noise adds to it.

    >>> print(simulated_error(psi_m=3.0, delta_theta=0.1).error.round(4))
    0.1069
    """
    setting, amplitudes = make_setting_at(
        psi_m, algorithm, theta, samples_per_period, order, guards, bench, correct_bench
    )
    motion, noise = check_motion(phase_rate, phase_acceleration), check_noise(noise)
    trials, seed = whole("trials", trials, 1, _MAX_TRIALS), whole("seed", seed, 0, MAX_SEED)
    grid = ParameterGrid(setting, amplitudes, phi0, delta_psi, delta_theta)
    work = grid.work(_EVALUATIONS)
    grid.check_work(work, max_work)
    if noise:
        remedy = f"Use fewer than {trials} trials, or fewer than {grid.rows * grid.columns} points."
        check_work(work + trials * _trial_work(grid), max_work, remedy, "trials")

    error, noise_rms = grid.table(), grid.table()
    lost = False
    for block in grid.blocks():
        response = respond(block.windows, block.delta_psi, block.delta_theta, motion)
        worst = response.worst()[:, None]
        lost |= bool((worst == np.pi).any())
        error[block.rows] = worst if block.phi0 is None else response.error_at(block.phi0)
        noise_rms[block.rows] = _noise_rms(block, response, noise, trials, seed) if noise else 0.0
    warnings = grid.warnings() + ((_PHASE_LOST,) if lost else ())
    return SimulatedError(grid.restore(error), grid.restore(noise_rms), setting.scheme.name, warnings)


def _trial_work(grid: ParameterGrid) -> float:
    drawing = grid.block_count * (1 + 0.4 * grid.setting.scheme.length)
    weighing = 0.02 * grid.rows * grid.setting.size
    terms = 1 + len(grid.setting.bench.fringe)
    return drawing + weighing + 0.7 * terms * grid.rows * grid.columns * len(grid.setting.lags)


def _noise_rms(block: GridBlock, response: Bracket, noise: float, trials: int, seed: int) -> FloatArray:
    """Add noise to the samples and demodulate them. Without φ0, the trials are spread evenly over it."""
    weights = block.windows.weights
    rows, lags, length = weights.shape
    # Without a bench's further terms, φ0 and φ0 + π err alike.
    span = TURN if response.further else np.pi
    # The axes are (rows, columns or lags, trials).
    given = (
        None
        if block.phi0 is None
        else (response.at(block.phi0[:, None])[:, 0] * phasor(block.phi0))[..., None]
    )
    squares = np.zeros((rows, lags) if block.phi0 is None else block.phi0.shape)
    at_once = max(1, 4 * BLOCK // max(squares.size, length))
    generator = np.random.default_rng(seed)
    for start in range(0, trials, at_once):
        checkpoint()
        numbers = np.arange(start, min(start + at_once, trials))
        draws = noise * generator.standard_normal((len(numbers), length))
        added = (weights.reshape(-1, length) @ draws.T).reshape(rows, lags, -1)
        spread = (numbers + 0.5) * (span / trials)
        clean = response.at(spread) * phasor(spread) if given is None else given
        deviation = np.angle((clean + added) * clean.conj())
        squares += np.einsum("...t,...t", deviation, deviation)
    rms: FloatArray = np.sqrt((squares.mean(axis=1, keepdims=True) if given is None else squares) / trials)
    return rms
