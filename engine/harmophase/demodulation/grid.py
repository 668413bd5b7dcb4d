"""Where the windows lie in a record.

Window k starts at the sample nearest k · step, counted from the record's sample 0. The arithmetic is exact,
so that every block of a record finds the same windows, however far in it starts.
"""

import numpy as np

from harmophase.arrays import FloatArray, IndexArray

_WORD = 2**64


class WindowGrid:
    def __init__(self, step: float, length: int) -> None:
        self.step = float(step)
        self.length = length
        self._numerator, self._denominator = self.step.as_integer_ratio()

    def start(self, window: int) -> int:
        """The record index of a window's first sample."""
        return (2 * window * self._numerator + self._denominator) // (2 * self._denominator)

    def end(self, window: int) -> int:
        """The record index just behind a window's last sample."""
        return self.start(window) + self.length

    def centre(self, window: int) -> float:
        """The record index to which a window's phase belongs."""
        return window * self._numerator / self._denominator + (self.length - 1) / 2

    def first_from(self, index: int) -> int:
        """The first window that starts at or behind `index`."""
        return max(0, -((1 - 2 * index) * self._denominator // (2 * self._numerator)))

    def within(self, start: int, stop: int) -> range:
        """The windows that lie wholly in the samples from `start` up to `stop`."""
        return range(self.first_from(start), self.first_from(stop - self.length + 1))

    def locate(self, first: int, later: IndexArray) -> tuple[IndexArray, FloatArray]:
        """For the windows `first + later`: their starts, counted from window `first`'s, and their lags."""
        if self._denominator == 1:
            return later * self._numerator, np.zeros(later.shape)
        # A step's fraction fits a 64-bit word exactly, and words wrap around as fractions do.
        fraction = self._numerator * _WORD // self._denominator % _WORD
        words = later.astype(np.uint64) * np.uint64(fraction) + np.uint64(first * fraction % _WORD)
        lags = words.view(np.int64) / _WORD
        first_lag = ((first * fraction + _WORD // 2) % _WORD - _WORD // 2) / _WORD
        return np.rint(later * self.step + first_lag - lags).astype(np.int64), lags
