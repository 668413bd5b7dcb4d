"""Arrays that need not be in memory, and the blocks in which any array is encoded."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from harmophase.arrays import FloatArray, SampleArray

BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class LazyArray:
    """Floats, 1-D or channels × values, computed or read from disk a slice at a time."""

    shape: tuple[int, ...]
    read: Callable[[int, int, int], FloatArray]
    """From a row and a range in it to the values."""
    dtype = np.dtype(np.float64)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return 8 * self.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: int | slice) -> Any:
        """A row of a 2-D array, or a slice of a 1-D one."""
        if isinstance(key, slice):
            return self.read(0, *key.indices(len(self))[:2])
        if key >= len(self):
            raise IndexError(key)
        return LazyArray(self.shape[1:], lambda _, start, stop: self.read(key, start, stop))


Array = SampleArray | LazyArray


def is_array(value: object) -> TypeGuard[Array]:
    return isinstance(value, np.ndarray | LazyArray)


def evenly_spaced(first: float, step: float, count: int) -> LazyArray:
    return LazyArray((count,), lambda _, start, stop: first + step * np.arange(start, stop, dtype=np.float64))


def rows(array: Array) -> list[Array]:
    """Each channel of a 1-D or channels × values array."""
    return [array] if array.ndim == 1 else [array[row] for row in range(len(array))]


def blocks(array: Array, size: int = BLOCK) -> Iterator[SampleArray]:
    """The values in row-major order, in contiguous pieces."""
    for row in rows(array) if isinstance(array, LazyArray) else [array.reshape(-1)]:
        for start in range(0, len(row), size):
            yield np.ascontiguousarray(row[start : start + size])
