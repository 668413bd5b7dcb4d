"""A first phase, good to a few tenths of a radian, from linear fits in a narrow window around each knot.

    u ≈ U0 · base + X · gain · cos(reference + shift) − Y · gain · sin(reference + shift) + Um · pickup

gives φ = reference + atan2(Y, X). The reference is constant where that fits, and elsewhere it is the integral
of the phase's rate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray
from harmophase.likelihood.fringe_shape import FringeCorrection
from harmophase.likelihood.knots import LEVEL_PERIODS, Knots, Matrix, ratio, smooth
from harmophase.likelihood.levels import QuadratureStrength
from harmophase.likelihood.rates import RateSearch, and_neighbours, find_rates, highest_rate
from harmophase.likelihood.spline import OVERHANG, SUPPORT, PhaseSpline, extend, phase_spline
from harmophase.likelihood.tile import Tile, local_offset, subtract_offset

_GOOD_FIT = 0.1
"""A still phase that leaves less than this share of the power unexplained needs no search for a rate."""
_LEAST_FILLED = 0.4
"""In a gap, a window with a smaller share of its samples takes angle and rate from the nearest full one."""
_SEARCHES = 2
"""The second looks about the first one's reference, from which a steep acceleration has been taken out."""
_MOST_CURVATURE = 0.3
"""Radians a knot squared. More than this is noise or damage, which is not to be sharpened."""
_SLOW_ADVANCE = 1.0
"""Radians a knot, up to which the phase passes for still in a narrow window."""
_SINGULAR = 1e-6
"""A ridge, as a share of the fringe's variance, for windows that cannot tell sine from cosine."""


@dataclass(frozen=True, eq=False)
class _LocalFits:
    angle: FloatArray
    explained: NDArray[Any]
    """The share of the local power that the fit explains."""
    poor: BoolArray


def starting_coefficients(
    tile: Tile, spline: PhaseSpline, search: RateSearch, correction: FringeCorrection | None = None
) -> FloatArray:
    argument, fits = tile.shift, _fit(tile, tile.shift)
    filled = smooth(tile.knots.narrow, tile.present) > _LEAST_FILLED
    nearest = _nearest(filled)
    reference, candidates = np.zeros(len(filled) + 2 * OVERHANG), fits.poor & filled
    for _ in range(_SEARCHES):
        rates = find_rates(tile, argument, fits.explained, np.flatnonzero(candidates), search)[nearest]
        if not rates.any():
            break
        reference += np.cumsum(extend(rates)) - extend(rates) / 2
        argument = tile.shift + spline.values_less_turns(reference)
        fits = _fit(tile, argument)
        candidates = fits.poor & filled & and_neighbours(rates != 0)
    angle = fits.angle[nearest]
    if correction is not None:
        at_knots = reference[OVERHANG:-OVERHANG]
        slow = filled & ~and_neighbours(np.abs(np.gradient(at_knots)) > _SLOW_ADVANCE)
        angle += correction(tile, angle + at_knots, slow)
    angle[1:] -= TURN * np.cumsum(np.rint(np.diff(angle) / TURN))
    reference += extend(_sharpened(angle, tile.knots))
    return reference


def _nearest(marked: BoolArray) -> IndexArray | slice:
    """For each place, the index of the nearest marked one."""
    if marked.all() or not marked.any():
        return slice(None)
    known = np.flatnonzero(marked)
    return known[np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(len(marked)))]


def _sharpened(angle: FloatArray, knots: Knots) -> FloatArray:
    """Undo, to second order, the smoothing by the window and by the B-spline."""
    places = np.arange(len(knots.narrow)) - (len(knots.narrow) - 1) / 2
    variance = np.average(places**2, weights=knots.narrow) + (1 + SUPPORT) / 12
    angle[1:-1] -= variance / 2 * np.clip(np.diff(angle, 2), -_MOST_CURVATURE, _MOST_CURVATURE)
    return angle


def _fit(tile: Tile, argument: Matrix) -> _LocalFits:
    knots, base, samples = tile.knots, tile.base, tile.samples
    cosine, sine = np.cos(argument), np.sin(argument)
    cosine *= tile.gain
    sine *= tile.gain
    base_power = smooth(knots.narrow, tile.present) if base is None else knots.mean(knots.narrow, base, base)
    inverse_base = ratio(1.0 if tile.held is None else 1 - tile.held**2, base_power)
    series = [cosine, sine, samples] + ([] if tile.pickup is None else [tile.pickup])
    along_base = [knots.mean(knots.narrow, each, base) for each in series]
    offsets = [each * inverse_base for each in along_base]

    def covariance(first: int, second: int) -> NDArray[Any]:
        """Of two of `series`, once the offset is fitted."""
        product = knots.mean(knots.narrow, series[first], series[second])
        left: NDArray[Any] = product - along_base[first] * offsets[second]
        return left

    cc, cs, ss = covariance(0, 0), covariance(0, 1), covariance(1, 1)
    ridge = _SINGULAR * (cc + ss)
    cc, ss = cc + ridge, ss + ridge
    inverse = ratio(1.0, cc * ss - cs * cs)

    def regress(number: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """The coefficients of cosine and sine in one of `series`, and its covariances with them."""
        c, s = covariance(0, number), covariance(1, number)
        return np.stack([ss * c - cs * s, cc * s - cs * c]) * inverse, np.stack([c, s])

    fringe, moments = regress(2)
    whole_power = power = covariance(2, 2)
    residual = power - _dot(fringe, moments)
    if tile.pickup is not None:
        leak, leak_moments = regress(3)
        own_power = covariance(3, 3) - _dot(leak, leak_moments)
        own_share = covariance(2, 3) - _dot(fringe, leak_moments)
        amplitude = _amplitude_with_pickup(fringe, leak, ratio(own_share, own_power))
        fringe = fringe - amplitude * leak
        power = power - amplitude * (2 * covariance(2, 3) - amplitude * covariance(3, 3))
        residual = residual - amplitude * (2 * own_share - amplitude * own_power)
    angle = np.arctan2(-fringe[1], fringe[0]).astype(np.float64)
    return _LocalFits(angle, 1 - ratio(residual, whole_power), residual > _GOOD_FIT * power)


def _dot(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    product: NDArray[Any] = first[0] * second[0] + first[1] * second[1]
    return product


def _amplitude_with_pickup(seen: NDArray[Any], leak: NDArray[Any], rough: NDArray[Any]) -> NDArray[Any]:
    """The pickup passes for a fringe of Um · leak, so Um solves |seen − Um · leak| = Um.

    A leak above 1 gives two positive roots, and the one nearer to the `rough` estimate is taken.
    """
    power, overlap = _dot(seen, seen), _dot(seen, leak)
    root = np.sqrt(np.maximum(overlap**2 + (1 - _dot(leak, leak)) * power, 0))
    smaller, larger = ratio(power, overlap + root), ratio(power, overlap - root)
    return np.where((larger > 0) & (2 * rough > smaller + larger), larger, smaller)


def stretch_phases(samples: FloatArray, shift: FloatArray, samples_per_period: float) -> FloatArray:
    """A first phase at every sample of short stretches, however fast it moves. A fit can start from it.

    Args:
        samples: Stretches × samples, each at least three periods long. NaN marks a gap.
        shift: The modulation s(x) in radians, in a shape that broadcasts to the samples'.
        samples_per_period: N.

    Returns:
        Stretches × samples, unwrapped along each stretch. The outer period at each end is less exact.
    """
    knots = Knots(samples_per_period, np.float64)
    count, length = samples.shape
    # Side by side, with gaps between them that no window bridges, the stretches are one tile.
    width = (int((length + LEVEL_PERIODS * samples_per_period) / knots.spacing) + 1) * knots.spacing

    def joined(values: FloatArray) -> Matrix:
        padded = np.zeros((count, width))
        padded[:, :length] = values
        return knots.fold(padded)

    known = np.isfinite(samples)
    values, present = joined(np.where(known, samples, 0.0)), joined(known)
    subtract_offset(knots, values, present, local_offset(knots, values, present))
    values /= np.abs(values).max() or 1.0
    highest = highest_rate(samples_per_period, float(np.ptp(shift, axis=-1).max()) / 2)
    shallow = QuadratureStrength.of(np.atleast_2d(shift)[0]).is_shallow
    tile = Tile(knots, values, joined(shift), present, present, None, present.sum(axis=0), None, shallow)
    spline = phase_spline(knots)
    phases = spline.values(starting_coefficients(tile, spline, RateSearch(highest))).T.reshape(count, width)[
        :, :length
    ]
    centred: FloatArray = phases - TURN * np.rint(phases[:, [length // 2]] / TURN)
    return centred
