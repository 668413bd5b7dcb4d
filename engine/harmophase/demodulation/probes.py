"""Compare short stretches of a record with the signal model that the demodulated phase implies.

The number and length of the stretches are bounded, so the comparison costs the same on any record.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.demodulation.conversion import convert
from harmophase.demodulation.sweep import Sweep

_SPREAD_PROBES = 8
_PROBE_SAMPLES = 1024
_MAX_SAMPLES_A_WINDOW = 64
_LEVELS = 4
"""Regressors that belong to the model: U0, Um and a slope of each."""
_COLUMNS = 11
"""Those, six regressors for a miscalibration, and the samples."""
_RIDGE = 1e-8 * np.eye(_COLUMNS)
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
    middle: FloatArray
    """U0."""
    samples: SampleArray
    angle: FloatArray
    """φ + shift, for each sample."""
    used: BoolArray
    excess: FloatArray
    """The model less the sample, for each sample, relative to Um."""


class Probes:
    """Stretches spread over a sweep's windows, and one around each window of interest.

    Arrays are probes × samples of a period × windows: NumPy is slow along a last axis as short as four.
    """

    def __init__(self, sweep: Sweep, of_interest: Callable[[], list[int]]) -> None:
        kernel, count = sweep.kernel, len(sweep.windows)
        scheme, grid = kernel.scheme, kernel.grid
        span = min(int(grid.step), grid.length)
        first = (grid.length - span) // 2
        columns = np.arange(first, first + span, -(-span // _MAX_SAMPLES_A_WINDOW))[:, None]
        self._margin = margin = int(count >= 3)
        windows = _choose_windows(count, _PROBE_SAMPLES // len(columns), margin, of_interest)[:, None]
        inner = windows[..., margin : windows.shape[2] - margin]
        starts, lags = grid.locate(sweep.windows.start, inner)
        self._position = windows[:, 0, windows.shape[2] // 2]
        self._samples = sweep.samples[starts + columns]
        self._data = convert(self._samples, kernel.modulation)
        self._phase = sweep.phase[windows]
        instants = columns if grid.step.is_integer() else columns - lags
        self._time = (instants - scheme.centre) / grid.step

        psi_m: FloatArray | float = kernel.modulation.psi_m
        theta: FloatArray | float = kernel.modulation.theta
        if kernel.drift is not None:
            psi_m, theta = kernel.drift.at(grid.centre(sweep.windows.start) + grid.step * inner.astype(float))
        carrier = np.asarray(theta + (TURN / scheme.samples_per_period) * instants, dtype=np.float64)
        self._carrier = np.sin(carrier), np.cos(carrier)
        self._shifts = psi_m * self._carrier[0] if scheme.own_shifts is None else scheme.own_shifts[columns]
        self._gain = kernel.modulation.intensity.gain(carrier)
        self._judge_systematic = bool(margin) and scheme.own_shifts is None

    def fit(self) -> Fit:
        angle, speed = self._angle()
        used: BoolArray = np.isfinite(angle)
        if self._data.missing is not None:
            used &= ~self._data.missing
        counted = used.sum(axis=(1, 2))
        count = np.maximum(counted, 1)
        columns, level, scale = self._regressors(np.where(used, angle, 0.0), used, count)
        flat = columns.reshape(_COLUMNS, len(count), -1).transpose(1, 0, 2)
        gram = flat @ flat.transpose(0, 2, 1) + _RIDGE
        # The last row of the Cholesky factor splits the samples' power among the regressors, in their order.
        shares = np.linalg.cholesky(gram)[:, -1] ** 2
        levels = np.linalg.solve(gram[:, :_LEVELS, :_LEVELS], gram[:, :_LEVELS, -1:])[..., 0]
        amplitude = np.maximum(levels[:, 1], 1e-6)
        excess = ((levels[:, None] @ flat[:, :_LEVELS])[:, 0] - flat[:, -1]) / amplitude[:, None]
        noise, explained = shares[:, -1], shares[:, _LEVELS:-1].sum(axis=1)
        # The demodulated phase took one degree of freedom from each window.
        freedom = count * (1 - 1 / used.shape[1]) - _COLUMNS
        significant = (explained * freedom > _SIGNIFICANT * noise) & self._judge_systematic
        with np.errstate(over="ignore"):
            return Fit(
                position=self._position,
                residual=np.sqrt((noise + explained) / count) / amplitude * (counted > 0),
                systematic=np.sqrt(explained / count) / amplitude * significant,
                speed=speed,
                amplitude=amplitude * scale * self._data.unit,
                middle=(level + levels[:, 0] * scale) * self._data.unit + self._data.origin,
                samples=self._samples,
                angle=angle,
                used=used,
                excess=excess.reshape(used.shape),
            )

    def refine(self, fit: Fit) -> None:
        """Move each window's phase to where it fits best, so that an algorithm's own error is no misfit."""
        slope = np.where(fit.used, np.sin(fit.angle), 0.0)
        correction = (fit.excess * slope).sum(axis=1) / ((slope**2).sum(axis=1) + 0.1)
        self._phase = self._phase + np.pad(correction, ((0, 0), (self._margin,) * 2), mode="edge")[:, None]

    def _angle(self) -> tuple[FloatArray, FloatArray]:
        """φ + shift at each sample, with φ a parabola through each window and its neighbours."""
        phase, time = self._phase, self._time
        steps = phase[..., 1:] - phase[..., :-1]
        stride = min(4, max(steps.shape[2], 1))
        strides = np.abs(phase[..., stride:] - phase[..., :-stride])
        speed = np.fmax.reduce(strides, axis=(1, 2), initial=0.0) / stride
        if not self._margin:
            return phase + steps.sum(axis=2, keepdims=True) * time + self._shifts, speed
        rate, bend = steps[..., 1:] + steps[..., :-1], steps[..., 1:] - steps[..., :-1]
        return phase[..., 1:-1] + (rate + bend * time) * (time / 2) + self._shifts, speed

    def _regressors(
        self, angle: FloatArray, used: BoolArray, count: IndexArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The regressors and, last, the samples less `level` and divided by `scale`; all 0 where unused."""
        columns = np.empty((_COLUMNS, *used.shape))
        gain = np.multiply(self._gain, used, out=columns[0])
        np.multiply(np.cos(angle), gain, out=columns[1])
        windows = used.shape[2]
        np.multiply(columns[:2], np.arange(0.5 - windows / 2, windows / 2) / windows, out=columns[2:4])
        sine = np.sin(angle) * gain
        for carrier, rows in zip(self._carrier, (columns[4:7], columns[7:10]), strict=True):
            np.multiply(columns[:2], carrier, out=rows[:2])
            np.multiply(sine, carrier, out=rows[2])
        values = np.multiply(self._data.values, used, out=columns[-1])
        level = values.sum(axis=(1, 2)) / count
        values -= level[:, None, None] * gain
        scale = np.abs(values).max(axis=(1, 2), initial=1e-300)
        values /= scale[:, None, None]
        return columns, level, scale


def _choose_windows(count: int, wanted: int, margin: int, of_interest: Callable[[], list[int]]) -> IndexArray:
    """Probes × windows, as positions in the sweep."""
    if count <= 2 * wanted:
        return np.arange(count)[None]
    width = wanted + 2 * margin
    spread = min(_SPREAD_PROBES, -(-count // wanted))
    starts = [(count - width) * probe // (spread - 1) for probe in range(spread)]
    if spread == _SPREAD_PROBES:
        starts += [min(max(window - width // 2, 0), count - width) for window in of_interest()]
    return np.array(starts)[:, None] + np.arange(width)
