"""Notice samples that were read as the wrong type: with the wrong sign, or with their bytes swapped.

Each other reading of the same bits is tried. The right one is far easier to predict from sample to sample,
as a modulated signal is at any number of samples a period.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, SampleArray

_Codes = NDArray[np.int64]

_EXCERPT, _FEWEST_EXCERPTS, _MOST_EXCERPTS = 256, 2, 16
_TAPER = np.hanning(_EXCERPT)
_GAIN, _SHARE_GAIN = 2.5, 1.3
"""How much smaller another reading's error of prediction must be: in codes, and as a share of the swing.

Either alone can be deceived. A square wave from rail to rail shrinks when it is wrapped, and a still signal
becomes a clean square wave.
"""
_FEWEST_LEVELS, _LEAST_SHARE = 16, 0.08
"""On each side of a wrap. Markers of missing samples, logic levels and spikes have less."""
_NOISE_LIKE = 0.5
"""The share of the swing that cannot be predicted where the noisiest byte has become the highest."""
_MOST_KURTOSIS = 3.0
"""That of Gaussian noise. Fringes and swapped bytes have less, and spikes more."""
_MOST_LOPSIDED = 10.0
"""The ratio of the swings on the two sides of a wrap."""
_LEAP = 20.0
"""A signal crosses a wrap in steps below this many times its others."""
_ORDINARY = (1e-15, 1e15)
"""Sizes that measured floats have. Random exponents lie outside more often than not."""
_FEW_ORDINARY, _ALL_ORDINARY = 0.75, 0.99


def excerpts(samples: Any) -> SampleArray:
    """A few short stretches from all over one channel, as rows. Only `len()` and slices are used."""
    count = min(max(len(samples) // _EXCERPT, 1), _MOST_EXCERPTS)
    starts = np.linspace(0, max(len(samples) - _EXCERPT, 0), count).astype(np.int64)
    rows = [np.asarray(samples[start : start + _EXCERPT]) for start in starts.tolist()]
    return np.array(rows, rows[0].dtype)


def miscoding(samples: Any) -> str | None:
    """A sentence that names what is wrong with one channel's type and what mends it, or None if nothing is.

    >>> index = np.arange(4000)
    >>> counts = 33_000 + 9000 * np.cos(index / 300 + 2.2 * np.sin(2 * np.pi * index / 20))
    >>> miscoding(counts.astype(np.uint16)) is None
    True
    >>> miscoding(counts.astype(np.uint16).view(np.int16)).split(": ")[1]
    'set dtype to uint16.'
    """
    rows = excerpts(samples)
    if len(rows) < _FEWEST_EXCERPTS or rows.dtype.kind not in "iuf":
        return None
    is_big_endian = rows.dtype.str[0] == ">"
    with np.errstate(all="ignore"):
        if not np.all((np.abs(values := rows.astype(np.float64)) < 2**32) & (values == np.rint(values))):
            return _swapped_floats(rows, is_big_endian) if rows.dtype.kind == "f" else None
    codes = rows.astype(np.int64)
    if not 8 <= _bits(codes) <= 32 or codes.min() == codes.max():
        return None
    error, share = _unpredictable(codes)
    readings = [_unwrapped(codes, is_big_endian, "The samples")]
    if _bits(codes) > 8 and share >= _NOISE_LIKE and _kurtosis(codes) < _MOST_KURTOSIS:
        readings += _swapped(codes, not is_big_endian)
    verdict = None
    for reading in readings:
        other_error, other_share = _unpredictable(reading.codes)
        if other_error < error / _GAIN and other_share < share / _SHARE_GAIN and _is_one_signal(reading):
            error, verdict = other_error, reading.sentence  # A later reading has to gain as much again.
    return verdict


class _Reading(NamedTuple):
    codes: _Codes
    sentence: str
    moved: BoolArray | None = None
    """The samples that had wrapped."""


def _bits(codes: _Codes) -> int:
    """The width of the narrowest integer that holds the codes."""
    low, high = int(codes.min()), int(codes.max())
    return high.bit_length() if low >= 0 else max(high, -low - 1).bit_length() + 1


def _unwrapped(codes: _Codes, is_big_endian: bool, subject: str) -> _Reading:
    """The codes with their highest bit in its other meaning."""
    bits = _bits(codes)
    word, half = next(size for size in (8, 16, 32) if bits <= size), 2**bits // 2
    if codes.min() < 0:
        moved, shift = codes < 0, 2**bits
        cause = f"unsigned {bits}-bit integers do when they are read as signed"
        remedies = [f"set dtype to {_name('u', word, is_big_endian)}"]
    else:
        moved, shift = codes >= half, -(2**bits)
        fault = "they are read as unsigned" if bits == word else "their sign is not extended"
        cause = f"signed {bits}-bit integers do when {fault}"
        remedies = [f"set dtype to {_name('i', bits, is_big_endian)}"] if bits == word or word == 16 else []
        remedies += [f"subtract {2**bits} from each sample of {half} or more"] if bits < word else []
    sentence = f"{subject} wrap around as {cause}: {', or '.join(remedies)}."
    return _Reading(codes + moved * shift, sentence, moved)


def _swapped(codes: _Codes, is_big_endian: bool) -> Iterator[_Reading]:
    """The codes in the other byte order, which `is_big_endian` or not. The narrower swing comes first."""
    size = 2 if _bits(codes) <= 16 else 4
    words, start = codes.astype(f"u{size}").byteswap(), _swap_named(is_big_endian)
    kinds = {kind: words.view(f"{kind}{size}").astype(np.int64) for kind in "iu"}
    for kind in sorted(kinds, key=lambda kind: float(kinds[kind].std())):
        yield _Reading(kinds[kind], f"{start}: set dtype to {_name(kind, 8 * size, is_big_endian)}.")
    if 8 < _bits(kinds["u"]) < 8 * size:
        yield _unwrapped(kinds["u"], is_big_endian, f"{start}, and they")


def _swap_named(is_big_endian: bool) -> str:
    return f"The samples' bytes seem to be swapped ({'big' if is_big_endian else 'little'}-endian byte order)"


def _is_one_signal(reading: _Reading) -> bool:
    """Whether the moved codes continue the others, as spikes, a switched light and logic levels do not."""
    codes, _, moved = reading
    if moved is None:
        return True
    sides = codes[moved], codes[~moved]
    if min(map(len, sides)) < _LEAST_SHARE * codes.size or _kurtosis(codes) > _MOST_KURTOSIS:
        return False
    narrower, wider = sorted(float(side.std()) for side in sides)
    if min(len(np.unique(side)) for side in sides) < _FEWEST_LEVELS or wider > _MOST_LOPSIDED * narrower:
        return False
    steps, crosses = np.abs(np.diff(codes)), np.diff(moved)
    return bool(0 < crosses.mean() < 1 and steps[crosses].mean() < _LEAP * steps[~crosses].mean())


def _name(kind: str, bits: int, is_big_endian: bool) -> str:
    order = ">" if is_big_endian else ""
    if order and bits in (16, 32, 64):
        return f"{order}{kind}{bits // 8}"
    return order + {"i": "int", "u": "uint", "f": "float"}[kind] + str(bits)


def _unpredictable(codes: _Codes) -> tuple[float, float]:
    """The error of the best linear prediction, in steps between codes and as a share of the RMS swing.

    By Kolmogorov's formula, its square is the geometric mean of the spectrum.
    """
    step = max(int(np.gcd.reduce(codes - codes[0, 0], axis=None)), 1)
    values = (codes - codes.mean()) / step
    spectrum = np.mean(np.abs(np.fft.rfft(values * _TAPER)) ** 2, axis=0) / np.sum(_TAPER**2)
    rounding = 1 / 12
    error = np.sqrt(np.exp(np.log(spectrum + rounding).mean()))
    return float(error), float(error / np.sqrt(np.mean(values**2) + rounding))


def _kurtosis(codes: _Codes) -> float:
    squares = np.square(codes - codes.mean())
    return float(np.mean(squares**2) / np.mean(squares) ** 2)


def _swapped_floats(rows: SampleArray, is_big_endian: bool) -> str | None:
    def ordinary_share(values: SampleArray) -> float:
        sizes = np.abs(values[values != 0].astype(np.float64))
        return float(np.mean((sizes > _ORDINARY[0]) & (sizes < _ORDINARY[1])))

    finite = rows[np.isfinite(rows)]
    if len(np.unique(finite)) < _FEWEST_LEVELS or ordinary_share(finite) > _FEW_ORDINARY:
        return None
    if ordinary_share(rows.byteswap()) < _ALL_ORDINARY:
        return None
    return (
        f"{_swap_named(not is_big_endian)}: set dtype to {_name('f', 8 * rows.itemsize, not is_big_endian)}."
    )
