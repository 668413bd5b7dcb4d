"""Correct the start, which fits a sine, for a fringe of another shape. Both ways assume a slow phase."""

import math

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, wrap
from harmophase.likelihood.carrier import model_terms
from harmophase.likelihood.knots import Matrix, ratio
from harmophase.likelihood.tile import Tile
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation

_TRIAL_PHASES = np.linspace(0, TURN, 128, endpoint=False)
_MOST_SAMPLES = 4096
"""In the one period on which the tables are made."""


class FringeCorrection:
    """A table inverts the sine's bias. With a sawtooth, or a held offset, every trial phase is tried."""

    def __init__(self, modulation: Modulation, *, holds_offset: bool) -> None:
        self._bench = bench = modulation.bench
        count = min(2 * math.ceil(bench.bandwidth(modulation.psi_m)), _MOST_SAMPLES)
        terms = model_terms(bench, modulation.psi_m, phasor(np.linspace(0, TURN, count, endpoint=False)))
        shift, gain = terms["shift"], terms["gain"]
        base = terms.get("base", np.ones(count))
        fringes = gain * bench.fringe_at(shift + _TRIAL_PHASES[:, None])[0]
        sine_fit = np.linalg.pinv(np.stack([gain * np.cos(shift), -gain * np.sin(shift), base]))
        cosine, sine, _ = (fringes @ sine_fit).T
        bias = wrap(np.arctan2(sine, cosine) - _TRIAL_PHASES)
        seen = _TRIAL_PHASES + bias
        self._by_table = not holds_offset and np.diff(seen, append=seen[0] + TURN).min() > 0
        self._grid = np.append(_TRIAL_PHASES, TURN)
        self._bias = np.interp(self._grid, seen, bias, period=TURN)
        templates = fringes + terms.get("pickup", 0.0)
        if not holds_offset:
            templates -= np.outer(templates @ base / (base @ base), base)
        self._norms = np.linalg.norm(templates, axis=1)

    def __call__(self, tile: Tile, seen: FloatArray, slow: BoolArray) -> FloatArray:
        """What to add, at each knot, to the phase `seen` by the sine's fit."""
        if self._by_table:
            bias: FloatArray = np.interp(seen - TURN * np.floor(seen / TURN), self._grid, self._bias)
            return -bias
        if tile.held is not None:
            slow = slow & (tile.held > 0.5)
        return np.where(slow, wrap(self._best_trial(tile) - seen), 0.0)

    def _best_trial(self, tile: Tile) -> FloatArray:
        """The still phase whose template correlates best with the samples in the narrow window."""
        knots = tile.knots
        base = np.ones_like(tile.gain) if tile.base is None else tile.base
        offset = ratio(knots.mean(knots.narrow, tile.samples, base), knots.mean(knots.narrow, base, base))
        if tile.held is not None:
            offset *= 1 - tile.held**2

        def covariance(term: Matrix) -> FloatArray:
            with_base = knots.mean(knots.narrow, term, base)
            left: FloatArray = knots.mean(knots.narrow, term, tile.samples) - offset * with_base
            return left.astype(np.float64)

        moments, weights = [], []
        for order, coefficient in [
            (1, 1.0),
            *((each.order, each.coefficient) for each in self._bench.fringe),
        ]:
            angle, weight = order * tile.shift, coefficient * phasor(order * _TRIAL_PHASES)
            moments += [covariance(tile.gain * np.cos(angle)), covariance(tile.gain * np.sin(angle))]
            weights += [weight.real, -weight.imag]
        if tile.pickup is not None:
            moments.append(covariance(tile.pickup))
            weights.append(np.ones(len(_TRIAL_PHASES)))
        best: FloatArray = _TRIAL_PHASES[
            (np.transpose(moments) @ ratio(np.array(weights), self._norms)).argmax(axis=1)
        ]
        return best
