"""Times of day such as "2024-05-01T12:30:00.125" as numbers. Dates are not read: their order is ambiguous."""

import numpy as np

from harmophase.arrays import FloatArray, SampleArray

STAMP_TYPE = "S48"
_EPOCH_DIGITS = 19
_SECOND = 10**9
_DAY = 86400 * _SECOND


def nanoseconds_of_day(cells: SampleArray) -> FloatArray:
    """NaN for "nan". Raises ValueError for all else that is no stamp. "12:30.5" is minutes and seconds.

    A bare number counts nanoseconds since 1970.
    """
    cells = np.ascontiguousarray(cells)
    chars = cells.view(np.uint8).reshape(len(cells), cells.itemsize)
    colons = np.strings.find(cells, b":")
    times = np.full(len(cells), np.nan)
    since_1970 = (colons < 1) & (cells != b"nan")
    if np.any(np.strings.str_len(np.strings.strip(cells[since_1970])) != _EPOCH_DIGITS):
        raise ValueError("not a time stamp")
    times[since_1970] = cells[since_1970].astype(np.uint64) % _DAY
    for colon in np.flatnonzero(np.bincount(colons[colons > 0])):
        rows = colons == colon
        # One row of characters for each place, from the tens of the hours on.
        places = np.zeros((20, np.count_nonzero(rows)), np.uint8)
        part = chars[rows, max(colon - 2, 0) : colon + 18].T
        places[max(2 - colon, 0) :][: len(part)] = part
        times[rows] = _parsed(places, cells[rows])
    return times


def _parsed(places: SampleArray, cells: SampleArray) -> SampleArray:
    digits = places - np.uint8(ord("0"))
    is_digit = digits < 10
    if not is_digit[[1, 3, 4]].all():
        raise ValueError("not a time stamp")
    first, second, third = (
        (digits[k] * is_digit[k] * 10 + digits[k + 1]).astype(np.int64) for k in (0, 3, 6)
    )
    if (twelve_hour := np.strings.endswith(cells, b"M")).any():
        first = np.where(twelve_hour, first % 12 + 12 * np.strings.endswith(cells, b"PM"), first)
    has_seconds = places[5] == ord(":")
    in_fraction = np.where(has_seconds, places[8], places[5]) == ord(".")
    whole = (first * 60 + second) * np.where(has_seconds | ~in_fraction, 60, 1) + third * has_seconds
    total: SampleArray = whole * _SECOND
    for place in range(9):
        digit = np.where(has_seconds, digits[9 + place], digits[6 + place])
        in_fraction &= digit < 10
        if not in_fraction.any():
            break
        total += (digit * in_fraction).astype(np.int64) * 10 ** (8 - place)
    return total


def across_midnight(times: FloatArray) -> FloatArray:
    """Times of day as one rising series."""
    known = np.flatnonzero(np.isfinite(times))
    if len(nights := known[1:][np.diff(times[known]) < -_DAY / 2]):
        times = times + _DAY * np.searchsorted(nights, np.arange(len(times)), "right")
    return times
