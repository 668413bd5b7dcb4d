"""The detector and the digitiser's input, which filter the signal before it is sampled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from harmophase.checks import check_between
from harmophase.problems import HarmophaseError

MAX_POLES = 8
_MAX_COEFFICIENT = 1e6
MAX_AC_COUPLING = 10.0
"""In carrier frequencies. A higher corner leaves nothing of the signal."""
_NO_CORNER = 1e-30
"""A corner this low changes no sample of any record, and would overflow a quotient."""
_LEAST_DENOMINATOR = 1e-6
"""Bounds the gain of an undamped resonance."""


@dataclass(frozen=True)
class DetectorResponse:
    """H = exp(a1 s) / (1 + a1 s + a2 s² + …) · s / (s + ac_coupling), with s = i f ÷ the carrier's frequency.

    No fit can tell a delay from a change of θ and of the time axis, so the exponential takes out the delay
    that the low-pass has at low frequencies.

    Attributes:
        low_pass: a1, a2, …: one coefficient for each pole. One pole at 4 times the carrier is `(0.25,)`.
        ac_coupling: The high-pass corner ÷ the carrier's frequency; 0 for DC coupling.
    """

    low_pass: Sequence[float] = ()
    ac_coupling: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.low_pass, list | tuple | np.ndarray) or len(self.low_pass) > MAX_POLES:
            detail = f"The response's low_pass must be a list of at most {MAX_POLES} coefficients."
            raise HarmophaseError("invalid_parameter", detail, "bench")
        checked = (
            check_between("bench", each, -_MAX_COEFFICIENT, _MAX_COEFFICIENT) for each in self.low_pass
        )
        object.__setattr__(self, "low_pass", tuple(checked))
        corner = check_between("bench", self.ac_coupling, 0, MAX_AC_COUPLING)
        object.__setattr__(self, "ac_coupling", corner if corner > _NO_CORNER else 0.0)

    @property
    def is_flat(self) -> bool:
        """Whether the detector passes the signal unchanged."""
        return not (any(self.low_pass) or self.ac_coupling)

    @property
    def corner(self) -> float | None:
        """Where the low-pass first falls by 3 dB, in carrier frequencies; `None` if it never does."""
        denominator = np.array([1, *self.low_pass]) * 1j ** np.arange(len(self.low_pass) + 1)
        excess = polynomial.polysub(polynomial.polymul(denominator, denominator.conj()).real, [2])
        roots = polynomial.polyroots(excess)
        crossings = roots.real[(np.abs(roots.imag) <= 1e-9 * np.abs(roots)) & (roots.real > 0)]
        return float(crossings.min()) if len(crossings) else None

    def at(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """H at frequencies in multiples of the carrier's, of either sign."""
        s = 1j * np.asarray(frequency, dtype=np.float64)
        gain: NDArray[np.complex128] = np.exp(s * self._delay) / self._denominator(s)
        return gain * s / (s + self.ac_coupling) if self.ac_coupling else gain

    def by_low_pass(self, order: int, frequency: ArrayLike) -> NDArray[np.complex128]:
        """∂ ln H / ∂ a_order."""
        s = 1j * np.asarray(frequency, dtype=np.float64)
        slope: NDArray[np.complex128] = s * (order == 1) - s**order / self._denominator(s)
        return slope

    def by_ac_coupling(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """∂ ln H / ∂ ac_coupling; 0 at zero frequency, where H does not change with it."""
        s = 1j * np.asarray(frequency, dtype=np.float64)
        slope: NDArray[np.complex128] = -(s != 0).astype(float) / np.where(s != 0, s + self.ac_coupling, 1)
        return slope

    def apply(self, values: NDArray[Any], samples_per_period: float) -> NDArray[Any]:
        """Filter along the last axis, as one cycle of a periodic signal that is sampled without aliasing."""
        if self.is_flat:
            return values
        count = values.shape[-1]
        gain = self.at(np.fft.rfftfreq(count) * samples_per_period)
        return np.fft.irfft(np.fft.rfft(values) * gain, count)

    @property
    def settling_periods(self) -> float:
        """The time constant of the low-pass's slowest pole plus its delay, in periods of the carrier."""
        poles = polynomial.polyroots(polynomial.polytrim([1, *self.low_pass]))
        slowest = 1 / max(np.abs(poles.real).min(), _LEAST_DENOMINATOR) if len(poles) else 0.0
        return float(slowest + abs(self._delay)) / math.tau

    @property
    def _delay(self) -> float:
        return self.low_pass[0] if self.low_pass else 0.0

    def _denominator(self, s: NDArray[Any]) -> NDArray[Any]:
        value = polynomial.polyval(s, [1, *self.low_pass])
        return np.where(np.abs(value) < _LEAST_DENOMINATOR, _LEAST_DENOMINATOR, value)


FLAT_RESPONSE = DetectorResponse()
