"""Upper estimates of the memory that jobs take, so that it can be booked before they start.

The factors are measured peaks with a margin. The tests and `benchmarks.hostile` show that they hold.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from harmophase.algorithms import choose_scheme
from harmophase.algorithms.catalogue import DEFAULT_ORDER
from harmophase.calibration import Calibration
from harmophase.calibration.widening import FINAL_SAMPLES
from harmophase.demodulation.channel import available_cores
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.joining import ARRAYS
from harmophase.demodulation.options import check_options
from harmophase.formats import Recording
from harmophase.formats.limits import MIB
from harmophase.likelihood.cells import SPUR_BAND
from harmophase.likelihood.score import PHASE_BANDS
from harmophase.model.harmonics import MAX_ORDER
from harmophase.model.sources import MOST_BEAMS, MOST_SPURS
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MIN_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError
from harmophase_service.documents import result_rows
from harmophase_service.jobs.signal import engine_options
from harmophase_service.schemas.modulation import AlgorithmChoice
from harmophase_service.schemas.signal import CalibrateParameters, DemodulateParameters, SpectrumParameters
from harmophase_service.settings import Settings

WORKING_BYTES = 32 * MIB
"""The blocks in which the engine and the encoders work, whatever the record's length."""
PLOT_BYTES = 48 * MIB
_FIT_BYTES = 32 * MIB
"""A calibration, which fits a bounded part of the record."""
_SEARCH_BYTES_PER_SAMPLE = 12 * 1024
"""Of that part, where it goes on to fit further beams or a drive of many harmonics."""
_FEW_HARMONICS = 8
_LONG_PERIOD = 4096
"""While N is still to be searched for, the worse of this and the shortest N is assumed."""

_SHARED_CHANNELS, _SHARED_PERIODS, _LEAST_SHARED_SAMPLES = 64, 66, 2**11
"""With share=modulation so many channels are fitted at once, each on so many periods or samples."""
_MOST_SHARED_SAMPLES = 5 * 2**15
"""Of all those channels together."""
_SHARED_PERIOD_SAMPLES, _SHARED_SAMPLES_PER_RADIAN = (64, 256), 16
"""A longer period is thinned to these samples, which grow with ψm. A nominal ψm may be half the true one."""
_SHARED_BYTES_PER_SAMPLE, _SHARED_BYTES_PER_PERIOD = 1100, 900
_SHARED_SEARCH_BYTES_PER_SAMPLE = 5 * 1024
"""In place of the first, with a drive of many harmonics."""
_BYTES_PER_CHANNEL = 12 * 1024
"""Its calibration and its warnings, as objects and in the reply."""
_BYTES_PER_HARMONIC = 400

_SEPARATED_BYTES = 3 * 8
"""For each sample of each row: the samples as they came, as float64, and as a channel's beams."""
_MARGIN_CYCLES, _TILE_MARGINS, _LEAST_TILE, _TRIAL_PERIODS = 9, 16, 2**16, 256
"""Sources are told apart in tiles with a margin on each side, and once on so many periods of noise."""
_TILE_BYTES, _TILE_BYTES_PER_TRACK, _TILE_BYTES_PER_PAIR = 150, 50, 290
"""For each sample of a tile, for each sample and track, and for each period and pair of tracks."""
_LEAST_SOURCE_PERIODS = 32
"""No further source is found in a shorter record."""
_BLOCK_VALUES, _BLOCK_COPIES = 2**21, 3
CONTEXT_PERIODS, MOST_CONTEXT_SAMPLES = 512, 2**20
"""How far the checks of a stream look back."""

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
class Mixture:
    """Several sources on one detector, which are to be told apart."""

    sources: float
    period: float
    bandwidth: float
    is_known: bool

    @property
    def margin(self) -> float:
        return (_MARGIN_CYCLES / min(self.bandwidth, SPUR_BAND) + 2) * self.period

    def tile_bytes(self, n_samples: int) -> float:
        period = self.period if self.is_known else min(self.period, n_samples / _LEAST_SOURCE_PERIODS)
        tile = max(_LEAST_TILE, _TILE_MARGINS * self.margin) + 2 * self.margin
        tracks = 2 * self.sources + 1
        return max(min(tile, n_samples), _TRIAL_PERIODS * period) * (
            _TILE_BYTES + _TILE_BYTES_PER_TRACK * tracks + _TILE_BYTES_PER_PAIR * tracks**2 / self.period
        )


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
    searches: bool
    """Whether a calibration may yet come upon further beams, or upon a drive of many harmonics."""
    harmonics: int
    """The most of a calibration's drive."""
    beams: float
    """The rows of the result for each channel, on average."""
    mixtures: Collection[Mixture]
    """Each that may occur."""

    def outputs(self, samples: int) -> int:
        """The arrays that so many samples give."""
        return math.ceil(8 * len(self.arrays) * self.beams * samples / self.shortest_step / self.decimate)

    def results(self, samples: int) -> int:
        """The outputs, and beside them the phase and both levels of every window, which they come from."""
        sources = self.arrays & {"phase"} | (_LEVELS if self.arrays & _LEVELS else set())
        beside = sources if self.decimate > 1 else sources - self.arrays
        return self.outputs(samples) + math.ceil(8 * len(beside) * self.beams * samples / self.shortest_step)

    def separated(self, samples: int) -> int:
        """The samples of their own that the rows get, all at once."""
        return math.ceil(_SEPARATED_BYTES * self.beams * samples) if self.mixtures or self.beams > 1 else 0

    def whole(self, n_samples: int, channels: int) -> int:
        """All that so many samples of each channel take, if they are demodulated at once."""
        samples = n_samples * channels
        return self.passing(n_samples, channels) + self.results(samples) + self.separated(samples)

    def passing(self, n_samples: int, channels: int) -> int:
        """What working through so many samples of each channel takes, beside the results.

        Searching, telling sources apart and demodulating come one after the other.
        """
        search = self.searches * _SEARCH_BYTES_PER_SAMPLE * min(n_samples, FINAL_SAMPLES)
        tile = max((each.tile_bytes(n_samples) for each in self.mixtures), default=0)
        rows = math.ceil(channels * self.beams)
        lasting = self.kept + rows * _BYTES_PER_CHANNEL + channels * self.harmonics * _BYTES_PER_HARMONIC
        return math.ceil(
            lasting + max(search, tile, self.setup + self._demodulating(n_samples, channels, rows))
        )

    def _demodulating(self, n_samples: int, channels: int, rows: int) -> float:
        threads = min(available_cores(), _MAX_THREADS, rows * n_samples // _BATCH_SAMPLES)
        batch = _BYTES_PER_BATCH * (bool(self.arrays) + bool(self.arrays & _LEVELS))
        total: float = threads * batch
        at_once = max(min(threads, rows), 1) * n_samples
        fits = (
            _ml_bytes(at_once, period, self.least_psi_m, self.decimate, max(threads, 1))
            for period in self.ml_periods
        )
        total += max(fits, default=0)
        if self.shared_periods and channels > 1:
            total += max(
                _shared_bytes(n_samples, channels, period, searches=self.searches)
                for period in self.shared_periods
            )
        if self.referenced:
            total += _SURVEY_BYTES_PER_SAMPLE * min(n_samples, _MOST_SURVEYED_SAMPLES)
            total += (
                _KNOT_BYTES_PER_PERIOD * channels * n_samples / max(self.shortest_step, _LEAST_KNOT_PERIOD)
            )
        return total


def _ml_bytes(n_samples: int, period: float, psi_m: float, decimate: int, threads: int) -> float:
    """All that ml takes beyond a linear algorithm, for the samples of the channels in hand."""
    units = _ML_TILE_UNITS * (_SHALLOW_STRETCH if psi_m < _SHALLOW_PSI_M else 1)
    tile = max(_BATCH_SAMPLES, units * max(period, min(period * decimate / 2, _LONGEST_ML_UNIT)))
    return min(threads * tile, n_samples) * (_ML_BYTES_PER_SAMPLE + _ML_BYTES_PER_PERIOD / period)


def _shared_bytes(n_samples: int, channels: int, period: float, *, searches: bool) -> float:
    """The fit of a shared modulation."""
    each = min(n_samples, max(_LEAST_SHARED_SAMPLES, _SHARED_PERIODS * period))
    fitted = min(min(channels, _SHARED_CHANNELS) * each, _MOST_SHARED_SAMPLES)
    per_sample = _SHARED_SEARCH_BYTES_PER_SAMPLE if searches else _SHARED_BYTES_PER_SAMPLE
    return fitted * (per_sample + _SHARED_BYTES_PER_PERIOD / period)


def _thinned(period: float, psi_m: float) -> float:
    """The samples of a period that a shared fit takes. A ψm of 0 is unknown, and may be deep."""
    least, most = _SHARED_PERIOD_SAMPLES
    return min(
        max(period, MIN_SAMPLES_PER_PERIOD), most, max(_SHARED_SAMPLES_PER_RADIAN * psi_m or most, least)
    )


def is_rich(calibration: Calibration) -> bool:
    """Whether fitting it again takes as much as the search may."""
    return bool(calibration.bandwidth) or len(calibration.bench.drive) > _FEW_HARMONICS


def may_find_sources(parameters: DemodulateParameters) -> bool:
    return parameters.calibrate != "off" and parameters.model == "auto"


def _mixed(
    parameters: DemodulateParameters, measured: Sequence[Calibration], periods: Collection[float]
) -> tuple[float, Collection[Mixture]]:
    """`Footprint.beams` and `Footprint.mixtures`."""
    if may_find_sources(parameters) and not measured:
        beams = MOST_BEAMS if parameters.beam == "all" else len(result_rows(parameters.beam, (), 1))
        # A source has two unknowns a period.
        return beams, [
            Mixture(min(max(period / 2, 2), MOST_BEAMS + MOST_SPURS), period, PHASE_BANDS[0], is_known=False)
            for period in periods
        ]
    known = measured or (parameters.calibration if parameters.calibrate == "off" else None) or ()
    return len(result_rows(parameters.beam, known, 1)) / max(len(known), 1), {
        Mixture(1 + len(each.beams) + len(each.interference), each.samples_per_period, band, is_known=True)
        for each in known
        if (band := each.bandwidth)
    }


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
    calibrates = mode != "off" and not getattr(recording, "measured", ())
    shares = calibrates and parameters.share == "modulation"
    searches = calibrates and parameters.model == "auto"
    beams, mixtures = _mixed(demodulation, measured, periods) if demodulation else (1, ())
    return Footprint(
        setup=setup + calibrates * _FIT_BYTES,
        kept=weights * (math.ceil(len(recording.channels) * beams) if channels_differ else 1),
        shortest_step=_window(parameters, min(periods, default=None))[1],
        arrays=_arrays(demodulation) if demodulation else frozenset(),
        decimate=max(demodulation.decimate, 1) if demodulation else 1,
        referenced=referenced,
        ml_periods=tuple(periods or [step]) if by_ml else (),
        least_psi_m=min(depths),
        shared_periods=[_thinned(period, max(depths)) for period in periods if shares],
        searches=searches,
        harmonics=MAX_ORDER if searches else max((len(each.bench.drive) for each in known), default=0),
        beams=beams,
        mixtures=mixtures,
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


def block_samples(needs: Footprint, recording: Recording, settings: Settings) -> int:
    """Of each channel, to be demodulated at a time. It is 0 unless the rows would exceed a job's share."""
    channels = len(recording.channels)
    if needs.separated(channels * recording.n_samples) <= settings.max_memory_bytes / settings.max_jobs:
        return 0
    return max(_BLOCK_VALUES // channels, 1)


def _bytes_in_blocks(needs: Footprint, size: int, n_samples: int, channels: int) -> int:
    """The outputs are there twice while they are joined."""
    period = max([needs.shortest_step, *needs.ml_periods, *(each.period for each in needs.mixtures)])
    held = Decimator(needs.decimate).length * period + min(CONTEXT_PERIODS * period, MOST_CONTEXT_SAMPLES)
    held += 2 * max((each.margin for each in needs.mixtures), default=0)
    at_once = min(n_samples, size + math.ceil(held))
    copies = _BLOCK_COPIES * 8 * channels * at_once
    return needs.whole(at_once, channels) + copies + 2 * needs.outputs(channels * n_samples)


def sample_bytes(
    parameters: Any, recording: Recording, settings: Settings, measured: Sequence[Calibration], *, drawn: bool
) -> int:
    """What a job takes for a recording that is in memory."""
    if not isinstance(parameters, CalibrateParameters):
        return 0
    needs, channels = footprint(parameters, recording, settings, measured), len(recording.channels)
    stacking = recording.stacking_bytes if isinstance(parameters, DemodulateParameters) else 0
    if size := block_samples(needs, recording, settings):
        # Where no further source is found after all, the record is taken whole.
        alone = replace(needs, beams=1, mixtures=())
        total = max(
            _bytes_in_blocks(needs, size, recording.n_samples, channels),
            alone.whole(recording.n_samples, channels) + stacking,
        )
    else:
        total = needs.whole(recording.n_samples, channels) + stacking
    if drawn or isinstance(parameters, SpectrumParameters):
        phases = math.ceil(recording.n_samples / needs.shortest_step / needs.decimate)
        segment = min(getattr(parameters, "segment_length", None) or _LONGEST_DEFAULT_SEGMENT, phases)
        total += _TONE_BYTES_PER_PHASE * min(phases, _MOST_TONE_PHASES)
        # Each channel's density and response are kept, and then stacked.
        total += (_BYTES_PER_SEGMENT_VALUE + 32 * math.ceil(channels * needs.beams)) * segment
    return total
