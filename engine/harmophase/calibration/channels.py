"""Calibrate several channels. One leads, and a bad one spoils no other."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from harmophase.algorithms import Coefficients
from harmophase.arrays import TINY, or_zero
from harmophase.calibration.measure import ModelChoice, length_of, measure_channel, request_from
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.result import UNUSABLE, Calibration, Calibrations
from harmophase.calibration.sharing import Outcome, can_start, share_modulation
from harmophase.checks import one_of, sample_array
from harmophase.interruption import checkpoint
from harmophase.modulation import Rates
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.search import refusals
from harmophase.search.record import Sliceable, one_channel

log = logging.getLogger(__name__)

Share = Literal["none", "frequency", "modulation"]

_LEADS = 6
"""So many of the likeliest channels are tried as the lead. If none of them has a carrier, the others have
none."""
_POOLED = 4
"""So many channels measure a shared frequency."""
_GLIMPSES, _GLIMPSE = 8, 1024
_STILL = 0.01
"""How much a steady signal counts beside one that changes, when channels are ranked."""


def calibrate_channels(
    samples: Any,
    *,
    share: Share = "none",
    reference: Sliceable | None = None,
    psi_m: float | None = None,
    theta: float | None = None,
    samples_per_period: float | None = None,
    sample_rate: float | None = None,
    modulation_frequency: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    start_index: int = 0,
    fixed_period: bool = False,
    model: ModelChoice = "auto",
) -> Calibrations:
    """`calibrate` for channels × samples. All get the same N, and so one time axis.

    Args:
        share: What the channels have in common. With `none`, each is calibrated alone, at the N of the first.
            With `frequency`, the liveliest measure N together. With `modulation`, ψm, θ and the drive's shape
            are common too, so still channels get them from those that move, and all have one sign.

    The other arguments are those of `calibrate`.

    Returns:
        One `Calibration` for each channel. A channel that cannot be calibrated keeps its place with a
        stand-in, which is not `is_usable`, and whose warning gives the cause. `demodulate` returns NaN for
        it.

    Raises:
        HarmophaseError: If no channel can be calibrated.

    >>> index = np.arange(4000)
    >>> phase = np.array([[3], [0]]) * np.sin(index / 300) + 1
    >>> samples = 2 + np.cos(phase + 2.2 * np.sin(2 * np.pi * index / 20.5 + 0.3))
    >>> [round(each.psi_m, 6) for each in calibrate_channels(samples, share="modulation")]
    [2.2, 2.2]
    """
    request, channels = request_from(locals()), list(np.atleast_2d(sample_array(samples)))
    one_of("share", share, get_args(Share))
    return measure_channels(channels, reference, [request] * len(channels), share, at_start=False)


def measure_channels(
    channels: Sequence[Sliceable],
    reference: Sliceable | None,
    requests: Sequence[CalibrationRequest],
    share: Share,
    *,
    at_start: bool,
) -> Calibrations:
    if len(channels) == 1:
        return Calibrations([measure_channel(channels[0], reference, requests[0], at_start=at_start)])

    def alone(number: int, request: CalibrationRequest) -> Outcome:
        checkpoint()
        log.info("Channel %d.", number)
        try:
            return measure_channel(channels[number], reference, request, at_start=at_start)
        except HarmophaseError as error:
            if error.code not in refusals.CODES:
                raise
            return error

    ranked = sorted(range(len(channels)), key=lambda each: -_liveliness(channels[each]))
    tried: dict[int, Outcome] = {}
    leads: dict[int, Calibration] = {}
    for number in list(dict.fromkeys([0] * (share == "none") + ranked))[:_LEADS]:
        tried[number] = outcome = alone(number, requests[number])
        if isinstance(outcome, Calibration):
            leads[number] = outcome
            if share != "frequency" or len(leads) == _POOLED:
                break
        elif share == "modulation" and can_start(outcome, requests[number], reference):
            break
    first = next(iter(leads), number)
    outcomes = dict(tried)
    if share == "modulation":
        ranked.sort(key=lambda each: each != first)
        found = share_modulation(
            [channels[each] for each in ranked], reference, tried[first], requests[first], at_start=at_start
        )
        outcomes = dict(zip(ranked, found, strict=False))
    elif leads:
        lead = leads[first]
        weights = [1 / (each.uncertainty.samples_per_period**2 + TINY**0.5) for each in leads.values()]
        period = lead.samples_per_period
        period += float(
            np.average([each.samples_per_period - period for each in leads.values()], weights=weights)
        )
        for number, request in enumerate(requests):
            if number not in leads or leads[number].samples_per_period != period:
                outcomes[number] = alone(number, _at_period(request, period, lead.sample_rate))
    return _with_stand_ins(outcomes, len(channels))


def _at_period(request: CalibrationRequest, period: float, sample_rate: float | None) -> CalibrationRequest:
    nominal = replace(request.nominal, period=period, period_is_exact=True)
    return replace(request, nominal=nominal, rates=Rates(period, sample_rate, None))


def _with_stand_ins(outcomes: dict[int, Outcome], count: int) -> Calibrations:
    usable = next((each for each in outcomes.values() if isinstance(each, Calibration)), None)
    if usable is None:
        errors = {number: each for number, each in outcomes.items() if isinstance(each, HarmophaseError)}
        number = max(errors, key=lambda each: refusals.CODES.index(errors[each].code))
        error = errors[number]
        raise HarmophaseError(
            error.code, f"No channel is usable. Channel {number}: {error.detail}", error.parameter
        )

    def kept(outcome: Outcome) -> Calibration:
        if isinstance(outcome, Calibration):
            return outcome
        warning = ResultWarning(UNUSABLE, f"It could not be calibrated, and has no phase. {outcome.detail}")
        return replace(usable, warnings=(warning,))

    return Calibrations(kept(outcomes[number]) for number in range(count))


def _liveliness(samples: Sliceable) -> float:
    """A moving phase passes power from one of the carrier's harmonics to the next, and noise has none to
    pass."""
    size = min(_GLIMPSE, (length := length_of(samples)) // _GLIMPSES)
    if size < _GLIMPSES:
        return 0.0
    starts = np.linspace(0, length - size, _GLIMPSES).astype(int).tolist()
    with np.errstate(all="ignore"):
        steps = np.diff(
            np.array([one_channel(samples[each : each + size]) for each in starts], dtype=np.float64)
        )
        usual = np.quantile(np.abs(steps := or_zero(steps)), 0.9) + TINY
        lines = np.abs(np.fft.rfft((steps / usual).clip(-3, 3) * np.hanning(size - 1)))
    lines = np.maximum(lines - 4 * np.median(lines, axis=1, keepdims=True), 0) / size
    return float(lines.var(axis=0).sum() + _STILL * np.square(lines).mean(axis=0).sum())
