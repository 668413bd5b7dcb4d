"""First tracks, good to a few tenths of a radian, from linear fits in a short window around each knot.

    u ≈ U0 · base + X · gain · cos(reference + shift) − Y · gain · sin(reference + shift) + Um · pickup

gives φ = reference + atan2(Y, X). The reference is constant where that fits, and elsewhere it is the integral
of the phase's rate.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, wrap
from harmophase.likelihood.cells import LEVEL, PHASE, Cells, Tracks, ratio
from harmophase.likelihood.rates import and_neighbours, find_rates
from harmophase.model import Bench
from harmophase.model.harmonics import phasor
from harmophase.model.signal import CarrierTerms
from harmophase.numerics.splines import Signal

_GOOD_FIT, _USUAL_MISFITS = 0.1, 4.0
"""No rate is sought where a still phase leaves this share of the power, and so many usual misfits."""
_FEWEST_SAMPLES, _ALWAYS_FILLED = 4, 0.7
"""A local fit needs so many samples, or this share of its window."""
_LEAST_FILLED = 0.4
"""In a gap, a window with a smaller share of its samples takes its values from the nearest full one."""
_STRIDES = (3, 1, 1)
"""Knots from one search for a rate to the next. The first round takes only long runs of knots that fit badly.
Each later one looks about the reference so far, from which a steep acceleration has been taken out."""
_LONG_RUN = 5
"""Knots on each side."""
_MOST_CURVATURE = 0.3
"""Radians a knot squared. More than this is noise or damage, which is not to be sharpened."""
_SINGULAR = 1e-6
"""A ridge, as a share of the fringe's variance, for windows that cannot tell sine from cosine."""
_TRIAL_PHASES, _MOST_SAMPLES = np.linspace(0, TURN, 64, endpoint=False), 4096
_SHALLOW = 1.0
"""The local mean holds this many times the weaker quadrature's power from a ψm of about 1.7 down."""
_INDEPENDENT_MISFITS, _SAFE_ERROR = 8.0, 0.1
"""A misfit of unknown kind has about so many values in a window, and a distortion has one. With the offset
free, either may move the phase by these radians."""
_LEAST_SHARE, _LEAST_SHARE_IF_SHALLOW = 0.25, 0.8
"""Of the power, which a fast rate must explain. A shallow modulation's fringes at one or two turns a period
look like a harmonic: in measured sawtooth fringes, such a false rate explains up to 0.7."""


def _cycle(bench: Bench, psi_m: float) -> CarrierTerms:
    count = min(2 * math.ceil(bench.bandwidth(psi_m)), _MOST_SAMPLES)
    return CarrierTerms.of(bench, psi_m, phasor(np.arange(count) * (TURN / count)))


@lru_cache(maxsize=16)
def quadratures(bench: Bench, psi_m: float) -> tuple[float, float]:
    """Of the still fringe, ÷ Um²: its least variance over φ, and the most power that its mean holds."""
    shift = _cycle(bench, psi_m).shift
    parts = np.stack([np.cos(shift), np.sin(shift)])
    weakest = np.linalg.eigvalsh(np.cov(parts, bias=True))[0]
    return max(float(weakest), np.finfo(float).eps), float(np.sum(parts.mean(axis=1) ** 2))


class Start(NamedTuple):
    tracks: Tracks
    at_knots: tuple[FloatArray, FloatArray, Signal]
    """The local fits' φ, Um and variance."""


@dataclass(frozen=True, eq=False)
class Starter:
    """Starts the tracks of one modulation.

    Attributes:
        misfit: What the model is expected to leave, as RMS ÷ Um. It is 0 if the offset is not known either.
        highest_rate: Radians in one `Cells.period`. Up to π there is no search for a rate.
        is_distorted: Whether the misfit is known to be more than noise.
    """

    bench: Bench
    psi_m: float
    cells: Cells
    misfit: float
    highest_rate: float
    is_faint: bool = False
    is_distorted: bool = False

    @cached_property
    def _quadratures(self) -> tuple[float, float]:
        return quadratures(self.bench, self.psi_m)

    @property
    def weakest(self) -> float:
        """The information on φ in a sample ÷ (Um/σ)², at its least, when the offset is unknown."""
        return self._quadratures[0]

    @property
    def noise_gain(self) -> float:
        """The variance of a linear fit's Um exp(iφ), times its samples ÷ σ²."""
        return 1 / self.weakest + 1 / max(1 - sum(self._quadratures), self.weakest)

    @property
    def is_shallow(self) -> bool:
        """Whether cos φ shows mostly in the local mean, where it looks like a change of the offset."""
        return self._quadratures[1] > _SHALLOW * self._quadratures[0]

    @cached_property
    def hold(self) -> float:
        """The ridge that holds the offset at its known value, as a share of the samples' own weight."""
        needed = self.misfit**2 / (1 if self.is_distorted else _INDEPENDENT_MISFITS) / _SAFE_ERROR**2
        return max(needed - self.weakest, 0.0) * self.is_shallow

    @property
    def is_frail(self) -> bool:
        """Whether a distorted, shallow fringe lets a false rate or amplitude fit as well as the true."""
        return self.is_distorted and self.hold > 0

    @cached_property
    def _biases(self) -> FloatArray:
        """By the phase that a sine's fit sees in this fringe: what to add to it, and the factor for Um."""
        cycle = _cycle(self.bench, self.psi_m)
        fringes = cycle.gain * self.bench.fringe_at(cycle.shift + _TRIAL_PHASES[:, None])[0]
        design = np.stack([cycle.gain * np.cos(cycle.shift), -cycle.gain * np.sin(cycle.shift), cycle.base])
        gram = design @ design.T + np.diag([0, 0, self.hold * len(cycle.base)])
        cosine, sine, _ = np.linalg.lstsq(gram, design @ fringes.T)[0]
        bias = wrap(np.arctan2(sine, cosine) - _TRIAL_PHASES)
        seen, grid = _TRIAL_PHASES + bias, np.append(_TRIAL_PHASES, TURN)
        return np.array(
            [np.interp(grid, seen, each, period=TURN) for each in (-bias, np.hypot(sine, cosine))]
        )

    def __call__(
        self,
        samples: Signal,
        terms: CarrierTerms,
        usual: float,
        hold: Signal | float,
        known: float | None = None,
    ) -> Start:
        """The tracks of samples from which a known offset has been taken.

        Args:
            terms: 0 at missing samples, like the samples themselves.
            usual: The variance that the model is expected to leave.
            hold: `Starter.hold`, or less at knots where that offset is in doubt.
            known: Um, if the crosstalk is to be taken out at that size.
        """
        cells, argument = self.cells, terms.shift
        if known is not None and terms.pickup is not None:
            samples, terms = samples - known * terms.pickup, replace(terms, pickup=None)
        fits = _LocalFits(cells, samples, terms, argument, hold)
        # At the fewest samples a period, the half window at an end cannot fix three unknowns.
        share = _FEWEST_SAMPLES * float(cells.window @ cells.window) * cells.spacing
        filled = fits.base_power > min(max(_LEAST_FILLED, share), _ALWAYS_FILLED)
        nearest, reference = _nearest(filled), np.zeros(filled.shape)
        candidates = filled
        least_share = 0.0 if self.is_faint else _LEAST_SHARE_IF_SHALLOW if self.is_shallow else _LEAST_SHARE
        # A narrowed band has so few knots that it can afford to search them all.
        for stride in _STRIDES[self.is_faint :] if self.highest_rate > np.pi and not self.is_frail else ():
            fitting = filled & ~(fits.residual > _GOOD_FIT * fits.power + _USUAL_MISFITS * usual)
            if not (candidates := candidates & filled & ~fitting).any():
                break
            if stride > 1:
                candidates &= and_neighbours(~and_neighbours(fitting, _LONG_RUN), _LONG_RUN)
            search = (self.highest_rate, least_share, not self.is_shallow, stride)
            rates, proven = find_rates(cells, samples, terms, argument, fits.explained, candidates, *search)
            # A long run in which nothing is proven is only noisy.
            candidates = and_neighbours(proven | fitting if stride > 1 else rates != 0, _LONG_RUN)
            if (rates := _take(rates, nearest)).any():
                reference += np.cumsum(rates, axis=1) - rates / 2
                argument = terms.shift + cells.phase_values(_phase_coefficients(reference), samples.dtype)
                fits = _LocalFits(cells, samples, terms, argument, hold)

        angle, amplitude = (_take(each, nearest).astype(np.float64) for each in (fits.angle, fits.amplitude))
        if self.bench.fringe:
            place = (angle + reference) * (1 / TURN)
            place = (place - np.floor(place)) * len(_TRIAL_PHASES)
            bias, gain = (np.interp(place, np.arange(len(each)), each) for each in self._biases)
            angle, amplitude = angle + bias, amplitude / gain
        angle[:, 1:] -= TURN * np.cumsum(np.rint(np.diff(angle) / TURN), axis=1)
        # This undoes, to second order, the smoothing by the window and by the B-spline.
        places = np.arange(len(cells.window)) - (len(cells.window) - 1) / 2
        spread = np.average(places**2, weights=cells.window) + (2 + PHASE.degree) / 12
        angle[:, 1:-1] -= spread / 2 * np.clip(np.diff(angle, 2), -_MOST_CURVATURE, _MOST_CURVATURE)
        levels = (_level_coefficients(each) for each in (_take(fits.offset, nearest), amplitude))
        variance = np.maximum(ratio(fits.residual, fits.base_power), 0) / (
            1 - 3 * (cells.window @ cells.window) * cells.spacing
        )
        reference += angle
        return Start(
            Tracks(_phase_coefficients(reference), *levels), (reference, amplitude, _take(variance, nearest))
        )


def _phase_coefficients(at_knots: FloatArray) -> FloatArray:
    """Those beyond the outer knots go on in a straight line."""
    before = PHASE.degree // 2
    after = PHASE.size(0) - 1 - before
    first, last = at_knots[:, :1], at_knots[:, -1:]
    head = first + (at_knots[:, 1:2] - first) * np.arange(-before, 0)
    return np.hstack([head, at_knots, last + (last - at_knots[:, -2:-1]) * np.arange(1, after + 1)])


def _level_coefficients(at_knots: Signal) -> FloatArray:
    """From the two knots within each cell."""
    inner = (at_knots[:, 1 :: PHASE.spans] + at_knots[:, 2 :: PHASE.spans]).astype(np.float64) / 2
    return np.hstack([inner[:, :1], inner, inner[:, -1:]])[:, : LEVEL.size(inner.shape[1])]


def _nearest(marked: BoolArray) -> IndexArray | None:
    """For each place, the index of the nearest marked one in its row; `None` if that is itself throughout."""
    if marked.all():
        return None
    count = marked.shape[1]
    places = np.arange(count)
    before = np.maximum.accumulate(np.where(marked, places, -2 * count), axis=1)
    after = np.minimum.accumulate(np.where(marked, places, 3 * count)[:, ::-1], axis=1)[:, ::-1]
    nearest: IndexArray = np.where(places - before <= after - places, before, after).clip(0, count - 1)
    return nearest


def _take(values: Signal, places: IndexArray | None) -> Signal:
    return values if places is None else np.take_along_axis(values, places, axis=1)


class _LocalFits:
    """At each knot. Powers are those left once the offset is fitted."""

    def __init__(
        self, cells: Cells, samples: Signal, terms: CarrierTerms, argument: Signal, hold: Signal | float
    ) -> None:
        cosine, sine = np.cos(argument), np.sin(argument)
        cosine *= terms.gain
        sine *= terms.gain
        self.base_power = cells.local_mean(terms.base * terms.base)
        inverse_base = ratio(1.0, self.base_power + hold)
        series = [cosine, sine, samples] + ([] if terms.pickup is None else [terms.pickup])
        along_base = [cells.local_mean(each * terms.base) for each in series]
        offsets = [each * inverse_base for each in along_base]

        def covariance(first: int, second: int) -> Signal:
            left: Signal = (
                cells.local_mean(series[first] * series[second]) - along_base[first] * offsets[second]
            )
            return left

        cc, cs, ss = covariance(0, 0), covariance(0, 1), covariance(1, 1)
        ridge = _SINGULAR * (cc + ss)
        cc, ss = cc + ridge, ss + ridge
        inverse = ratio(1.0, cc * ss - cs * cs)

        def regress(number: int) -> tuple[Signal, Signal]:
            """The coefficients of cosine and sine in one of `series`, and its covariances with them."""
            c, s = covariance(0, number), covariance(1, number)
            return np.stack([ss * c - cs * s, cc * s - cs * c]) * inverse, np.stack([c, s])

        fringe, moments = regress(2)
        self.power = whole_power = covariance(2, 2)
        self.residual, self.offset = self.power - _dot(fringe, moments), offsets[2]
        if terms.pickup is not None:
            (leak, leak_moments), mixed, alone = regress(3), covariance(2, 3), covariance(3, 3)
            own_power, own_share = alone - _dot(leak, leak_moments), mixed - _dot(fringe, leak_moments)
            amplitude = _amplitude_with_pickup(fringe, leak, ratio(own_share, own_power))
            fringe, self.offset = fringe - amplitude * leak, self.offset - amplitude * offsets[3]
            self.power = self.power - amplitude * (2 * mixed - amplitude * alone)
            self.residual = self.residual - amplitude * (2 * own_share - amplitude * own_power)
        self.offset = self.offset - fringe[0] * offsets[0] - fringe[1] * offsets[1]
        self.angle, self.amplitude = np.arctan2(-fringe[1], fringe[0]), np.sqrt(_dot(fringe, fringe))
        self.explained = 1 - ratio(self.residual, whole_power)


def _dot(first: Signal, second: Signal) -> Signal:
    product: Signal = first[0] * second[0] + first[1] * second[1]
    return product


def _amplitude_with_pickup(seen: Signal, leak: Signal, rough: Signal) -> Signal:
    """The pickup passes for a fringe of Um · leak, so Um solves |seen − Um · leak| = Um.

    A leak above 1 gives two positive roots, and the one nearer to the `rough` estimate is taken.
    """
    power, overlap = _dot(seen, seen), _dot(seen, leak)
    root = np.sqrt(np.maximum(overlap**2 + (1 - _dot(leak, leak)) * power, 0))
    smaller, larger = ratio(power, overlap + root), ratio(power, overlap - root)
    return np.where((larger > 0) & (2 * rough > smaller + larger), larger, smaller)
