"""Array types and small array helpers that the whole engine shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IndexArray = NDArray[np.int64]
SampleArray = NDArray[Any]
"""Samples in the integer or float type in which they arrived."""

TURN = 2 * np.pi
TINY = 1e-300
"""Keeps a quotient finite."""


def wrap(angle: ArrayLike) -> FloatArray:
    """Bring angles into (−π, π] by whole turns."""
    angle = np.asarray(angle, dtype=np.float64)
    wrapped: FloatArray = angle - TURN * np.ceil(angle / TURN - 0.5)
    return wrapped
