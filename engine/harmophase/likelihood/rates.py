"""The rate of a phase that moves too fast for one value a period.

A moving phase shifts the whole pattern of the carrier's harmonics, so a window of two or three periods shows
its rate r. With E = gain · exp(i (shift + r t)), the least-squares fit of offset, Re E and Im E explains

    2 (n |A|² − Re(D* A²)) / (n² − |D|²),       A = Σ u E*,  D = Σ E*²,  n = Σ |E|²,

each sum weighted and taken after the offset is fitted. Three Fourier transforms give these for every r.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray
from harmophase.interruption import checkpoint
from harmophase.likelihood.cells import BLOCKS, WINDOW_PERIODS, Cells, ratio
from harmophase.model.harmonics import phasor
from harmophase.model.signal import CarrierTerms
from harmophase.numerics.splines import Signal

_PERIODS_TRANSFORMED = 4
"""Puts the trial rates π/2 a period apart, a third of the peak's width."""
_BETTER = 2.0
"""A rate replaces a still phase only if it halves the residual or doubles the explained power."""
_SIGNIFICANT = 25.0
"""It must also gain this many variances of the noise, which chance does at about one trial rate in 10⁵."""
_SLOW = TURN
"""Radians a period. A slower rate does little harm if it is false, and needs no proof: only a gain that falls
with its square from that many variances, which is a Gaussian prior."""
_PARAMETERS = 4
"""Offset, amplitude, phase and rate."""
_NEIGHBOURS = 3
"""So many knots beside a proven rate take their best one unproven, as at a fast tone's turning points."""
_STRAIGHT = 2.5
"""Radians a knot. Rates that bend by more from one searched knot to the next cannot be interpolated."""
_SINGULAR = 1e-3
"""Rates at which sine and cosine look this much alike explain nothing that can be trusted."""
_BLOCK_TURN = 1.2
"""Radians by which the fastest trial may turn within a block. That loses 6 % of its amplitude."""
_BINS_AT_ONCE = 2**14


def highest_rate(samples_per_period: float, psi_m: float) -> float:
    """Radians a period at which the fringes reach half the sample rate; at least π, as for any algorithm."""
    return max(np.pi * samples_per_period - TURN * psi_m, np.pi)


def find_rates(
    cells: Cells,
    samples: Signal,
    terms: CarrierTerms,
    argument: Signal,
    explained: Signal,
    candidates: BoolArray,
    highest: float,
    least_share: float,
    trusts_slow: bool,
    stride: int,
) -> tuple[FloatArray, BoolArray]:
    """How much faster than `argument` the fringes run, in radians a knot; and where that is proven.

    It is 0 but at those `candidates` where another rate explains far more than the share `explained`.

    Args:
        highest: Radians in one `Cells.period`.
        least_share: Of the power, which a fast rate must explain.
        trusts_slow: Whether a slow rate is taken without proof.
        stride: One knot in so many is searched, and the rates between them are interpolated.
    """
    knots = np.arange(candidates.shape[1])
    candidates, explained = candidates[:, ::stride], explained[:, ::stride]
    if not candidates.any():
        return np.zeros((len(candidates), len(knots))), np.zeros(
            (len(candidates), len(knots)), dtype=np.bool_
        )
    bank = _RateBank(cells, samples, terms, argument, highest, least_share, stride)
    rates, fast = np.zeros((2, *candidates.shape))
    proven, places = np.zeros(candidates.shape, dtype=np.bool_), np.array(np.nonzero(candidates))
    at_once = max(1, _BINS_AT_ONCE // bank.size)
    for first in range(0, places.shape[1], at_once):
        checkpoint()
        chosen = tuple(places[:, first : first + at_once])
        rates[chosen], fast[chosen], proven[chosen] = bank.best(chosen, explained[chosen])
    confirmed = proven.copy()
    confirmed[:, 1:-1] &= proven[:, :-2] | proven[:, 2:]
    rates = np.where(
        and_neighbours(confirmed, _NEIGHBOURS // stride), fast, rates * (trusts_slow and stride == 1)
    )
    if stride > 1:
        bent = np.zeros_like(proven)
        bent[:, 2:-2] = np.abs(np.diff(rates[:, 1:-1], 2)) > _STRAIGHT
        rates *= ~and_neighbours(bent, 1)
    # The median of three drops a lone wrong rate and keeps an edge.
    before, here, after = rates[:, :-2], rates[:, 1:-1], rates[:, 2:]
    rates[:, 1:-1] = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    if rates.shape[1] > 2:
        # The outermost windows are half empty.
        rates[:, 0], rates[:, -1] = rates[:, 1], rates[:, -2]
    earlier, share = knots // stride, knots % stride / stride
    later = np.minimum(earlier + 1, rates.shape[1] - 1)
    return rates[:, earlier] * (1 - share) + rates[:, later] * share, proven[:, earlier]


def and_neighbours(marked: BoolArray, reach: int = _NEIGHBOURS) -> BoolArray:
    near = marked.copy()
    for distance in range(1, reach + 1):
        near[:, distance:] |= marked[:, :-distance]
        near[:, :-distance] |= marked[:, distance:]
    return near


class _RateBank:
    def __init__(
        self,
        cells: Cells,
        samples: Signal,
        terms: CarrierTerms,
        argument: Signal,
        highest: float,
        share: float,
        stride: int,
    ) -> None:
        from scipy import fft

        # Slow rates hardly turn within a block, so its sums do in place of its samples.
        is_slow = highest <= _BLOCK_TURN * BLOCKS * cells.period / cells.spacing
        block = cells.spacing // BLOCKS if is_slow and not cells.spacing % BLOCKS else 1
        period, spacing = cells.period / block, cells.spacing // block
        self._least_share, reach = share, int(WINDOW_PERIODS * period / 2)
        self.size: int = fft.next_fast_len(math.ceil(_PERIODS_TRANSFORMED * period))
        self._radians_per_bin = TURN * spacing / self.size
        self._slow_bins = _SLOW / period / TURN * self.size
        last = min(int(highest / period / TURN * self.size) + 1, self.size // 2)
        self._bins = np.arange(-last, last + 1)
        self._window = np.hanning(2 * reach + 2)[1:-1].astype(np.float32)

        def around_knots(*series: Signal) -> Signal:
            padded = np.zeros(
                (len(series), len(samples), samples.shape[1] // block + 2 * reach), series[0].dtype
            )
            for row, values in zip(padded, series, strict=True):
                sums = (
                    values.reshape(len(values), -1, block) @ np.ones(block, values.dtype)
                    if block > 1
                    else values
                )
                row[:, reach:-reach] = sums
            return sliding_window_view(padded, 2 * reach, axis=-1)[..., :: spacing * stride, :]

        values, base, gain = (
            each.astype(np.float32, copy=False) for each in (samples, terms.base, terms.gain)
        )
        back = gain * phasor(np.negative(argument, dtype=np.float32))
        self._waves = around_knots(values * back, base * back, back * back)
        self._powers = around_knots(base * base, values * base, values * values, gain * gain)

    def best(
        self, knots: tuple[IndexArray, ...], still_share: Signal
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """At each of `knots`: the likeliest slow rate, the best of all, and whether that one is proven."""
        explained, count = self._explained(knots)
        middle = len(self._bins) // 2
        fast, peak = self._peak(explained)
        # The start's own fit knows of the pickup, which these do not.
        still = np.maximum(explained[:, middle], still_share)
        residual = np.maximum(1 - peak, 0)
        noise = residual / np.maximum(count - _PARAMETERS, 1)
        better = (1 - still > _BETTER * residual) | (peak > _BETTER * still)
        proven = better & (peak - still > _SIGNIFICANT * noise) & (peak > self._least_share)

        reach = min(round(self._slow_bins), middle)
        prior = _SIGNIFICANT * (np.arange(-reach, reach + 1) / self._slow_bins) ** 2
        slow, _ = self._peak(explained[:, middle - reach : middle + reach + 1] - noise[:, None] * prior)
        return slow * (np.abs(slow) > self._radians_per_bin / 2), fast, proven

    def _peak(self, scores: Signal) -> tuple[FloatArray, Signal]:
        """Each row's maximum: its rate, from a parabola through three scores, and its height."""
        rows, best = np.arange(len(scores)), scores[:, 1:-1].argmax(axis=1) + 1
        left, peak, right = (scores[rows, best + side] for side in (-1, 0, 1))
        between = np.clip(ratio(right - left, 2 * (2 * peak - left - right)), -1, 1)
        return (best - scores.shape[1] // 2 + between) * self._radians_per_bin, peak

    def _explained(self, knots: tuple[IndexArray, ...]) -> tuple[Signal, Signal]:
        """The share of the power that each trial rate explains, and the samples' effective number."""
        from scipy import fft

        window, powers = self._window, self._powers[:, knots[0], knots[1]]
        base_power, along_base, power, total = powers @ window
        offset = ratio(along_base, base_power)
        power -= offset * along_base
        overlap, mean, double = fft.fft(self._waves[:, knots[0], knots[1]] * window, self.size)
        mean = mean[:, self._bins]
        # Each window in its own unit, so that float32 holds the fourth powers of a faint one.
        overlap = (overlap[:, self._bins] - offset[:, None] * mean) * np.sqrt(ratio(1.0, power))[:, None]
        mean *= np.sqrt(ratio(1.0, base_power))[:, None]
        double = double[:, 2 * self._bins % self.size] - mean * mean
        norm = total[:, None] - _power(mean)
        explained = ratio(
            2 * (norm * _power(overlap) - (double.conj() * overlap * overlap).real),
            norm * (norm + _SINGULAR * total[:, None]) - _power(double),
        )
        return explained, ratio(base_power**2, powers[0] @ window**2)


def _power(values: Signal) -> Signal:
    power: Signal = values.real**2 + values.imag**2
    return power
