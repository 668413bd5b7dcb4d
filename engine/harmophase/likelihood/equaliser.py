"""Undo the detector's response, after which each sample depends on the phase at its own instant alone."""

import math
from functools import lru_cache

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.model import DetectorResponse

_USUAL_GAIN, _HIGHEST_GAIN = 20.0, 300.0
"""The inverse is capped at the first, or at what the signal's own band needs, up to the second."""
_CAP_ORDER = 8
"""The cap sets in like a Butterworth filter of this order: late, and with a short impulse response."""
_LEAST_REACH, _MOST_PERIODS = 16, 2
"""Taps on each side: a period's worth, and for a small N this many, within this many periods."""
_LEAST_SQUARES_REACH = 512
"""Longer filters are cut from the impulse response, which has died away by then."""
_OUTSIDE_WEIGHT, _NYQUIST_WEIGHT, _NYQUIST_ZONE = 1e-3, 1e-7, 0.85
"""The design's weights above a still phase's band, and in the zone where no real filter has the right phase."""
_GRID_PER_TAP = 8


class Equaliser:
    """A short filter that inverts the low-pass, and a running sum that inverts the AC coupling.

    1 ÷ H = (1 ÷ low-pass) · (1 + ωc ∫). The sum's unknown constant, and the ramp that a wrong dark offset gives
    it, fall into the offset that is fitted locally.
    """

    def __init__(self, response: DetectorResponse, samples_per_period: float, band: float) -> None:
        """`band` is the carrier's highest harmonic that the signal of a still phase holds."""
        self._corner = TURN * response.ac_coupling / samples_per_period
        self._taps = None if response.is_flat else _design(response, samples_per_period, band)
        self.reach = 0 if self._taps is None else len(self._taps) // 2
        """The samples lost at each end."""
        self._samples_per_period = samples_per_period

    def __call__(self, values: FloatArray) -> FloatArray:
        if self._taps is None:
            return values
        equalised = _filter(values, self._taps)
        if self._corner:
            equalised += self._corner * np.cumsum(equalised)
        return equalised

    def power_gain(self, harmonics: FloatArray | None = None) -> FloatArray:
        """For noise at multiples of the carrier's frequency, or without them for white noise."""
        if self._taps is None:
            return np.ones(1 if harmonics is None else len(harmonics))
        if harmonics is None:
            return np.array([self._taps @ self._taps])
        spectrum = np.abs(np.fft.rfft(self._taps, _GRID_PER_TAP * len(self._taps))) ** 2
        cycles = harmonics / self._samples_per_period
        return np.interp(np.abs(cycles - np.rint(cycles)), np.linspace(0, 0.5, len(spectrum)), spectrum)


@lru_cache(maxsize=32)
def _design(response: DetectorResponse, samples_per_period: float, band: float) -> FloatArray:
    """Taps for 1 ÷ H, less what the running sum will do, by weighted least squares over frequency."""
    from scipy.linalg import solve_toeplitz

    reach = math.ceil(max(samples_per_period, min(_LEAST_REACH, _MOST_PERIODS * samples_per_period)))
    size = 2 * _GRID_PER_TAP * reach
    cycles = np.fft.rfftfreq(size)
    harmonics = cycles * samples_per_period
    inverse = 1 / DetectorResponse(response.low_pass).at(harmonics)
    cap = min(max(_USUAL_GAIN, 2 * np.abs(inverse[harmonics <= band]).max()), _HIGHEST_GAIN)
    target = inverse / np.hypot(1, np.minimum(np.abs(inverse) / cap, 1e30) ** _CAP_ORDER) ** (1 / _CAP_ORDER)
    if response.ac_coupling:
        corner, angle = TURN * response.ac_coupling / samples_per_period, TURN * cycles[1:]
        target[1:] *= (1 + corner / (1j * angle)) / (1 + corner / (1 - np.exp(-1j * angle)))
    lags = np.arange(-reach, reach + 1)
    if reach > _LEAST_SQUARES_REACH:
        # Far above the signal's band; a smooth fall to 0 there keeps the impulse response short.
        fall = np.clip((2 * cycles - _NYQUIST_ZONE) / (1 - _NYQUIST_ZONE), 0, 1)
        return np.fft.irfft(target * np.cos(np.pi / 2 * fall) ** 2, size)[lags]
    weight = np.where(harmonics <= band, 1.0, _OUTSIDE_WEIGHT)
    weight[2 * cycles > _NYQUIST_ZONE] = _NYQUIST_WEIGHT
    correlation = np.fft.irfft(weight, size)[: len(lags)]
    taps: FloatArray = solve_toeplitz(correlation, np.fft.irfft(weight * target, size)[lags])
    return taps


def _filter(values: FloatArray, taps: FloatArray) -> FloatArray:
    """The valid part of a convolution, by overlap-save on short transforms."""
    from scipy import fft

    size = 1 << (8 * len(taps)).bit_length()
    hop, count = size - len(taps) + 1, len(values) - len(taps) + 1
    padded = np.zeros(-(-count // hop) * hop + len(taps) - 1)
    padded[: len(values)] = values
    spectra = fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size)[::hop])
    spectra *= fft.rfft(taps, size)
    filtered: FloatArray = fft.irfft(spectra, size)[:, len(taps) - 1 :].reshape(-1)[:count]
    return filtered
