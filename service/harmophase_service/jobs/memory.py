"""Upper estimates of the memory that jobs take, so that it can be booked before they start.

The factors are measured peaks with a margin. The tests and `benchmarks.hostile` show that they hold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from harmophase.algorithms import choose_scheme
from harmophase.algorithms.catalogue import DEFAULT_ORDER
from harmophase.calibration import Calibration
from harmophase.demodulation.channel import available_cores
from harmophase.demodulation.joining import ARRAYS
from harmophase.demodulation.options import check_options
from harmophase.formats import Recording
from harmophase.formats.limits import MIB
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MIN_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError
from harmophase_service.jobs.signal import engine_options
from harmophase_service.schemas.modulation import AlgorithmChoice
from harmophase_service.schemas.signal import CalibrateParameters, DemodulateParameters, SpectrumParameters
from harmophase_service.settings import Settings

WORKING_BYTES = 32 * MIB
"""The blocks in which the engine and the encoders work, whatever the record's length."""
PLOT_BYTES = 48 * MIB
_FIT_BYTES = 32 * MIB
"""A calibration, which fits a bounded part of the record."""
_LONG_PERIOD = 4096
"""While N is still to be searched for, the worse of this and the shortest N is assumed."""

_SHARED_CHANNELS, _SHARED_PERIODS, _LEAST_SHARED_SAMPLES = 64, 66, 2**11
"""With share=modulation so many channels are fitted at once, each on so many periods or samples."""
_SHARED_PERIOD_SAMPLES, _SHARED_SAMPLES_PER_RADIAN = (64, 256), 16
"""A longer period is thinned to these samples, which grow with ψm. A nominal ψm may be half the true one."""
_SHARED_BYTES_PER_SAMPLE, _SHARED_BYTES_PER_PERIOD = 1150, 2800
_BYTES_PER_CHANNEL = 12 * 1024
"""Its calibration and its warnings, as objects and in the reply."""

_LEVELS = frozenset({"amplitude", "offset"})
"""The engine finds both if either is asked for."""

_MAX_THREADS = 4
_BATCH_SAMPLES, _BYTES_PER_BATCH = 2**18, 24 * MIB
"""Each thread of a demodulation works on at least so many samples at a time, and takes this for them.
For the levels it takes as much again."""
_ML_BYTES_PER_SAMPLE, _ML_BYTES_PER_PERIOD = 80, 1400
_ML_TILE_UNITS, _LONGEST_ML_UNIT = 140, 2**15
"""A tile of ml spans so many units of time: periods, or longer ones where it decimates."""
_SHALLOW_PSI_M, _SHALLOW_STRETCH = 1.5, 3
"""Below this ψm one quadrature is weak, and a tile is up to so many times longer."""

_DESIGN_BYTES_PER_SAMPLE = 300
_DESIGN_BYTES_PER_ORDER = {"auto": 110, "ml": 110, "compensated": 110, "robust": 450}
"""More for each degree of motion that these cancel, the constant included."""
_WEIGHT_BYTES = 3 * 8
"""One window sample's weights for sine, cosine and offset."""
_DRIFTING_SETS, _MOST_DRIFTING_BYTES = 16, 16 * MIB
"""Weights are remembered for several values of a drifting ψm and θ."""

_KNOT_BYTES_PER_PERIOD, _LEAST_KNOT_PERIOD = 32, 8
"""A reference gives a knot every four periods, of which a few copies are made. A smaller N gives no more."""
_SURVEY_BYTES_PER_SAMPLE, _MOST_SURVEYED_SAMPLES = 100, 4**11
"""Recognising the carrier at the beginning of a reference."""

_TONE_BYTES_PER_PHASE, _MOST_TONE_PHASES = 750, 2**18
_BYTES_PER_SEGMENT_VALUE, _LONGEST_DEFAULT_SEGMENT = 64, 2**16


@dataclass(frozen=True)
class Footprint:
    """What calibrating and demodulating with given parameters take, in bytes."""

    setup: int
    """For a while: designing the weights, and calibrating."""
    kept: int
    """Until the record ends: each channel's weights."""
    shortest_step: float
    arrays: frozenset[str]
    decimate: int
    referenced: bool
    ml_periods: Sequence[float]
    """Each N with which ml may run. Empty where it cannot."""
    least_psi_m: float
    shared_periods: Sequence[float]
    """The samples a period on which the channels may be fitted together. Empty where they are not."""

    def outputs(self, samples: int) -> int:
        """The arrays that so many samples give."""
        return math.ceil(8 * len(self.arrays) * samples / self.shortest_step / self.decimate)

    def results(self, samples: int) -> int:
        """The outputs, and beside them the phase and both levels of every window, which they come from."""
        sources = self.arrays & {"phase"} | (_LEVELS if self.arrays & _LEVELS else set())
        beside = sources if self.decimate > 1 else sources - self.arrays
        return self.outputs(samples) + math.ceil(8 * len(beside) * samples / self.shortest_step)

    def passing(self, n_samples: int, channels: int) -> int:
        """What working through so many samples of each channel takes, beside the results."""
        threads = min(available_cores(), _MAX_THREADS, channels * n_samples // _BATCH_SAMPLES)
        batch = _BYTES_PER_BATCH * (bool(self.arrays) + bool(self.arrays & _LEVELS))
        total: float = self.setup + self.kept + threads * batch + channels * _BYTES_PER_CHANNEL
        at_once = max(min(threads, channels), 1) * n_samples
        fits = (
            _ml_bytes(at_once, period, self.least_psi_m, self.decimate, max(threads, 1))
            for period in self.ml_periods
        )
        total += max(fits, default=0)
        if self.shared_periods and channels > 1:
            each = max(_shared_bytes(n_samples, period) for period in self.shared_periods)
            total += min(channels, _SHARED_CHANNELS) * each
        if self.referenced:
            total += _SURVEY_BYTES_PER_SAMPLE * min(n_samples, _MOST_SURVEYED_SAMPLES)
            total += (
                _KNOT_BYTES_PER_PERIOD * channels * n_samples / max(self.shortest_step, _LEAST_KNOT_PERIOD)
            )
        return math.ceil(total)


def _ml_bytes(n_samples: int, period: float, psi_m: float, decimate: int, threads: int) -> float:
    """All that ml takes beyond a linear algorithm, for the samples of the channels in hand."""
    units = _ML_TILE_UNITS * (_SHALLOW_STRETCH if psi_m < _SHALLOW_PSI_M else 1)
    tile = max(_BATCH_SAMPLES, units * max(period, min(period * decimate / 2, _LONGEST_ML_UNIT)))
    return min(threads * tile, n_samples) * (_ML_BYTES_PER_SAMPLE + _ML_BYTES_PER_PERIOD / period)


def _shared_bytes(n_samples: int, period: float) -> float:
    """One channel's part in the fit of a shared modulation."""
    fitted = min(n_samples, max(_LEAST_SHARED_SAMPLES, _SHARED_PERIODS * period))
    return fitted * (_SHARED_BYTES_PER_SAMPLE + _SHARED_BYTES_PER_PERIOD / period)


def _thinned(period: float, psi_m: float) -> float:
    """The samples of a period that a shared fit takes. A ψm of 0 is unknown, and may be deep."""
    least, most = _SHARED_PERIOD_SAMPLES
    return min(
        max(period, MIN_SAMPLES_PER_PERIOD), most, max(_SHARED_SAMPLES_PER_RADIAN * psi_m or most, least)
    )


def may_run_ml(parameters: DemodulateParameters, measured: Sequence[Calibration] = ()) -> bool:
    """Whether ml runs, or may do so after a calibration that has not been `measured` yet."""
    if parameters.algorithm != "auto" or parameters.order is not None:
        return parameters.algorithm == "ml"
    if parameters.calibrate != "off" and not measured:
        return True
    if calibrations := measured or parameters.calibration:
        return any(each.needs_likelihood for each in calibrations)
    return parameters.bench is not None and not parameters.bench.is_basic


def footprint(
    parameters: CalibrateParameters,
    recording: Recording,
    settings: Settings,
    measured: Sequence[Calibration] = (),
) -> Footprint:
    demodulation = parameters if isinstance(parameters, DemodulateParameters) else None
    mode, known = demodulation.calibrate if demodulation else "once", measured or parameters.calibration or ()
    referenced = getattr(recording, "reference", None) is not None
    stated = check_options(engine_options(parameters, recording, settings)[0]).rates.samples_per_period
    periods = {each.samples_per_period for each in known} | ({stated} if stated and not measured else set())
    measures = mode != "off" or referenced
    if not periods and measures:
        periods = {MIN_SAMPLES_PER_PERIOD, _LONG_PERIOD}
    depths = [each.psi_m for each in known] or [abs(parameters.psi_m or 0)]
    length, step = _window(parameters, max(periods, default=None))
    lags = measures or any(period % 1 for period in periods)
    setup, weights = _weights_bytes(parameters, length, _lag_terms(step, max(depths)) if lags else 1)
    if referenced or mode == "track":
        weights += min(_DRIFTING_SETS * weights, _MOST_DRIFTING_BYTES)
    channels_differ = demodulation and (known or measures)
    by_ml = demodulation and may_run_ml(demodulation, measured)
    shares = mode != "off" and parameters.share == "modulation"
    return Footprint(
        setup=setup + (mode != "off") * _FIT_BYTES,
        kept=weights * (len(recording.channels) if channels_differ else 1),
        shortest_step=_window(parameters, min(periods, default=None))[1],
        arrays=_arrays(demodulation) if demodulation else frozenset(),
        decimate=max(demodulation.decimate, 1) if demodulation else 1,
        referenced=referenced,
        ml_periods=tuple(periods or [step]) if by_ml else (),
        least_psi_m=min(depths),
        shared_periods=[_thinned(period, max(depths)) for period in periods if shares],
    )


def _arrays(parameters: DemodulateParameters) -> frozenset[str]:
    asked = {"phase", *parameters.include, *["displacement"] * bool(parameters.wavelength)}
    return frozenset(asked).intersection(ARRAYS)


def _window(parameters: AlgorithmChoice, period: float | None) -> tuple[int, float]:
    """The length of the algorithm's window and the step between windows, in samples."""
    if not isinstance(own := parameters.algorithm, str):
        whole_window = len(own.a) - 1 if own.shifts else min(len(own.a) - 1, DEFAULT_SAMPLES_PER_PERIOD)
        return len(own.a), own.step or period or max(1, whole_window)
    period = max(period or DEFAULT_SAMPLES_PER_PERIOD, MIN_SAMPLES_PER_PERIOD)
    return _named_length(own, period, parameters.order), period


@lru_cache(maxsize=32)
def _named_length(name: str, period: float, order: int | None) -> int:
    try:
        return choose_scheme(name, samples_per_period=period, order=order).length
    except HarmophaseError:
        # The job refuses this too, or with a calibration runs the general form of ols4 or 4+1.
        return choose_scheme("compensated", samples_per_period=period).length


def _lag_terms(step: float, psi_m: float) -> float:
    """At a fractional N the weights are a series in the window's lag, which grows with a sample's shift."""
    return min(6 + 600 * psi_m / step, 96)


def _weights_bytes(parameters: AlgorithmChoice, length: int, terms: float) -> tuple[int, int]:
    """What designing one channel's weights takes, and what keeping them takes."""
    kept = math.ceil(length * _WEIGHT_BYTES * terms)
    each_order = (
        _DESIGN_BYTES_PER_ORDER.get(parameters.algorithm, 0) if isinstance(parameters.algorithm, str) else 0
    )
    orders = 1 + (DEFAULT_ORDER if parameters.order is None else parameters.order)
    return length * (_DESIGN_BYTES_PER_SAMPLE + each_order * orders) + 2 * kept, kept


def design_bytes(parameters: Any) -> int:
    """The weights of a job that takes no samples. It designs long windows one setting at a time."""
    if not isinstance(parameters, AlgorithmChoice):
        return 0
    length, step = _window(parameters, parameters.rates.samples_per_period)
    return sum(_weights_bytes(parameters, length, _lag_terms(step, 0)))


def sample_bytes(
    parameters: Any, recording: Recording, settings: Settings, measured: Sequence[Calibration], *, drawn: bool
) -> int:
    """What a job takes for a recording that is in memory."""
    if not isinstance(parameters, CalibrateParameters):
        return 0
    needs, channels = footprint(parameters, recording, settings, measured), len(recording.channels)
    total = needs.passing(recording.n_samples, channels) + needs.results(channels * recording.n_samples)
    if isinstance(parameters, DemodulateParameters):
        total += recording.stacking_bytes
    if drawn or isinstance(parameters, SpectrumParameters):
        phases = math.ceil(recording.n_samples / needs.shortest_step / needs.decimate)
        segment = min(getattr(parameters, "segment_length", None) or _LONGEST_DEFAULT_SEGMENT, phases)
        total += _TONE_BYTES_PER_PHASE * min(phases, _MOST_TONE_PHASES)
        # Each channel's density and response are kept, and then stacked.
        total += (_BYTES_PER_SEGMENT_VALUE + 32 * channels) * segment
    return total
