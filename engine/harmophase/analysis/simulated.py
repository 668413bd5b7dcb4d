"""The exact phase error at any size of disturbance, and phase noise by Monte Carlo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.analysis.exact import Response, phasor, respond
from harmophase.analysis.grid import Block, Grid
from harmophase.analysis.inputs import Motion, check_noise
from harmophase.analysis.setting import make_setting_at
from harmophase.analysis.work import BLOCK, check_work
from harmophase.arrays import FloatArray
from harmophase.checks import MAX_SEED, whole
from harmophase.interruption import checkpoint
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
    warnings: tuple[ResultWarning, ...]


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
    max_work: float | None = None,
) -> SimulatedError:
    """The error of demodulating the exact samples. The parameters are those of `analytic_error`, and:

    Args:
        trials: Noisy windows demodulated for each point, if `noise` is above 0.
        seed: Every point sees the same noise, so its value does not depend on the rest of the grid.

    >>> print(simulated_error(psi_m=3.0, delta_theta=0.1).error.round(4))
    0.1069
    """
    setting, amplitudes = make_setting_at(psi_m, algorithm, theta, samples_per_period, order, guards)
    motion, noise = Motion(phase_rate, phase_acceleration), check_noise(noise)
    trials, seed = whole("trials", trials, 1, _MAX_TRIALS), whole("seed", seed, 0, MAX_SEED)
    grid = Grid(setting, amplitudes, phi0, delta_psi, delta_theta)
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


def _trial_work(grid: Grid) -> float:
    drawing = grid.block_count * (1 + 0.4 * grid.setting.scheme.length)
    weighing = 0.02 * grid.rows * grid.setting.size
    return drawing + weighing + 0.7 * grid.rows * grid.columns * len(grid.setting.lags)


def _noise_rms(block: Block, response: Response, noise: float, trials: int, seed: int) -> FloatArray:
    """Add noise to the samples and demodulate them. Without φ0, the trials are spread evenly over it."""
    weights = block.windows.weights
    rows, lags, length = weights.shape
    direct, mirror = response.direct[..., None], response.mirror[..., None]
    # The axes are (rows, columns or lags, trials).
    given = None if block.phi0 is None else phasor(block.phi0)[..., None]
    squares = np.zeros((rows, lags) if block.phi0 is None else block.phi0.shape)
    at_once = max(1, 4 * BLOCK // max(squares.size, length))
    generator = np.random.default_rng(seed)
    for start in range(0, trials, at_once):
        checkpoint()
        numbers = np.arange(start, min(start + at_once, trials))
        draws = noise * generator.standard_normal((len(numbers), length))
        added = (weights.reshape(-1, length) @ draws.T).reshape(rows, lags, -1)
        turn = phasor((numbers + 0.5) * (np.pi / trials)) if given is None else given
        clean = direct * turn + mirror * turn.conj()
        deviation = np.angle((clean + added) * clean.conj())
        squares += np.einsum("...t,...t", deviation, deviation)
    rms: FloatArray = np.sqrt((squares.mean(axis=1, keepdims=True) if given is None else squares) / trials)
    return rms
