"""Checks of single arguments, so that every entry point refuses the same things in the same words."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import SampleArray
from harmophase.problems import HarmophaseError

MAX_SEED = 2**64 - 1


def finite(name: str, value: Any) -> float:
    """`value` as a float, refused unless it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_finite(value):
        raise HarmophaseError(
            "invalid_parameter", f"{name} must be a finite number, not {value!r:.40}.", name
        )
    return float(value)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def positive(name: str, value: Any) -> float:
    """`value` as a float, refused unless it is finite and above zero."""
    if (number := finite(name, value)) <= 0:
        raise HarmophaseError("invalid_parameter", f"{name} must be above 0, not {number:g}.", name)
    return number


def check_between(name: str, value: float, lowest: float, highest: float) -> float:
    """`value` as a float, refused unless it lies in the closed range."""
    if not lowest <= (number := finite(name, value)) <= highest:
        raise HarmophaseError(
            "invalid_parameter", f"{name} must be from {lowest:g} to {highest:g}, not {number:g}.", name
        )
    return number


def whole(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    """`value` as an int, refused unless it is a whole number in the given range."""
    if finite(name, value) != int(value) or value < lowest or (highest is not None and value > highest):
        span = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise HarmophaseError(
            "invalid_parameter", f"{name} must be a whole number {span}, not {value}.", name
        )
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, refused unless it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        detail = f"{name} cannot be {value!r:.40}. Choose from {', '.join(choices)}."
        raise HarmophaseError("invalid_parameter", detail, name)
    return value


def sample_array(samples: ArrayLike) -> SampleArray:
    """Samples as a 1-D or channels × samples array of their own real type. `None` becomes a gap."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise HarmophaseError(
            "ragged_samples", "The channels in samples differ in length. Cut them to one length.", "samples"
        ) from None
    if np.ma.is_masked(samples):
        array = np.ma.filled(np.ma.asarray(samples, dtype=np.float64), np.nan)
    if array.dtype.kind == "O" and all(
        issubclass(kind, numbers.Real | None) for kind in set(map(type, array.flat))
    ):
        array = array.astype(np.float64)
    if array.dtype.kind == "c":
        raise HarmophaseError(
            "complex_samples", "samples are complex. Send the real photodetector signal.", "samples"
        )
    if array.dtype.kind not in "iuf":
        raise HarmophaseError(
            "invalid_samples", "samples must hold only numbers, with null for a missing one.", "samples"
        )
    if array.ndim not in (1, 2) or (array.ndim == 2 and not len(array)):
        raise HarmophaseError(
            "invalid_samples",
            f"samples has the shape {array.shape}. Send one list of samples, or one list for each channel.",
            "samples",
        )
    return array
