"""Calibrate against a reference channel, which gives N and the carrier's wander. θ then counts from it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.calibration.beginning import samples_to_start
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.result import Calibration
from harmophase.calibration.sharpening import SharpenedCarrier
from harmophase.model import IDEAL_BENCH
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD, IntensityModulation, carrier_phase
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.reference import ReferenceCarrier, ReferenceShape, check_reference, survey
from harmophase.reference.survey import LENGTHS, far_from_expected, mismatch
from harmophase.search import refusals
from harmophase.search.record import Sliceable, Wander, one_channel

Measure = Callable[[Sliceable, int, CalibrationRequest, Wander | None], Calibration]

_STRETCH = 2**21
"""Samples read at once. The reference carries N along the record, so the fit need not cover all of it."""
_GROWTH = 4
_ROUNDS = 2
"""Of sharpening the reference and fitting again. Each leaves about a tenth of the reference's error."""
_SAME_PERIOD = 4.0
"""Standard errors within which the stated N is kept, as `calibrate` keeps a whole one."""
_BRANCH_LEAD, _MAX_EDGE_LEAD = 0.05, 0.1
"""θ = ±π/2 is common, as when a sync pulse marks the drive's crest, and a modulator only ever lags behind
it. So the two signs part this many radians ahead of π/2, and farther by what a pulse's edge can hide."""
_BRANCH_MARGIN = 0.01


def calibrate_with_reference(
    samples: Sliceable, reference: Sliceable, request: CalibrationRequest, measure: Measure, *, at_start: bool
) -> Calibration:
    """Run `measure` on one stretch after another, until one decides. `at_start` keeps to the beginning."""
    total = len(samples)
    if not hasattr(reference, "__len__") or not hasattr(reference, "__getitem__"):
        raise mismatch("no length", total)
    if isinstance(reference, np.ndarray):
        reference = check_reference(reference, total)
    elif len(reference) != total:
        raise mismatch(f"{len(reference)} values", total)
    head = check_reference(reference[: LENGTHS[-1]], min(total, LENGTHS[-1]))
    shape = survey(head, request.nominal.period)
    assert shape is not None
    refusal = None
    for low, high in _stretches(total, shape.period, at_start=at_start):
        drive = head[low:high] if high <= len(head) else check_reference(reference[low:high], high - low)
        try:
            return _on_stretch(one_channel(samples[low:high]), drive, low, shape, request, measure)
        except HarmophaseError as error:
            if error.code not in refusals.CODES:
                raise
            refusal = refusal or error
    assert refusal is not None
    raise refusal


def _stretches(total: int, period: float, *, at_start: bool) -> Iterator[tuple[int, int]]:
    length, longest = samples_to_start(period), min(max(_STRETCH, samples_to_start(period)), total)
    while at_start and length < longest:
        yield 0, length
        length *= _GROWTH
    for low in dict.fromkeys([0, (total - longest) // 2, total - longest]):
        yield low, low + longest


def _on_stretch(
    samples: SampleArray,
    drive: SampleArray,
    first: int,
    shape: ReferenceShape,
    request: CalibrationRequest,
    measure: Measure,
) -> Calibration:
    stated = request.nominal.period
    period, period_error = _followed(drive, shape, shape.period).mean_period()
    if stated and (request.nominal.period_is_exact or abs(period - stated) < _SAME_PERIOD * period_error):
        period, period_error = stated, 0.0 if request.nominal.period_is_exact else period_error
    period = max(period, MIN_SAMPLES_PER_PERIOD)
    carrier = _followed(drive, shape, period)
    exact = replace(
        request, nominal=replace(request.nominal, period=period, period_is_exact=True, start_index=0)
    )
    found = measure(samples, len(samples), exact, carrier.phase_at)
    applied: FloatArray | float = 0.0
    instants = np.arange(0, len(samples), period)
    # The reference's own errors can pass for small faults, which sharpening by them would only confirm.
    mimicked = found.psi_m * float(carrier.standard_error_at(instants).mean())
    real = any(each.size > mimicked for each in found.effects if each.name != "intensity_modulation")
    modulation = found.modulation if real else replace(found.modulation, bench=IDEAL_BENCH)
    for _ in range(_ROUNDS):
        sharpened = SharpenedCarrier(carrier, modulation, 0)
        sharpened.push(samples)
        corrections = sharpened.correction_at(instants)
        # A change that moves the shifts by less than half the noise of one period harms no output.
        if found.psi_m * np.std(corrections - applied) <= found.residual / math.sqrt(period) / 2:
            break
        found = measure(samples, len(samples), exact, _centred(sharpened, float(corrections.mean())))
        applied, modulation = corrections, found.modulation
    frequency = found.modulation_frequency
    uncertainty = replace(
        found.uncertainty,
        theta=math.hypot(found.uncertainty.theta, period_error * len(samples) / period**2),
        samples_per_period=period_error,
        modulation_frequency=None if frequency is None else frequency * period_error / period,
    )
    warnings = (*found.warnings, *(far_from_expected(period, stated) if stated else ()))
    elapsed = carrier_phase(period, 0.0, request.nominal.start_index + first, 1)[0]
    origin = float(carrier.phase_at(instants).mean() - elapsed)
    beams = [
        each
        if each.samples_per_period == period
        else replace(
            each,
            theta=each.theta
            - carrier_phase(each.samples_per_period, 0.0, request.nominal.start_index + first, 1)[0],
        )
        for each in found.beams
    ]
    found = replace(
        found,
        beams=tuple(beams),
        uncertainty=uncertainty,
        warnings=warnings,
        from_reference=True,
        reference_phase=origin,
    )
    return _on_the_usual_branch(found, shape) if request.nominal.theta is None else found


def wander_of(reference: Sliceable, period: float, length: int) -> tuple[Wander, int]:
    """What the reference adds to an even carrier at a record's beginning, and for how many samples."""
    length = min(length, max(_STRETCH, samples_to_start(period)))
    shape = survey(check_reference(reference[: LENGTHS[-1]], min(len(reference), LENGTHS[-1])), period)
    assert shape is not None
    return _followed(check_reference(reference[:length], length), shape, period).phase_at, length


def _followed(drive: SampleArray, shape: ReferenceShape, period: float) -> ReferenceCarrier:
    carrier = ReferenceCarrier(shape, period)
    carrier.push(drive)
    carrier.finish()
    return carrier


def _centred(sharpened: SharpenedCarrier, mean: float) -> Wander:
    """θ keeps counting from the reference itself."""
    return lambda index: sharpened.phase_at(index) - mean


def _on_the_usual_branch(found: Calibration, shape: ReferenceShape) -> Calibration:
    """The sign that every record of this bench gets where no θ is stated."""
    lead = _BRANCH_LEAD + min(shape.edge_step * TURN / shape.period / 2, _MAX_EDGE_LEAD)
    if abs(abs(found.theta - lead) - math.pi / 2) < _BRANCH_MARGIN + 3 * found.uncertainty.theta:
        message = (
            f"theta is {found.theta:.3f} from the reference, just where the two signs of the phase part, so "
            "another record may come out negated. State this theta, or use this calibration for them all."
        )
        found = replace(found, warnings=(*found.warnings, ResultWarning("sign_undecided", message)))
    if found.theta > lead - math.pi / 2:
        return found
    light = found.intensity_modulation
    return replace(
        found,
        theta=found.theta + math.pi,
        delta_theta=None if found.delta_theta is None else found.delta_theta + math.pi,
        intensity_modulation=IntensityModulation(light.depth, float(wrap(light.phase - math.pi))),
        bench=found.bench.mirrored(),
        beams=tuple(
            replace(each, theta=each.theta + math.pi * (each.samples_per_period == found.samples_per_period))
            for each in found.beams
        ),
    )
