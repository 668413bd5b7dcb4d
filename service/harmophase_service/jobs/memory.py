"""Upper estimates of the memory that jobs take, so that it can be booked before they start.

The factors are measured peaks with a margin. `python -m benchmarks.hostile` shows that they hold.
"""

import math
from dataclasses import dataclass
from typing import Any

from harmophase.algorithms import choose_scheme
from harmophase.algorithms.catalogue import DEFAULT_ORDER
from harmophase.demodulation.channel import available_cores
from harmophase.demodulation.joining import ARRAYS
from harmophase.formats import Recording
from harmophase.formats.limits import MIB
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MIN_SAMPLES_PER_PERIOD, resolve_rates
from harmophase.problems import HarmophaseError
from harmophase_service.jobs.signal import engine_options
from harmophase_service.schemas.modulation import AlgorithmChoice
from harmophase_service.schemas.signal import CalibrateParameters, DemodulateParameters, SpectrumParameters
from harmophase_service.settings import Settings

WORKING_BYTES = 32 * MIB
"""The blocks in which the engine and the encoders work, whatever the record's length."""
PLOT_BYTES = 48 * MIB
_MAX_THREADS = 4
_BATCH_SAMPLES, _BYTES_PER_BATCH = 2**18, 24 * MIB
"""Each thread of a demodulation works on at least so many samples at a time, and takes this for them."""
_ML_BYTES_PER_SAMPLE, _ML_BYTES_PER_PERIOD = 80, 1400
_ML_TILE_UNITS, _LONGEST_ML_UNIT = 400, 2**15
"""A tile of ml spans so many of the narrowest band's units of time: periods, or longer ones if decimating."""
_FIT_BYTES = 32 * MIB
"""A calibration, which fits a bounded part of the record."""
_LONGEST_SEARCHED_PERIOD = 2**14
_TONE_BYTES_PER_PHASE = 750
_MOST_TONE_PHASES = 2**18
_BYTES_PER_SEGMENT_VALUE = 64
_DESIGN_BYTES_PER_SAMPLE = 300
_DESIGN_BYTES_PER_ORDER = {"compensated": 110, "robust": 450}
"""More for each degree of motion that these cancel, the constant included."""
_DRIFTING_WEIGHTS_BYTES = 16 * MIB
_KNOT_BYTES_PER_PERIOD = 32
"""A carrier that is followed has a knot every four periods, of which a few copies are made."""
_SURVEY_BYTES_PER_SAMPLE, _MOST_SURVEYED_SAMPLES = 100, 4**11
"""Recognising the carrier at the beginning of a reference."""
_WEIGHT_BYTES = 3 * 8
"""One window sample's weights for sine, cosine and offset."""


@dataclass(frozen=True)
class Footprint:
    """What demodulating with given parameters takes, in bytes."""

    setup: int
    """For a while: designing the weights, and calibrating."""
    kept: int
    """Until the record ends: each channel's weights."""
    phases_per_sample: float
    arrays: int
    decimate: int
    referenced: bool
    ml_tile: int
    """The samples that ml fits at once; 0 where it cannot run."""

    def passing(self, n_samples: int, channels: int) -> int:
        """What working through so many samples of each channel takes, beside the results."""
        threads = min(available_cores(), _MAX_THREADS, n_samples // _BATCH_SAMPLES)
        fitted = min(max(threads, 1) * self.ml_tile, 1.25 * n_samples)
        fitting = fitted * (_ML_BYTES_PER_SAMPLE + _ML_BYTES_PER_PERIOD * self.phases_per_sample)
        batches = threads * _BYTES_PER_BATCH if self.arrays else 0
        return self.setup + self.kept + batches + math.ceil(fitting) + self._following(n_samples, channels)

    def _following(self, n_samples: int, channels: int) -> int:
        """What following a reference along so many samples takes."""
        knots = math.ceil(_KNOT_BYTES_PER_PERIOD * channels * n_samples * min(self.phases_per_sample, 1 / 8))
        return self.referenced * (_SURVEY_BYTES_PER_SAMPLE * min(n_samples, _MOST_SURVEYED_SAMPLES) + knots)

    def results(self, samples: int) -> int:
        """The arrays that so many samples give. Decimation keeps its input beside its output."""
        beside = 1 + (self.decimate > 1) / self.decimate
        return math.ceil(8 * self.arrays * samples * self.phases_per_sample * beside)


def footprint(parameters: CalibrateParameters, recording: Recording, settings: Settings) -> Footprint:
    """Where N is still to be searched for, the worst is assumed."""
    options = engine_options(parameters, recording, settings)[0]
    saved = parameters.calibration or ()
    mode = parameters.calibrate if isinstance(parameters, DemodulateParameters) else "once"
    rates = resolve_rates(
        options["samples_per_period"], options["sample_rate"], options["modulation_frequency"]
    )
    periods = [each.samples_per_period for each in saved]
    referenced = parameters.reference is not None or getattr(recording, "reference", None) is not None
    if rates.samples_per_period:
        periods.append(rates.samples_per_period)
    elif not saved and (mode != "off" or referenced):
        periods = [MIN_SAMPLES_PER_PERIOD, min(recording.n_samples / 4 or math.inf, _LONGEST_SEARCHED_PERIOD)]
    psi_m = max([abs(parameters.psi_m or 0), *(each.psi_m for each in saved)])
    length, step = _window(parameters, max(periods, default=None))
    setup, weights = _weights_bytes(parameters, length, step, psi_m)
    drifting = referenced or mode == "track"
    kernels = len(recording.channels) if saved or drifting or mode != "off" else 1
    arrays, decimate = 0, 1
    if isinstance(parameters, DemodulateParameters):
        arrays = len({"phase", *parameters.include} & set(ARRAYS) - {"displacement"})
        arrays, decimate = arrays + bool(parameters.wavelength), max(parameters.decimate, 1)
    return Footprint(
        setup=setup + (mode != "off") * _FIT_BYTES,
        kept=kernels * (weights + drifting * min(_DRIFTING_WEIGHTS_BYTES, 100 * weights)),
        phases_per_sample=1 / min([step, *periods]),
        arrays=arrays,
        decimate=decimate,
        referenced=referenced,
        ml_tile=_ml_tile(parameters, step) if isinstance(parameters, DemodulateParameters) else 0,
    )


def _ml_tile(parameters: DemodulateParameters, period: float) -> int:
    saved = any(each.needs_likelihood for each in parameters.calibration or ())
    may_need_it = parameters.calibrate != "off" or parameters.bench or saved
    if parameters.algorithm != "ml" and not (parameters.algorithm == "auto" and may_need_it):
        return 0
    unit = max(period, min(period * parameters.decimate / 2, _LONGEST_ML_UNIT))
    return max(_BATCH_SAMPLES, math.ceil(_ML_TILE_UNITS * unit))


def _window(parameters: AlgorithmChoice, period: float | None) -> tuple[int, float]:
    """The length of the algorithm's window and the step between windows, in samples."""
    if not isinstance(own := parameters.algorithm, str):
        return len(own.a), own.step or period or max(1, min(len(own.a) - 1, DEFAULT_SAMPLES_PER_PERIOD))
    period = max(period or DEFAULT_SAMPLES_PER_PERIOD, MIN_SAMPLES_PER_PERIOD)
    try:
        return choose_scheme(own, samples_per_period=period, order=parameters.order).length, period
    except HarmophaseError:
        # The job refuses this too, or with a calibration runs the general form of ols4 or 4+1.
        return choose_scheme("compensated", samples_per_period=period).length, period


def _weights_bytes(parameters: AlgorithmChoice, length: int, step: float, psi_m: float) -> tuple[int, int]:
    """What designing one channel's weights takes, and what keeping them takes.

    At a fractional N they are a series in the window's lag, which lengthens with the shift between samples.
    """
    terms = min(6 + 600 * psi_m / step, 96)
    kept = math.ceil(length * _WEIGHT_BYTES * terms)
    name = parameters.algorithm if isinstance(parameters.algorithm, str) else "own"
    each_order = _DESIGN_BYTES_PER_ORDER.get("compensated" if name in ("auto", "ml") else name, 0)
    orders = 1 + (DEFAULT_ORDER if parameters.order is None else parameters.order)
    return length * (_DESIGN_BYTES_PER_SAMPLE + each_order * orders) + 2 * kept, kept


def design_bytes(parameters: Any) -> int:
    """The weights of a job that takes no samples. It designs long windows one setting at a time."""
    if not isinstance(parameters, AlgorithmChoice):
        return 0
    return sum(_weights_bytes(parameters, *_window(parameters, parameters.rates.samples_per_period), 0))


def sample_bytes(parameters: Any, recording: Recording, settings: Settings, *, drawn: bool) -> int:
    """What a job takes for a recording that is in memory."""
    if not isinstance(parameters, CalibrateParameters):
        return 0
    needs = footprint(parameters, recording, settings)
    channels = len(recording.channels)
    total = needs.passing(recording.n_samples, channels) + needs.results(channels * recording.n_samples)
    if isinstance(parameters, DemodulateParameters):
        total += recording.stacking_bytes
    if drawn or isinstance(parameters, SpectrumParameters):
        phases = math.ceil(recording.n_samples * needs.phases_per_sample / needs.decimate)
        segment = min(getattr(parameters, "segment_length", None) or 2**16, phases)
        total += _TONE_BYTES_PER_PHASE * min(phases, _MOST_TONE_PHASES)
        total += (_BYTES_PER_SEGMENT_VALUE + 32 * channels) * segment
    return total
