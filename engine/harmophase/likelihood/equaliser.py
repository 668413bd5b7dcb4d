"""Undo the detector's response, after which each sample depends on the phase at its own instant alone."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray
from harmophase.model import DetectorResponse
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation
from harmophase.numerics.splines import Signal

_USUAL_GAIN, _HIGHEST_GAIN = 20.0, 300.0
"""The inverse is capped at the first, or at what the signal's own band needs, up to the second."""
_CAP_ORDER = 8
"""The cap sets in like a Butterworth filter of this order: late, and with a short impulse response."""
_LEAST_REACH, _MOST_PERIODS = 16, 2
"""Taps on each side: half a period's worth, and for a small N this many, within this many periods."""
_MATRIX_REACH = 48
"""Longer filters are faster by Fourier transforms."""
_LEAST_SQUARES_REACH = 512
"""Longer filters are cut from the impulse response, which has died away by then."""
_OUTSIDE_WEIGHT = 1e-3
"""The design's weight above the band of a still phase, where only a fast one has any power."""
_NYQUIST_WEIGHT, _NYQUIST_ZONE = 1e-7, 0.85
"""Its weight from this share of half the sample rate on, where no real filter has the right phase."""
_GRID_PER_TAP = 8
_OFFSET_BAND = 0.2
"""What the local offset follows, as a share of the carrier's frequency."""
_MOST_LINES = 4096
_WHITENED_RUN = 32
"""Samples whose noise is made white again by one matrix."""


class Equaliser:
    """A short filter that inverts the low-pass, and a running sum that inverts the AC coupling.

    1 ÷ H = (1 ÷ low-pass) · (1 + ωc ∫). The sum's unknown constant, and the ramp that a wrong dark offset
    gives it, fall into the offset that is fitted locally.
    """

    def __init__(self, modulation: Modulation) -> None:
        self._modulation = modulation
        period, bench = modulation.samples_per_period, modulation.bench
        response = bench.response
        self._corner = TURN * response.ac_coupling / period
        self._band = bench.bandwidth(modulation.psi_m, least=math.inf)
        self._taps = np.ones(1) if response.is_flat else _design(response, period, self._band)
        self._colours_noise = any(response.low_pass)
        self.reach = len(self._taps) // 2
        """The samples lost at each end."""

    def __call__(self, values: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The equalised values, and the running sum's part of them."""
        if self.reach > _MATRIX_REACH:
            from scipy.signal import oaconvolve

            values = oaconvolve(values, self._taps, "valid")
        elif self.reach:
            # In a third of the time: each run of outputs is a product of two runs of samples.
            run, count = 2 * self.reach, len(values) - 2 * self.reach
            runs = np.concatenate([values, np.zeros(-len(values) % run)]).reshape(-1, run)
            values = (runs[:-1] @ self._matrix[:run] + runs[1:] @ self._matrix[run:]).reshape(-1)[:count]
        if not self._corner:
            return values, None
        restored = np.cumsum(values * self._corner)
        return values + restored, restored

    @cached_property
    def _matrix(self) -> FloatArray:
        """Samples × outputs."""
        from scipy.linalg import convolution_matrix

        matrix: FloatArray = convolution_matrix(self._taps, 4 * self.reach, "valid").T
        return matrix

    def overall_gain(self, harmonics: FloatArray) -> NDArray[np.complex128]:
        """Of the detector, the sampling and the equaliser in turn, at harmonics of the carrier. Ideally 1."""
        period = self._modulation.samples_per_period
        delay = phasor(-TURN * harmonics / period)
        gain = polyval(delay, self._taps) / delay**self.reach * self._modulation.bench.response.at(harmonics)
        # What is aliased to near zero frequency is summed into the offset, and removed with it.
        summed = np.abs(np.angle(delay)) * period > TURN * _OFFSET_BAND
        gain[summed] *= 1 + self._corner / (1 - delay[summed])
        return np.where(harmonics == 0, 1.0, gain)

    def whitened(self, residual: Signal, spacing: int) -> Signal:
        """With the noise as it was before the filter, which amplifies and colours it."""
        if not self._colours_noise:
            return residual
        run = max(size for size in range(1, _WHITENED_RUN + 1) if not 3 * spacing % size)
        white: Signal = residual.reshape(-1, run) @ self._whitening[:run, :run].T.astype(residual.dtype)
        return white.reshape(residual.shape)

    @cached_property
    def _whitening(self) -> FloatArray:
        """The inverse Cholesky factor of the filtered noise's covariance. Its corners serve shorter runs."""
        lags = np.arange(_WHITENED_RUN)
        covariance = np.correlate(np.pad(self._taps, (0, _WHITENED_RUN - 1)), self._taps)
        return np.linalg.inv(np.linalg.cholesky(covariance[np.abs(lags[:, None] - lags)]))

    def noise_gain(self, rate: FloatArray) -> FloatArray | float:
        """For the phase's variance: the filter's power gain where a phase of this rate has its fringes."""
        return np.interp(np.abs(rate), *self._noise_gains) if self._colours_noise else 1.0

    @cached_property
    def _noise_gains(self) -> tuple[FloatArray, FloatArray]:
        modulation = self._modulation
        period, count = modulation.samples_per_period, min(2 * math.ceil(self._band), _MOST_LINES)
        shift = modulation.psi_m * modulation.bench.shift(np.arange(count) * (TURN / count))
        lines = np.abs(np.fft.fft(np.exp(1j * shift), norm="forward")) ** 2
        rates = np.pi * period * np.linspace(0, 1, 33) ** 2
        cycles = (np.fft.fftfreq(count, 1 / count) + rates[:, None] / TURN) / period
        power = np.abs(np.fft.fft(self._taps, _GRID_PER_TAP * len(self._taps))) ** 2
        return rates, power[np.rint(cycles * len(power)).astype(np.intp) % len(power)] @ lines


@lru_cache(maxsize=32)
def _design(response: DetectorResponse, samples_per_period: float, band: float) -> FloatArray:
    """Taps for 1 ÷ H, less what the running sum will do, by weighted least squares over frequency."""
    from scipy.linalg import solve_toeplitz

    delay = abs(response.low_pass[0]) / TURN if response.low_pass else 0.0
    periods = min(max(0.5 + delay, _LEAST_REACH / samples_per_period), _MOST_PERIODS)
    reach = math.ceil(periods * samples_per_period)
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
