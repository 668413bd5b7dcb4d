"""Measure ψm and θ in many blocks at once, from a forecast that is already near them.

This is the Gauss-Newton fit of `fit`, cut down for speed: it has no search and no test for outliers. With the
normal equations [[A, B], [Bᵀ, C]] of a window's nuisance parameters and of those that its block shares, the
block's covariance is σ² (Σ S)⁻¹, where S = C − Bᵀ A⁻¹ B is the window's Schur complement. No block's result
depends on which others are fitted with it.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.calibration.block_model import PSI_M, THETA, TRACKED, BlockBatch, BlockModel
from harmophase.calibration.record import PHASE_TERMS, Wander, WindowLayout
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import Waveform, phasor
from harmophase.modulation import Modulation

_JUDGED = slice(PSI_M - TRACKED, THETA + 1 - TRACKED)
"""ψm and θ among a block's shared unknowns, of which the carrier's come last."""
_CHUNK = 2**15
"""Samples fitted at once, so that the Jacobian stays in the cache."""
_MAX_STEPS = 6
"""One or two are usual. A block that needs more than this is left to the full fit."""
_LONGEST_STEP = 0.5
"""Radians. The model is not linear over more than this."""
_ROUNDING = 1e-12
"""The variance that float32 leaves in scaled samples."""
_DAMPING = 1e-6
"""Of each diagonal element. Less information than this is float32's rounding."""
_FEW_SAMPLES, LEAST_MOTION = 5, 0.01
"""With no more samples a period than ψm, θ, φ and the levels take, φ must move so many radians RMS."""
VAGUE = 0.05
"""Noise in the fitted phases alone would give standard errors of about 1 ÷ √(their number). A fit whose
errors exceed this share of that is tested for it."""
LEAST_REAL_INFORMATION = 0.7
"""The share of the information that must come from the signal; the standard errors then hold to 20 %."""
_FEWEST_SCORES, _CLEAR_SCATTER = 4, 4.0
"""The scatter of n windows tells something from so many on, where it exceeds noise's by this share ÷ √n."""


@dataclass(frozen=True, eq=False)
class BlockFits:
    """One row for each block."""

    values: FloatArray
    variances: FloatArray
    """Enlarged where the windows scatter more than white noise explains."""
    standard_error: FloatArray
    """The larger of those that white noise gives ψm and θ."""
    unexplained: FloatArray
    """The share of the fringes' power that the model misses; infinite where the fit did not converge."""
    decided: BoolArray
    """Whether the signal, and not noise in the fitted phase, fixes ψm and θ."""
    empty: BoolArray
    """Whether the samples are constant or missing."""

    def put(self, rows: IndexArray, other: "BlockFits") -> None:
        for name, column in vars(other).items():
            getattr(self, name)[rows] = column

    @classmethod
    def failed(cls, forecast: FloatArray) -> "BlockFits":
        unknown, no = np.full(len(forecast), np.inf), np.zeros(len(forecast), dtype=np.bool_)
        return cls(forecast.copy(), np.full(forecast.shape, np.inf), unknown, unknown.copy(), no, no.copy())


class BlockBuffer:
    """Cuts the pushes of one channel into blocks × windows × samples, taken at the layout's stride."""

    def __init__(self, layout: WindowLayout, windows: int) -> None:
        self._layout, self._windows = layout, windows
        self._waiting: SampleArray = np.empty(0)
        self.received = 0

    def whole_blocks(self, samples: SampleArray) -> SampleArray:
        """Those that these samples complete."""
        stride, length = self._layout.stride, self._layout.length
        taken = samples[-self.received % stride :: stride]
        self.received += len(samples)
        if len(self._waiting):
            taken = np.concatenate([self._waiting, taken])
        used = len(taken) - len(taken) % (self._windows * length)
        self._waiting = taken[used:].copy()
        return taken[:used].reshape(-1, self._windows, length)

    @property
    def rest(self) -> SampleArray:
        """The whole windows that fill no block."""
        length = self._layout.length
        return self._waiting[: len(self._waiting) // length * length].reshape(-1, length)


class BlockFitter:
    """Fits blocks of one channel. θ is counted against the modulation's N and any `wander` of a reference."""

    def __init__(
        self, modulation: Modulation, wander: Wander | None = None, phase_speed: float | None = None
    ) -> None:
        self._model, self._period = BlockModel(modulation, wander, phase_speed), modulation.samples_per_period
        self.layout = self._model.layout

    def fit(
        self,
        samples: SampleArray,
        middles: FloatArray,
        offsets: FloatArray,
        span: float,
        forecast: FloatArray,
    ) -> BlockFits:
        """Fit blocks × windows × samples, taken at the layout's stride.

        Args:
            middles: The record index of each block's middle.
            offsets: Of each window's centre from there, in samples.
            span: The samples that count as one block for the slopes.
            forecast: Blocks × 4 parameters.
        """
        fits = BlockFits.failed(forecast)
        time = self._model.times(offsets, span)
        size = max(1, _CHUNK // time.size)
        for first in range(0, len(samples), size):
            checkpoint()
            part = slice(first, first + size)
            # A wild block overflows or divides by zero, and is then reported as not converged.
            with np.errstate(all="ignore"):
                batch = self._model.start(samples[part], middles[part], offsets, span, forecast[part])
                fits.empty[part] = empty = batch.empty
                if not empty.all():
                    self._iterate(batch.only(~empty), time, fits, first + np.flatnonzero(~empty))
        return fits

    def _eliminate(self, gram: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each window's A⁻¹ B and S, bordered by the residual, and each block's (Σ S)⁻¹."""
        own, sound = self._model.own, np.isfinite(gram).all(axis=(1, 2, 3))
        gram[~sound] = 0
        unknowns = np.arange(gram.shape[-1] - 1)
        gram[..., unknowns, unknowns] = gram[..., unknowns, unknowns] * (1 + _DAMPING) + _DAMPING
        response = np.asarray(np.linalg.solve(gram[..., :own, :own], gram[..., :own, own:]), np.float64)
        schur = gram[..., own:, own:] - gram[..., own:, :own] @ response
        inverse = np.linalg.inv(schur.sum(axis=1)[:, :-1, :-1]).astype(np.float64, copy=False)
        inverse[~sound] = np.nan
        return response, schur, inverse

    def _iterate(self, batch: BlockBatch, time: Waveform, fits: BlockFits, rows: IndexArray) -> None:
        """Step until each block has converged, and write those that do into their `rows` of `fits`."""
        for _ in range(_MAX_STEPS):
            gram = self._model.normal_equations(batch, batch.phase, time)
            response, schur, inverse = self._eliminate(gram)
            total = schur.sum(axis=1)
            step = (inverse @ total[:, :-1, -1:])[..., 0]
            border = np.concatenate([-step, np.ones((len(step), 1))], axis=1)[:, None, :, None]
            own_step = (response @ border)[..., 0]
            misfit = total[:, -1, -1] - (step * total[:, :-1, -1]).sum(axis=1)
            count = batch.usable.sum(axis=(1, 2))
            freedom = np.maximum(count - self._model.own * gram.shape[1] - step.shape[1], 1)
            variance = np.maximum(misfit / freedom, _ROUNDING)
            variances = variance[:, None] * np.abs(np.einsum("bii->bi", inverse))
            fringe_power = np.square(batch.levels[..., 1]).mean(axis=1) / 2

            size = np.maximum(np.abs(step[:, -TRACKED:]).max(axis=1), np.abs(own_step).max(axis=(1, 2)))
            share = (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))[:, None]
            batch.change += share * step[:, -TRACKED:]
            batch.phase += share[..., None] * own_step[..., :PHASE_TERMS]
            level_step = (
                own_step[..., PHASE_TERMS:] if self._model.own > PHASE_TERMS else step[:, None, :-TRACKED]
            )
            batch.levels += share[..., None] * level_step

            # A step of δ radians RMS leaves an error below δ² ÷ 3, which must be lost in the standard error.
            stepped = _mean_square(step, own_step, batch.forecast[:, PSI_M], time)
            negligible = np.minimum(3 * np.sqrt(variances[:, -TRACKED]), np.sqrt(variance / fringe_power))
            if (done := (stepped < negligible) & (share[:, 0] == 1)).any():
                ended, spread = batch.only(done), variances[done]
                scores = inverse[done, None] @ (schur[done] @ border[done])[..., :-1, :]
                found = BlockFits(
                    ended.forecast + ended.change,
                    _enlarged(spread, scores[..., 0])[:, -TRACKED:],
                    np.sqrt(spread[:, _JUDGED].max(axis=1)),
                    (variance / np.minimum(fringe_power, 1))[done],
                    self._decided(ended, time, gram[done], variance[done], spread),
                    np.zeros(len(spread), dtype=np.bool_),
                )
                fits.put(rows[done], found)
            if not (going := ~done & np.isfinite(size)).any():
                return
            batch, rows = batch.only(going), rows[going]

    def _decided(
        self, batch: BlockBatch, time: Waveform, gram: FloatArray, variance: FloatArray, variances: FloatArray
    ) -> BoolArray:
        """At few samples a period only motion fixes ψm and θ, and noise in the fitted φ looks like motion.

        Adding as much noise again shows what share of the information is of that kind.
        """
        decided = np.ones(len(variance), dtype=np.bool_)
        if round(self._period) <= _FEW_SAMPLES:
            between = 2 * (1 - np.abs(phasor(batch.phase[..., 0]).mean(axis=1)))
            decided = between + np.square(batch.phase[..., 1:]).sum(axis=2).mean(axis=1) >= LEAST_MOTION**2
        vague = decided & (variances[:, _JUDGED].max(axis=1) * batch.phase[0].size > VAGUE**2)
        if vague.any():
            information = np.einsum("bwii->bwi", gram[vague])[..., :PHASE_TERMS]
            noise = np.sqrt(variance[vague, None, None] / information)
            jitter = np.clip(noise * np.random.default_rng(0).standard_normal(noise.shape[1:]), -1, 1)
            shaken = batch.only(vague)
            inverse = self._eliminate(self._model.normal_equations(shaken, shaken.phase + jitter, time))[2]
            after = variance[vague, None] * np.einsum("bii->bi", inverse)[:, _JUDGED]
            decided[vague] = 2 - (variances[vague, _JUDGED] / after).max(axis=1) >= LEAST_REAL_INFORMATION
        return decided


def _mean_square(step: FloatArray, own_step: FloatArray, psi_m: FloatArray, time: Waveform) -> FloatArray:
    """δ²: by how much a step moves the fringes' angle and the levels, roughly."""
    psi, theta, psi_slope, theta_slope = np.square(step[:, -TRACKED:]).T
    spread = np.square(time).mean()
    nuisance = np.square(own_step).sum(axis=2).mean(axis=1) + np.square(step[:, :-TRACKED]).sum(axis=1)
    total: FloatArray = nuisance + psi + spread * psi_slope + psi_m**2 * (theta + spread * theta_slope)
    return total


def _enlarged(variances: FloatArray, scores: FloatArray) -> FloatArray:
    """The sandwich estimate in place of the white one, where the windows scatter clearly more than noise."""
    if (count := scores.shape[1]) < _FEWEST_SCORES:
        return variances
    sandwich = scores.var(axis=1, ddof=1) * count
    return np.where(sandwich > variances * (1 + _CLEAR_SCATTER / np.sqrt(count)), sandwich, variances)
