"""Compare short stretches of a record with the signal model that the demodulated phase implies.

The number and length of the stretches are bounded, so the comparison costs the same on any record.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.demodulation.conversion import convert
from harmophase.demodulation.kernel import parameters_at
from harmophase.demodulation.sweep import Sweep

_SPREAD_PROBES = 8
_PROBE_SAMPLES = 1024
_MAX_SAMPLES_A_WINDOW = 64
_LEVELS = 4
"""Regressors that belong to the model: U0, Um and a slope of each."""
_SIGNIFICANT = 40.0
"""Noise alone exceeds this χ² on six regressors once in two million probes."""


@dataclass(frozen=True, eq=False)
class Fit:
    """One row for each probe. Levels are in the samples' unit, misfits relative to Um."""

    position: IndexArray
    """The probe's middle window."""
    residual: FloatArray
    systematic: FloatArray
    """The part of the residual that a wrong ψm or θ, or intensity modulation, would explain."""
    speed: FloatArray
    """The phase's highest rate in radians a window, averaged over a few windows against noise."""
    amplitude: FloatArray
    crest: FloatArray
    """U0 + Um."""
    samples: SampleArray
    excess: FloatArray
    """The model less the sample, for each sample, relative to Um; NaN where the sample took no part."""


class Probes:
    """Stretches spread over a sweep's windows, and one around each window of interest."""

    def __init__(self, sweep: Sweep, of_interest: list[int]) -> None:
        kernel, count = sweep.kernel, len(sweep.windows)
        scheme, grid = kernel.scheme, kernel.grid
        span = min(int(grid.step), grid.length)
        columns = np.arange(0, span, -(-span // _MAX_SAMPLES_A_WINDOW)) + (grid.length - span) // 2
        self._margin = margin = int(count >= 3)
        self._windows = _choose_windows(count, _PROBE_SAMPLES // len(columns), margin, of_interest)
        inner = self._windows[:, margin : self._windows.shape[1] - margin]
        starts, lags = grid.locate(sweep.windows.start, inner)
        self._samples = sweep.samples[starts[..., None] + columns]
        self._data = convert(self._samples, kernel.modulation)
        self._phase = sweep.phase[self._windows]
        self._time = (columns - scheme.centre - lags[..., None]) / grid.step

        centres = grid.centre(sweep.windows.start) + inner[..., None] * grid.step
        psi_m, theta = parameters_at(kernel.modulation, kernel.drift, centres)
        carrier = theta + (TURN / scheme.samples_per_period) * (columns - lags[..., None])
        self._carrier = np.sin(carrier), np.cos(carrier)
        self._shifts = psi_m * self._carrier[0] if scheme.own_shifts is None else scheme.own_shifts[columns]
        self._gain = kernel.modulation.intensity.gain(carrier)
        self._judge_systematic = margin and scheme.own_shifts is None

    def fit(self) -> Fit:
        angle, speed = self._angle()
        used: BoolArray = np.isfinite(angle)
        if self._data.missing is not None:
            used &= ~self._data.missing
        count = np.maximum(used.sum(axis=(1, 2)), 1)
        columns, level, scale = self._regressors(np.where(used, angle, 0.0), used, count)
        flat = columns.reshape(len(columns), len(count), -1).transpose(1, 0, 2)
        gram = flat @ flat.transpose(0, 2, 1) + 1e-9 * count[:, None, None] * np.eye(len(columns))
        # The last row of the Cholesky factor splits the samples' power among the regressors, in their order.
        shares = np.linalg.cholesky(gram)[:, -1] ** 2
        levels = np.linalg.solve(gram[:, :_LEVELS, :_LEVELS], gram[:, :_LEVELS, -1:])
        excess = (levels.transpose(0, 2, 1) @ flat[:, :_LEVELS])[:, 0] - flat[:, -1]
        amplitude = np.maximum(levels[:, 1, 0], 1e-6)
        noise, explained = shares[:, -1], shares[:, _LEVELS:-1].sum(axis=1)
        # The demodulated phase took one degree of freedom from each window.
        freedom = count * (1 - 1 / used.shape[2]) - len(columns)
        significant = (explained * freedom > _SIGNIFICANT * noise) & bool(self._judge_systematic)
        excess = excess.reshape(used.shape) / amplitude[:, None, None]
        self._last = excess, angle, used
        judged = used.any(axis=(1, 2))
        with np.errstate(over="ignore"):
            return Fit(
                position=self._windows[:, self._windows.shape[1] // 2],
                residual=np.sqrt((noise + explained) / count) / amplitude * judged,
                systematic=np.sqrt(explained / count) / amplitude * significant,
                speed=speed,
                amplitude=amplitude * scale * self._data.unit,
                crest=(level + (levels[:, 0, 0] + amplitude) * scale) * self._data.unit + self._data.origin,
                samples=self._samples,
                excess=np.where(used, excess, np.nan),
            )

    def refine(self) -> None:
        """Move each window's phase to where it fits best, so that an algorithm's own error is no misfit."""
        excess, angle, used = self._last
        slope = np.where(used, np.sin(angle), 0.0)
        correction = (excess * slope).sum(axis=2) / ((slope**2).sum(axis=2) + 0.1)
        self._phase = self._phase + np.pad(correction, ((0, 0), (self._margin,) * 2), mode="edge")

    def _angle(self) -> tuple[FloatArray, FloatArray]:
        """φ + shift at each sample, with φ a parabola through each window and its neighbours."""
        phase = self._phase[..., None]
        steps = phase[:, 1:] - phase[:, :-1]
        stride = min(4, max(steps.shape[1], 1))
        speed = (
            np.fmax.reduce(np.abs(phase[:, stride:] - phase[:, :-stride]), axis=(1, 2), initial=0.0) / stride
        )
        if not self._margin:
            return phase + steps.sum(axis=1, keepdims=True) * self._time + self._shifts, speed
        rate, bend = steps[:, 1:] + steps[:, :-1], steps[:, 1:] - steps[:, :-1]
        return phase[:, 1:-1] + (rate + bend * self._time) * (self._time / 2) + self._shifts, speed

    def _regressors(
        self, angle: FloatArray, used: BoolArray, count: IndexArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The regressors and, last, the samples less `level` and divided by `scale`; all 0 where unused."""
        gain = self._gain * used
        values = self._data.values * used
        level = values.sum(axis=(1, 2)) / count
        values = values - level[:, None, None] * gain
        scale = np.maximum(np.abs(values).max(axis=(1, 2)), 1e-300)
        windows = used.shape[1]
        trend = (np.arange(windows)[:, None] - (windows - 1) / 2) / windows
        cosine, sine = np.cos(angle) * gain, np.sin(angle) * gain
        columns = [gain, cosine, gain * trend, cosine * trend]
        columns += [factor * carrier for factor in (sine, gain, cosine) for carrier in self._carrier]
        return np.array([*columns, values / scale[:, None, None]]), level, scale


def _choose_windows(count: int, wanted: int, margin: int, of_interest: list[int]) -> IndexArray:
    """Probes × windows, as positions in the sweep."""
    if count <= 2 * wanted:
        return np.arange(count)[None]
    width = wanted + 2 * margin
    spread = min(_SPREAD_PROBES, -(-count // wanted))
    starts = [(count - width) * probe // (spread - 1) for probe in range(spread)]
    if spread == _SPREAD_PROBES:
        starts += [min(max(window - width // 2, 0), count - width) for window in of_interest]
    return np.array(starts)[:, None] + np.arange(width)
