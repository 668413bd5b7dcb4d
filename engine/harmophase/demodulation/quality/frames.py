"""A window's own misfit: its middle period, the frame, against the signal model at the returned phase.

Each frame has its own offset, amplitude and phase, fitted by least squares, so that neither a change of the
light nor the algorithm's own error is a misfit. The phase's motion within the frame is that of the trace.
Arrays are samples of a frame × frames, since NumPy is slow along a last axis as short as four.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmophase.algorithms.window import Window
from harmophase.arrays import TURN, FloatArray, IndexArray, SampleArray
from harmophase.demodulation.conversion import convert
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.sweep import Trace
from harmophase.model import Bench, Harmonic
from harmophase.model.harmonics import Waveform, phasor, series

_MAX_COLUMNS = 64
"""Samples of a frame that are compared. More would cost time and show nothing new."""
_UNKNOWNS = 3
_RIDGE = 1e-9
_SLOW_STEP = 0.3
"""Radians a window."""
_LARGEST_VALUE = 1e30
"""In the trace's unit, so that sums of squares and their products stay finite."""


@dataclass(frozen=True, eq=False)
class FrameFit:
    """Levels and residuals are in the trace's unit. All is NaN for a frame next to a void window."""

    samples: SampleArray
    values: FloatArray
    """The samples less the trace's offset."""
    fringe: Waveform
    """The model of `values` for an amplitude of 1, before the fit."""
    residual: FloatArray
    variance: FloatArray
    """Of the residual, for each degree of freedom: σ² where only white noise is left."""
    amplitude: FloatArray
    amplitude_leverage: FloatArray
    """The variance of `amplitude` ÷ σ²."""
    by_psi_m: FloatArray
    """The residual that a ψm too small by one radian would leave at an amplitude of 1, to first order."""
    correction: FloatArray
    """The frame's own phase less the returned one."""
    leverage: FloatArray
    """The variance of the frame's own phase ÷ (σ/Um)²."""


def frame_columns(kernel: Kernel) -> IndexArray:
    """The samples of a window that make its frame."""
    span = min(int(kernel.grid.step), kernel.grid.length)
    first = (kernel.grid.length - span) // 2
    return np.arange(first, first + span, -(-span // _MAX_COLUMNS))


def degrees_of_freedom(kernel: Kernel) -> int:
    return max(len(frame_columns(kernel)) - _UNKNOWNS, 0)


def is_blind_to_psi_m(kernel: Kernel) -> bool:
    """Whether a frame has so few samples that it fits a wrong ψm too."""
    return degrees_of_freedom(kernel) < _UNKNOWNS


def fit_frames(
    trace: Trace,
    windows: IndexArray,
    *,
    theta_shift: FloatArray | float = 0.0,
    rate: FloatArray | None = None,
) -> FrameFit:
    """Fit the frames of these windows, which are positions in the trace.

    `theta_shift` and `rate`, in radians a window, try out another θ and another motion.
    """
    kernel, grid = trace.kernel, trace.kernel.grid
    columns = frame_columns(kernel)[:, None]
    starts, lags = grid.locate(trace.windows.start, windows)
    samples = trace.samples[starts + columns]
    data = convert(samples, kernel.modulation)
    instants = columns.astype(np.float64) - (grid.length - 1) / 2
    instants = instants if grid.step.is_integer() else instants - lags
    time = instants / grid.step

    before, after = np.maximum(windows - 1, 0), np.minimum(windows + 1, len(trace.windows) - 1)
    spacing = np.maximum(after - before, 1)
    earlier, phase, later = trace.phase[before], trace.phase[windows], trace.phase[after]
    bend = (earlier + later - 2 * phase) * ((spacing == 2) / 2 if rate is None else 0)
    rate = (later - earlier) / spacing if rate is None else rate
    angle = (phase - TURN * np.rint(phase / TURN)) + (rate + bend * time) * time
    light, fringe, slope, shift = _shapes(trace, windows, instants, angle, rate / grid.step, theta_shift)

    drift = (trace.offset[after] - trace.offset[before]) / spacing
    # Motion disturbs an algorithm's offset, so its slope is trusted only while the phase is slow.
    drift /= 1 + (rate / _SLOW_STEP) ** 4
    with np.errstate(over="ignore", invalid="ignore"):
        offset = (trace.origin - data.origin) / trace.unit + trace.offset[windows].astype(np.float64)
        values = data.values * (data.unit / trace.unit) - offset * light
    values.clip(-_LARGEST_VALUE, _LARGEST_VALUE, out=values)

    # Least squares by Gram-Schmidt: the light's shape, then the fringe, then its slope by the phase.
    rows = np.empty((4, *values.shape))
    rows[0], rows[1], rows[2], rows[3] = fringe, slope, values - drift * time, slope * shift
    rows -= _shares(rows, np.broadcast_to(light, values.shape))[0][:, None] * light
    on_fringe, fringe_power = _shares(rows[1:], rows[0])
    rows[1:] -= on_fringe[:, None] * rows[0]
    on_slope, slope_power = _shares(rows[2:], rows[1])
    residual, by_psi_m = rows[2:] - on_slope[:, None] * rows[1]
    amplitude = on_fringe[1] - on_fringe[0] * on_slope[0]
    return FrameFit(
        samples=samples,
        values=values,
        fringe=fringe,
        residual=residual,
        variance=np.einsum("qw,qw->w", residual, residual) / max(len(columns) - _UNKNOWNS, 1),
        amplitude=amplitude,
        amplitude_leverage=1 / fringe_power + on_fringe[0] ** 2 / slope_power,
        by_psi_m=by_psi_m,
        correction=np.arctan2(on_slope[0], amplitude),
        leverage=1 / slope_power,
    )


def _shares(rows: FloatArray, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How much of `shape` each row holds in each frame, and the shape's own power."""
    power = np.einsum("qw,qw->w", shape, shape) + _RIDGE
    return np.einsum("rqw,qw->rw", rows, shape) / power, power


def _shapes(
    trace: Trace,
    windows: IndexArray,
    instants: FloatArray,
    angle: FloatArray,
    rate: FloatArray,
    theta_shift: FloatArray | float,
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
    carrier -= TURN * np.rint(carrier / TURN)
    turn = phasor(carrier.astype(np.float32))
    shift = bench.shift(turn)
    shifts = psi_m * shift
    if bench.response.is_flat:
        fringe, slope = bench.fringe_at((angle + shifts).astype(np.float32))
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


def _filtered_fringe(window: Window, angle: FloatArray, rate: FloatArray) -> tuple[FloatArray, FloatArray]:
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
