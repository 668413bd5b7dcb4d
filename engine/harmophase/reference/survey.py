"""Recognise a reference on the record's beginning: sine or pulse, its levels, its period and its noise."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.checks import sample_array
from harmophase.interruption import checkpoint
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.reference.segments import (
    MAX_SCATTER,
    ReferenceShape,
    read_segments,
    rising_edges,
    segment_length,
)
from harmophase.reference.smoothing import roughness

LENGTHS = tuple(4**power for power in range(6, 12))
"""The beginnings that are examined in turn. They are fixed, so that a stream finds what one call finds."""
NEAR_PERIOD, _FAR_PERIOD = 0.005, 0.01
"""Shares of the expected N. Within the first it stays the time axis; beyond the second comes a warning."""
_WANTED_PERIODS = 96
"""A beginning with fewer is used only if the record has no more: its noise would be known too roughly."""
_LEAST_SEGMENTS = 2
_PATIENCE_PERIODS = 2048
"""Where N is stated, a reference with no carrier in so many periods is refused without waiting for more."""
_MARKER = 1e30
"""Oscilloscopes write 9.9e37 for a sample out of range."""
_CLEAR_SHARE, _REGULAR_SHARE = 0.7, 0.9
"""So many of the segments must hold a carrier, and so many of a pulse's intervals must be one period."""
_TWO_LEVEL_ADVANTAGE, _FLAT_LEVELS = 0.7, 1e-4
"""A pulse's two levels leave less than this share of the variance that a sine leaves, or next to none."""
_BURIED = 0.29
"""With this scaled variance a sine looks like a square wave. Either is then best read by its fundamental."""
_RIVAL_LINE = 0.3
"""Of the carrier's power. A sawtooth's second harmonic has a quarter; in noise all lines are alike."""
_AMPLITUDE_SCATTER = 0.1
"""A drive is steadier than this. Narrow-band noise and a detector's harmonics are not."""
_OUTER_SHARE, _FEWEST_PULSES = 0.02, 4
"""The levels are first sought at this quantile, and then, for narrow pulses, at the fourth extreme."""
_HARD_STEP = 1.8
"""Of the 2 between a pulse's levels. After such a step the edge could lie anywhere between the samples."""
_TRIGGER_NOISE = 0.22
"""Scaled RMS noise up to which the trigger makes no false edge: a low sample is 7σ from its upper level."""
_REGULAR = 0.4
"""Intervals this near the median are whole periods; rounding parts them by a third at three samples."""
_JUMP_MEDIANS = 6.0
"""A step of the phase that is so many times the median departure is a jump, and no part of the frequency."""
_BINS_A_SAMPLE, _MOST_BINS = 4, 512
_COMPARED_PERIODS = (1, 2, 3, 4)
"""The period found may be that of a harmonic, so the waveform is also compared a few periods on."""
_CHANGING = 0.08
"""Of the waveform's power. Mains hum of a quarter of the drive's amplitude stays below this."""
_LEAST_SCATTER = 1e-9


def check_reference(reference: Any, count: int) -> SampleArray:
    """The reference as an array, refused unless it has one value for each of `count` samples."""
    try:
        # A digital input gives a sync pulse as truth values.
        array = sample_array(
            reference.view(np.int8) if getattr(reference, "dtype", None) == np.bool_ else reference
        )
    except HarmophaseError as error:
        raise HarmophaseError(
            error.code, f"The reference is not valid: {error.detail}", "reference"
        ) from None
    if array.shape not in ((count,), (1, count)):
        raise mismatch(f"the shape {array.shape}", count)
    return array.reshape(-1)


def mismatch(found: str, count: int) -> HarmophaseError:
    return HarmophaseError(
        "invalid_samples",
        f"The reference has {found}, but there are {count} samples. Give one channel that was recorded "
        "together with them, and cut both alike.",
        "reference",
    )


def survey(
    reference: SampleArray, nominal_period: float | None = None, *, ended: bool = True, examined: int = 0
) -> ReferenceShape | None:
    """The reference's shape. It is `None` if more samples are needed and the record has not `ended`.

    Beginnings of up to `examined` samples are known to have failed.
    """
    total, patience = len(reference), _PATIENCE_PERIODS * (nominal_period or math.inf)
    for length in LENGTHS:
        if total < length and not ended:
            return None
        last = length == LENGTHS[-1] or length >= max(patience, LENGTHS[2]) or total < length
        if length <= examined and not last:
            continue
        length = min(length, total)
        # The later half may hold a drive that was switched on late.
        for start in (0, length // 2):
            checkpoint()
            found = _recognise(reference[start:length])
            if found and (last or length - start >= _WANTED_PERIODS * found.period):
                return found
            if found:
                break
        if last:
            break
    raise HarmophaseError(
        "no_reference_carrier",
        f"The reference has no clear carrier in its first {length} samples: neither a steady sine nor a "
        f"regular pulse, of at least {MIN_SAMPLES_PER_PERIOD:g} samples a period and for at least 8 periods "
        "and 64 samples. Check that it is the channel with the drive or its sync pulse, or leave it out.",
        "reference",
    )


def far_from_expected(measured: float, expected: float) -> list[ResultWarning]:
    """A warning if the reference's N is not the one that was stated or saved."""
    message = (
        f"The reference has {measured:.6g} samples a period, not {expected:.6g}, and its own N was used. "
        "Check the rates, and that the reference is the modulator's drive or its sync pulse."
    )
    return [ResultWarning("far_from_nominal", message)] if abs(measured / expected - 1) > _FAR_PERIOD else []


def _recognise(samples: SampleArray) -> ReferenceShape | None:
    with np.errstate(over="ignore", invalid="ignore"):
        values = samples.astype(np.float64)
    values[~(np.abs(values) < _MARKER)] = np.nan
    known = np.sort(values[~np.isnan(values)])
    if len(known) < _LEAST_SEGMENTS * segment_length(MIN_SAMPLES_PER_PERIOD):
        return None
    sine, sine_residual = None, math.inf
    for outer in (int(_OUTER_SHARE * len(known)), _FEWEST_PULSES - 1):
        low, high = known[[outer, -1 - outer]].tolist()
        if not high > low:
            continue
        levels = ReferenceShape(math.nan, (low + high) / 2, (high - low) / 2)
        if sine is None:
            sine, sine_residual = _as_sine(levels, values)
        pulse, pulse_residual = _as_pulse(levels, values, known)
        if (
            sine
            and pulse
            and pulse_residual > _BURIED * pulse.swing**2
            and abs((pulse.duty or 0) - 0.5) < 0.1
        ):
            break
        if pulse and pulse_residual < _TWO_LEVEL_ADVANTAGE * sine_residual + _FLAT_LEVELS * pulse.swing**2:
            return pulse
    return sine


def _as_sine(levels: ReferenceShape, values: FloatArray) -> tuple[ReferenceShape | None, float]:
    """The sine, if there is one, and the variance that it leaves."""
    scaled = levels.scaled(values)
    steady = np.nan_to_num(scaled - np.nanmean(scaled))
    power = np.square(np.abs(np.fft.rfft(steady * np.hanning(len(steady)), 2 * len(steady))))
    peak = int(power[:-1].argmax())
    # The window's main lobe is four bins wide on each side, and wander widens it.
    rivals = np.abs(np.arange(len(power)) - peak) > 4 + peak / 10
    if not peak or power.max(where=rivals, initial=0) >= _RIVAL_LINE * power[peak]:
        return None, math.inf
    below, top, above = np.sqrt(power[peak - 1 : peak + 2])
    period = float(2 * len(steady) / (peak + (above - below) / (2 * (2 * top - below - above))))
    if (found := _confirmed(replace(levels, period=period), scaled)) is None:
        return None, math.inf
    readings = read_segments(found, found.period, 0, scaled)
    amplitude, residual = (float(np.median(each)) for each in (readings.amplitude, readings.residual))
    noise = math.sqrt(2 * residual / segment_length(found.period))
    if np.median(np.abs(readings.amplitude - amplitude)) > _AMPLITUDE_SCATTER * amplitude + noise:
        return None, math.inf
    scatter = found.scatter or noise / amplitude + _LEAST_SCATTER
    return replace(found, swing=found.swing * amplitude, scatter=scatter), residual * found.swing**2


def _as_pulse(
    levels: ReferenceShape, values: FloatArray, known: FloatArray
) -> tuple[ReferenceShape | None, float]:
    """The pulse, if there is one, and the variance about its two levels. `known` holds the values sorted."""
    for _ in range(3):
        split = int(np.clip(np.searchsorted(known, levels.middle), 1, len(known) - 1))
        low, high = known[[split // 2, (split + len(known)) // 2]].tolist()
        if not high > low:
            return None, math.inf
        levels = replace(levels, middle=(low + high) / 2, swing=(high - low) / 2)
    scaled = levels.scaled(values)
    variance = float(np.nanmean(np.square(np.abs(scaled) - 1)))
    # A narrow pulse would not survive the averaging that its noise calls for.
    for averaged in dict.fromkeys([max(math.ceil(variance / _TRIGGER_NOISE**2), 1), 1]):
        edges = rising_edges(scaled, averaged)
        if len(intervals := np.diff(edges.time)) < _FEWEST_PULSES:
            continue
        regular = np.abs(intervals / np.median(intervals) - 1) < _REGULAR
        if regular.mean() < _REGULAR_SHARE:
            continue
        period, edge_step = float(intervals[regular].mean()), float(np.mean(edges.step > _HARD_STEP))
        duty = 1 - split / len(known)
        shape = replace(levels, period=period, duty=duty, edge_step=edge_step, averaged=averaged)
        if averaged > max(1, min(duty, 1 - duty) * period) or not (found := _confirmed(shape, scaled)):
            continue
        # Rounding each edge to a sample errs uniformly, though it may look smooth from segment to segment.
        rounding = edge_step * TURN / math.sqrt(12 * period * segment_length(period))
        return replace(
            found, scatter=max(found.scatter, rounding, _LEAST_SCATTER)
        ), variance * levels.swing**2
    return None, math.inf


def _confirmed(shape: ReferenceShape, scaled: FloatArray) -> ReferenceShape | None:
    """The shape with its exact period and its scatter (0 if too few segments tell), if the segments agree."""
    length = segment_length(max(shape.period, 1))
    if shape.period < 0.99 * MIN_SAMPLES_PER_PERIOD or len(scaled) < _LEAST_SEGMENTS * length:
        return None
    phase = read_segments(shape, shape.period, 0, scaled).phase
    steps = wrap(np.diff(phase))
    if np.isnan(phase).mean() > 1 - _CLEAR_SHARE or np.isnan(steps).all():
        return None
    rough = roughness(phase)
    rough = rough[~np.isnan(rough)]
    scatter = float(np.median(rough)) if len(rough) >= _FEWEST_PULSES else 0.0
    departure = np.abs(steps - np.nanmedian(steps))
    if scatter > MAX_SCATTER or np.nanmedian(departure) > MAX_SCATTER:
        return None
    if not _repeats(scaled[: len(phase) * length].reshape(-1, length), phase, shape.period):
        return None
    smooth = (
        departure <= _JUMP_MEDIANS * np.nanmedian(departure) + shape.edge_step * 1.5 * TURN / shape.period
    )
    period = 1 / (1 / shape.period + float(steps[smooth].mean()) / length / TURN)
    return replace(shape, period=max(period, MIN_SAMPLES_PER_PERIOD), scatter=scatter)


def _repeats(segments: FloatArray, phase: FloatArray, period: float) -> bool:
    """Whether every period has the same waveform, apart from noise. A detector's changes with the phase.

    What the mean waveform leaves is then alike from one period to the next, as noise is not.
    """
    turns = np.arange(segments.size).reshape(segments.shape) / period + phase[:, None] / TURN
    values = np.where(np.isnan(turns), np.nan, segments - np.nan_to_num(segments).mean(axis=1, keepdims=True))
    known = ~np.isnan(values)
    bins = (turns[known] % 1 * min(_BINS_A_SAMPLE * period, _MOST_BINS)).astype(np.int64)
    waveform = np.bincount(bins, values[known]) / np.maximum(np.bincount(bins), 1)
    rest = np.zeros(segments.size)
    rest[known.reshape(-1)] = values[known] - waveform[bins]
    lags = [round(count * period) for count in _COMPARED_PERIODS]
    return bool(max(rest[lag:] @ rest[:-lag] for lag in lags) < _CHANGING * np.square(waveform[bins]).sum())
