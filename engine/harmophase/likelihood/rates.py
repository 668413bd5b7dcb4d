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
from harmophase.likelihood.cells import WINDOW_PERIODS, Cells, ratio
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
_SINGULAR = 1e-3
"""Rates at which sine and cosine look this much alike explain nothing that can be trusted."""
_BINS_AT_ONCE = 2**15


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
) -> FloatArray:
    """How much faster than `argument` the fringes run, in radians a knot, at every knot.

    It is 0 but at those `candidates` where another rate explains far more than the share `explained`.

    Args:
        highest: Radians in one `Cells.period`.
        least_share: Of the power, which a fast rate must explain.
        trusts_slow: Whether a slow rate is taken without proof.
    """
    bank = _RateBank(cells, samples, terms, argument, highest, least_share)
    rates, fast = np.zeros((2, *candidates.shape))
    proven, places = np.zeros(candidates.shape, dtype=np.bool_), np.array(np.nonzero(candidates))
    at_once = max(1, _BINS_AT_ONCE // bank.size)
    for first in range(0, places.shape[1], at_once):
        checkpoint()
        chosen = tuple(places[:, first : first + at_once])
        rates[chosen], fast[chosen], proven[chosen] = bank.best(chosen, explained[chosen])
    proven[:, 1:-1] &= proven[:, :-2] | proven[:, 2:]
    rates = np.where(and_neighbours(proven), fast, rates * trusts_slow)
    # The median of three drops a lone wrong rate and keeps an edge.
    before, here, after = rates[:, :-2], rates[:, 1:-1], rates[:, 2:]
    rates[:, 1:-1] = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    # The outermost windows are half empty.
    rates[:, 0], rates[:, -1] = rates[:, 1], rates[:, -2]
    found: FloatArray = rates
    return found


def and_neighbours(marked: BoolArray) -> BoolArray:
    counts = np.cumsum(np.pad(marked, ((0, 0), (_NEIGHBOURS + 1, _NEIGHBOURS))), axis=1)
    near: BoolArray = counts[:, 2 * _NEIGHBOURS + 1 :] > counts[:, : -2 * _NEIGHBOURS - 1]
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
    ) -> None:
        from scipy import fft

        self._least_share, reach = share, int(WINDOW_PERIODS * cells.period / 2)
        self.size: int = fft.next_fast_len(math.ceil(_PERIODS_TRANSFORMED * cells.period))
        self._radians_per_bin = TURN * cells.spacing / self.size
        self._slow_bins = _SLOW / cells.period / TURN * self.size
        last = min(int(highest / cells.period / TURN * self.size) + 1, self.size // 2)
        self._bins = np.arange(-last, last + 1)
        self._window = np.hanning(2 * reach + 2)[1:-1].astype(np.float32)

        def around_knots(values: Signal, dtype: type) -> Signal:
            padded: Signal = np.pad(values.astype(dtype, copy=False), ((0, 0), (reach, reach)))
            return sliding_window_view(padded, 2 * reach, axis=1)[:, :: cells.spacing]

        self._samples, self._base = around_knots(samples, np.float32), around_knots(terms.base, np.float32)
        self._back = around_knots(terms.gain * phasor(-argument), np.complex64)

    def best(
        self, knots: tuple[IndexArray, ...], still_share: Signal
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """At each of `knots`: the likeliest slow rate, the best of all, and whether that one is proven."""
        explained, power, count = self._explained(knots)
        middle = len(self._bins) // 2
        fast, peak = self._peak(explained)
        # The start's own fit knows of the pickup, which these do not.
        still = np.maximum(explained[:, middle], still_share * power)
        residual = np.maximum(power - peak, 0)
        noise = residual / np.maximum(count - _PARAMETERS, 1)
        better = (power - still > _BETTER * residual) | (peak > _BETTER * still)
        proven = better & (peak - still > _SIGNIFICANT * noise) & (peak > self._least_share * power)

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

    def _explained(self, knots: tuple[IndexArray, ...]) -> tuple[Signal, Signal, Signal]:
        """The power explained at each trial rate, the whole power, and the samples' effective number."""
        from scipy import fft

        window, samples, base, back = self._window, self._samples[knots], self._base[knots], self._back[knots]
        base_power = (base * base) @ window
        samples -= ratio((samples * base) @ window, base_power)[:, None] * base
        # Each window in its own unit, so that float32 holds the fourth powers of a faint one.
        samples *= ratio(1.0, np.abs(samples).max(axis=1))[:, None]
        weighted = back * window
        overlap = fft.fft(samples * weighted, self.size)[:, self._bins]
        mean = fft.fft(base * weighted, self.size)[:, self._bins]
        mean *= np.sqrt(ratio(1.0, base_power))[:, None]
        double = fft.fft(back * weighted, self.size)[:, 2 * self._bins % self.size] - mean * mean
        total = (_power(back) @ window)[:, None]
        norm = total - _power(mean)
        explained = ratio(
            2 * (norm * _power(overlap) - (double.conj() * overlap * overlap).real),
            norm * norm - _power(double) + _SINGULAR * total * norm,
        )
        count = ratio(base_power**2, (base * base) @ window**2)
        return explained, (samples * samples) @ window, count


def _power(values: Signal) -> Signal:
    power: Signal = values.real**2 + values.imag**2
    return power
