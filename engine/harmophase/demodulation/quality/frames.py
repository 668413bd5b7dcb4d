"""A window's own misfit: its middle period, the frame, against the signal model at the returned phase.

Each frame has its own offset, amplitude and phase, fitted by least squares, so that neither a change of the
light nor the algorithm's own error is a misfit. The phase's motion within the frame is that of the trace.
Arrays are samples of a frame × frames, since NumPy is slow along a last axis as short as four.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from harmophase.algorithms.window import Window
from harmophase.arrays import TURN, FloatArray, IndexArray, SampleArray, bounded
from harmophase.demodulation.conversion import light_origin
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.sweep import LARGEST_LEVEL, Trace
from harmophase.interruption import checkpoint
from harmophase.model import Bench, Harmonic
from harmophase.model.harmonics import Waveform, phasor, series

_MAX_COLUMNS = 64
"""Samples of a frame that are compared. More would cost time and show nothing new."""
_UNKNOWNS = 3
_RIDGE = 1e-9
_SLOW_STEP = 0.3
"""Radians a window."""
_TRIAL_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class FrameFit:
    """Levels and residuals are in the trace's unit. All is NaN for a frame next to a void window."""

    samples: SampleArray
    values: Waveform
    """The samples less the trace's offset."""
    fringe: Waveform
    """The model of `values` for an amplitude of 1, before the fit."""
    residual: Waveform
    variance: FloatArray
    """Of the residual, for each degree of freedom: σ² where only white noise is left."""
    by_psi_m: Waveform
    """The residual that a ψm too small by one radian would leave at an amplitude of 1, to first order."""
    correction: FloatArray
    """The frame's own phase less the returned one."""
    leverage: FloatArray
    """The variance of the frame's own phase ÷ (σ/Um)²."""


def frame_columns(kernel: Kernel) -> IndexArray:
    """The samples of a window that make its frame."""
    return _columns(min(int(kernel.grid.step), kernel.grid.length), kernel.grid.length)


@lru_cache(maxsize=32)
def _columns(span: int, length: int) -> IndexArray:
    return (length - span) // 2 + np.arange(0, span, -(-span // _MAX_COLUMNS))


def degrees_of_freedom(kernel: Kernel) -> int:
    return max(len(frame_columns(kernel)) - _UNKNOWNS, 0)


def is_blind_to_psi_m(kernel: Kernel) -> bool:
    """Whether a frame has so few samples that it fits a wrong ψm too."""
    return degrees_of_freedom(kernel) < _UNKNOWNS


def fit_frames(
    trace: Trace,
    channels: IndexArray,
    windows: IndexArray,
    *,
    theta: FloatArray | float = 0.0,
    depth: FloatArray | float = 1.0,
    rate: FloatArray | None = None,
) -> FrameFit:
    """Fit the frames of these windows, which are positions in the trace.

    A trial adds `theta` to θ, multiplies ψm by `depth`, or has the phase move at `rate` radians a window.
    """
    kernel, grid, count = trace.kernel, trace.kernel.grid, len(trace.windows)
    columns = frame_columns(kernel)[:, None]
    starts, lags = grid.locate(trace.windows.start, windows)
    samples = (
        trace.samples[channels, starts + columns]
        if len(trace.samples) > 1
        else trace.samples[0][starts + columns]
    )
    instants = columns.astype(np.float64) - (grid.length - 1) / 2
    instants = instants if grid.step.is_integer() else instants - lags
    time = (instants / grid.step).astype(np.float32)

    around = np.array([np.maximum(windows - 1, 0), windows, np.minimum(windows + 1, count - 1)])
    spacing, around = np.maximum(around[2] - around[0], 1), around + channels * count
    (earlier, phase, later), offsets = trace.phase.take(around), trace.offset.take(around)
    bend = (earlier + later - 2 * phase) * ((spacing == 2) / 2 if rate is None else 0)
    rate = (later - earlier) / spacing if rate is None else rate
    # Motion disturbs an algorithm's offset, so its slope is trusted only while the phase is slow.
    drift = (offsets[2] - offsets[0]) / (spacing * (1 + np.square(np.square(rate / _SLOW_STEP))))
    start, speed, bend, drift = np.array(
        [phase - TURN * np.rint(phase / TURN), rate, bend, drift], np.float32
    )
    angle = start + (speed + bend * time) * time
    light, fringe, slope, shift = _shapes(trace, windows, instants, angle, rate / grid.step, theta, depth)

    unit, dark = trace.unit[channels], light_origin(kernel.modulation)
    with np.errstate(over="ignore", invalid="ignore"):
        level = trace.origin[channels] - dark + offsets[1] * unit
        exact = np.subtract(samples, dark + level * light, dtype=np.float64, order="C")
        exact /= unit
        values = bounded(exact.astype(np.float32), LARGEST_LEVEL)

    # Least squares by Gram-Schmidt: the light's shape, then the fringe, then its slope by the phase.
    rows = np.empty((4, *values.shape), np.float32)
    rows[0], rows[1] = fringe, slope
    np.subtract(values, drift * time, out=rows[2])
    np.multiply(slope, shift, out=rows[3], casting="same_kind")
    if light.size > 1:
        light = light.astype(np.float32) + 0 * values[:1]
        rows -= _shares(rows, light)[0][:, None] * light
    else:
        rows -= rows.sum(axis=1, keepdims=True) / np.float32(len(values))
    on_fringe, _ = _shares(rows[1:], rows[0])
    rows[1:] -= on_fringe[:, None] * rows[0]
    on_slope, slope_power = _shares(rows[2:], rows[1])
    rows[2:] -= on_slope[:, None] * rows[1]
    squares = np.einsum("qw,qw->w", rows[2], rows[2]).astype(np.float64)
    return FrameFit(
        samples=samples,
        values=values,
        fringe=fringe,
        residual=rows[2],
        variance=squares / max(len(columns) - _UNKNOWNS, 1),
        by_psi_m=rows[3],
        correction=np.arctan2(on_slope[0], on_fringe[1] - on_fringe[0] * on_slope[0]).astype(np.float64),
        leverage=1 / slope_power.astype(np.float64),
    )


def tried(
    trace: Trace, channels: IndexArray, windows: IndexArray, name: str, trials: FloatArray
) -> FloatArray:
    """Rows × trials × frames: the variances of rows of `windows`, for each value of a trial of
    `fit_frames`."""
    table = np.empty((len(windows), len(trials), windows.shape[1]))
    at_once = max(1, _TRIAL_SAMPLES // (table[:1].size * len(frame_columns(trace.kernel)) or 1))
    for first in range(0, len(table), at_once):
        checkpoint()
        part = slice(first, first + at_once)
        of, at, values = np.broadcast_arrays(channels[part, None, None], windows[part, None], trials[:, None])
        table[part] = fit_frames(trace, of.ravel(), at.ravel(), **{name: values.ravel()}).variance.reshape(
            of.shape
        )
    return table


def _shares(rows: Waveform, shape: Waveform) -> tuple[Waveform, Waveform]:
    """How much of `shape` each row holds in each frame, and the shape's own power."""
    power = np.einsum("qw,qw->w", shape, shape) + _RIDGE
    return np.einsum("rqw,qw->rw", rows, shape) / power, power


def _shapes(
    trace: Trace,
    windows: IndexArray,
    instants: FloatArray,
    angle: Waveform,
    rate: FloatArray,
    theta_shift: FloatArray | float,
    depth: FloatArray | float,
) -> tuple[Waveform, Waveform, Waveform, Waveform]:
    """What multiplies U0, what multiplies Um, its derivative by φ, and s ÷ ψm. `rate` is in rad a sample."""
    kernel, grid, scheme = trace.kernel, trace.kernel.grid, trace.kernel.scheme
    bench, advance = kernel.modulation.bench, TURN / scheme.samples_per_period
    if scheme.own_shifts is not None:
        shifted = angle + scheme.own_shifts[frame_columns(kernel), None]
        return np.ones((1, 1)), *bench.fringe_at(shifted.astype(np.float32)), np.zeros((1, 1))
    psi_m: FloatArray | float = kernel.modulation.psi_m
    theta: FloatArray | float = kernel.modulation.theta
    if kernel.drift is not None:
        centres = grid.centre(trace.windows.start) + grid.step * windows.astype(np.float64)
        psi_m, theta = kernel.drift.at(centres)
        theta = theta + kernel.drift.theta_rate(centres, grid.step) * instants
    carrier = theta + theta_shift + advance * ((grid.length - 1) / 2 + instants)
    psi_m = psi_m * depth
    carrier -= TURN * np.rint(carrier / TURN)
    turn = phasor(carrier.astype(np.float32))
    shift = bench.shift(turn)
    shifts: Waveform = np.multiply(psi_m, shift, dtype=np.float32)
    if bench.response.is_flat:
        fringe, slope = bench.fringe_at(angle + shifts)
        if bench.is_basic and not bench.light:
            return np.ones((1, 1)), fringe, slope, shift
        light = bench.gain(turn)
        return light, fringe * light + bench.pickup(turn), slope * light, shift
    time, carrier, shifts, gain = (
        each.T for each in np.broadcast_arrays(instants, carrier, shifts, bench.gain(turn))
    )
    window = Window(time, carrier, shifts, gain, np.asarray(psi_m)[..., None], np.asarray(advance), bench)
    fringe, slope = _filtered_fringe(window, angle, rate)
    light = 1 + _filtered_series(bench, bench.light, turn)
    fringe += _filtered_series(bench, bench.crosstalk, turn)
    if bench.response.ac_coupling:
        # The coupling hides U0, so the visibility tells how much the light's modulation weighs.
        return np.ones((1, 1)), fringe + (light - 1) / bench.visibility, slope, shift
    return light, fringe, slope, shift


def _filtered_fringe(window: Window, angle: Waveform, rate: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The fringe and its derivative behind the detector, whose effect is taken to first order in the rate."""
    fringe, slope = np.zeros((2, *angle.shape))
    for each in (Harmonic(1, 1.0), *window.bench.fringe):
        deeper = replace(window, psi_m=window.psi_m * each.order, bench=replace(window.bench, fringe=()))
        still, moving = deeper.fringe(1)
        delayed = (moving - window.reach * still).T * (window.length / 2)
        wave = each.coefficient * phasor(each.order * angle) * (still.T + 1j * each.order * rate * delayed)
        fringe += wave.real
        slope -= each.order * wave.imag
    return fringe, slope


def _filtered_series(bench: Bench, harmonics: Sequence[Harmonic], turn: Waveform) -> Waveform:
    passed = [each.coefficient * complex(bench.response.at(each.order)) for each in harmonics]
    terms = [Harmonic(each.order, *cmath.polar(gain)) for each, gain in zip(harmonics, passed, strict=True)]
    return series(terms, turn).imag
