"""Anti-aliased decimation of the phase with a symmetric low-pass, whose delay is known exactly."""

from functools import cached_property

import numpy as np

from harmophase.arrays import FloatArray, tiles
from harmophase.demodulation.kernel import StridedFilter

MAX_FACTOR = 100_000
# Flat to 1e-4 up to 0.63 of the new Nyquist frequency, and 90 dB down from that frequency on.
_OUTPUTS_SPANNED = 32
_KAISER_BETA = 9.1
_CUTOFF = 0.815
_BLOCK = 2**17


class Decimator:
    """Output j is made of the windows from j · factor on, so that its place in a record is fixed."""

    def __init__(self, factor: int) -> None:
        self.factor = factor
        self.length = 1 if factor == 1 else _OUTPUTS_SPANNED * factor + 1

    @cached_property
    def taps(self) -> FloatArray:
        """The low-pass's weights, which sum to 1."""
        if self.factor == 1:
            return np.ones(1)
        # This is `scipy.signal.firwin`, whose import takes 0.8 s: three times that of the whole engine.
        taps = np.sinc(_CUTOFF * (np.arange(self.length) - self.length // 2) / self.factor)
        taps *= np.kaiser(self.length, _KAISER_BETA)
        normalised: FloatArray = taps / taps.sum()
        return normalised

    @cached_property
    def bandwidth(self) -> float:
        """The share of white noise's power that passes."""
        return float(self.taps @ self.taps)

    @cached_property
    def _filter(self) -> StridedFilter:
        return StridedFilter(self.taps[None], self.factor)

    def usable(self, windows: range) -> tuple[range, int]:
        """The windows that whole outputs use, and the number of those outputs."""
        first = -(-windows.start // self.factor) * self.factor
        count = max(0, (windows.stop - first - self.length) // self.factor + 1)
        return range(first, first + (count - 1) * self.factor + self.length if count else first), count

    def __call__(self, values: FloatArray) -> FloatArray:
        """Decimate each row of values on `usable` windows. An output that holds a NaN is NaN."""
        if self.factor == 1 or not values.size:
            return values
        count = (values.shape[1] - self.length) // self.factor + 1
        result = np.empty((len(values), count))
        size = max(_BLOCK // self.factor, 4 * _OUTPUTS_SPANNED)
        for rows, part in tiles(len(values), count, size, _OUTPUTS_SPANNED):
            used = slice(part.start * self.factor, (part.stop - 1) * self.factor + self.length)
            result[rows, part] = self._block(values[rows, used])
        return result

    def _block(self, values: FloatArray) -> FloatArray:
        missing = ~np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            result: FloatArray = self._filter(np.where(missing, 0.0, values))[0]
        if missing.any():
            before = np.pad(np.cumsum(missing, axis=1), ((0, 0), (1, 0)))
            result[before[:, self.length :: self.factor] > before[:, : -self.length : self.factor]] = np.nan
        return result
