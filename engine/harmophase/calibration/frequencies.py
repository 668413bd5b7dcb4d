"""Candidates for the carrier's frequency.

The square of u(t + lag) − u(t) has spectral lines at the even harmonics of the carrier whatever the phase
does, while the samples' own spectrum may have none. Each strong line is tried as each low even harmonic,
aliased or not; the candidates whose other harmonics are strong too come first.
"""

import numpy as np

from harmophase.arrays import FloatArray

_LAGS = 6
_LINES = 12
_TRIED_HARMONICS = (2, 4, 6)
_SCORED_HARMONICS = np.arange(2, 14, 2)


def candidate_periods(values: FloatArray, low: float, high: float, count: int) -> list[float]:
    """Up to `count` periods between `low` and `high` samples, likeliest first."""
    spectrum = _line_spectrum(values, low, high)
    size = 2 * (len(spectrum) - 1)
    lines = _strongest_lines(spectrum, size / high) / size
    frequencies = np.concatenate(
        [
            (turns + sign * lines) / harmonic
            for harmonic in _TRIED_HARMONICS
            for turns in range(harmonic // 2)
            for sign in (1, -1)
        ]
    )
    frequencies = frequencies[(frequencies >= 1 / high) & (frequencies <= 1 / low)]
    teeth = np.abs((np.outer(frequencies, _SCORED_HARMONICS) + 0.5) % 1 - 0.5) * size
    scores = np.interp(teeth, np.arange(len(spectrum)), spectrum) @ _SCORED_HARMONICS**-0.5
    chosen: list[float] = []
    for frequency in frequencies[np.argsort(-scores, kind="stable")].tolist():
        if len(chosen) < count and all(abs(frequency - other) * size > 0.5 for other in chosen):
            chosen.append(frequency)
    return [1 / frequency for frequency in chosen]


def _line_spectrum(values: FloatArray, low: float, high: float) -> FloatArray:
    lags = np.unique(np.geomspace(max(1, low / 24), max(2, (low + high) / 4), _LAGS).round().astype(int))
    length = len(values) - lags[-1]
    squares = np.square(np.stack([values[lag : lag + length] for lag in lags]) - values[:length])
    present = np.isfinite(squares)
    # The cap keeps a glitch from burying the lines.
    squares = np.minimum(np.where(present, squares, 0), 16)
    means = squares.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    size = 2 ** int(np.ceil(np.log2(2 * length)))
    spectra = np.fft.rfft((squares - means) * present * np.hanning(length), size)
    magnitude: FloatArray = np.sqrt((spectra.real**2 + spectra.imag**2).sum(axis=0))
    return magnitude


def _strongest_lines(spectrum: FloatArray, lowest: float) -> FloatArray:
    """The peaks' positions in bins, by a parabola through the logarithm."""
    level = np.log(np.pad(spectrum, 1, mode="reflect") + 1e-300)
    before, here, after = level[:-2], level[1:-1], level[2:]
    peaks = np.flatnonzero((here > before) & (here >= after))
    peaks = peaks[peaks >= lowest]
    peaks = peaks[np.argsort(-here[peaks])[:_LINES]]
    positions: FloatArray = peaks + (before - after)[peaks] / (
        2 * (before + after - 2 * here)[peaks] - 1e-300
    )
    return positions
