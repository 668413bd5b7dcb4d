"""The phase's noise density, and the size and purity of its main tone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import TURN, FloatArray
from harmophase.checks import positive, sample_array, whole
from harmophase.problems import HarmophaseError, ResultWarning

MIN_LENGTH = 32
_MAX_DEFAULT_SEGMENT = 2**16
_WINDOW = ("kaiser", 14.0)
"""Side lobes 105 dB down: a tone of radians must not bury microradians of noise."""
_HARMONICS = 10
_TONE_LENGTH = 2**18
_MIN_CYCLES = 1.5
_LINE_OVER_FLOOR = 30.0


@dataclass(frozen=True)
class MainTone:
    frequency: float
    amplitude: float
    """Peak radians."""
    thd_db: float
    """Harmonics 2 to 10 below the Nyquist frequency, against the tone; NaN if there is none."""
    sinad_db: float
    """The tone against everything else but a constant and a ramp."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency: FloatArray
    asd: FloatArray
    """One-sided amplitude spectral density, rad/√Hz."""
    tone: MainTone | None
    """`None` where no line stands out of the noise."""
    warnings: tuple[ResultWarning, ...]


def spectrum(phase: ArrayLike, rate: float, *, segment_length: int | None = None) -> Spectrum:
    """Analyse one channel's unwrapped phase, given at `rate` values a second (`Demodulation.phase_rate`).

    The density is Welch's average over segments of `segment_length` values (default: a quarter).
    """
    rate = positive("rate", rate)
    values = sample_array(phase).astype(np.float64, copy=False)
    if values.ndim != 1:
        raise HarmophaseError("invalid_samples", "A spectrum takes one channel's phase at a time.", "phase")
    values, warnings = _longest_stretch(values)
    if len(values) < MIN_LENGTH:
        raise HarmophaseError(
            "too_few_samples",
            f"A spectrum takes {MIN_LENGTH} phases in a row, not {len(values)}. Send a longer record.",
            "samples",
        )
    if segment_length is None:
        segment_length = min(
            max(1024, 2 ** round(math.log2(len(values) / 4))), _MAX_DEFAULT_SEGMENT, len(values)
        )
    length = whole("segment_length", segment_length, MIN_LENGTH, len(values))
    tone = _main_tone(values[:_TONE_LENGTH], rate)
    if tone is None:
        message = "No tone stands out of the noise. A tone needs about two cycles in the record to be found."
        warnings += (ResultWarning("no_tone", message),)
    return Spectrum(
        np.arange(length // 2 + 1, dtype=np.float64) * (rate / length),
        np.sqrt(_density(values, rate, length)),
        tone,
        warnings,
    )


def _longest_stretch(values: FloatArray) -> tuple[FloatArray, tuple[ResultWarning, ...]]:
    gaps = np.flatnonzero(~np.isfinite(values))
    if not len(gaps):
        return values, ()
    edges = np.concatenate([[-1], gaps, [len(values)]])
    longest = int(np.diff(edges).argmax())
    start, stop = edges[longest] + 1, edges[longest + 1]
    message = (
        f"The phase has gaps, so the spectrum is of its longest whole stretch: phases {start} to {stop - 1}."
    )
    return values[start:stop], (ResultWarning("spectrum_of_stretch", message),)


def _density(values: FloatArray, rate: float, length: int) -> FloatArray:
    from scipy import signal

    hop = length // 2
    segments = (len(values) - length) // hop + 1
    # Welch holds all its segments at once, so a long record goes in batches.
    batch = max(1, 2**20 // length)
    total = np.zeros(length // 2 + 1)
    for first in range(0, segments, batch):
        count = min(batch, segments - first)
        part = values[first * hop : (first + count - 1) * hop + length]
        frames = np.lib.stride_tricks.sliding_window_view(part, length)[::hop]
        total += signal.periodogram(frames, rate, _WINDOW, detrend="linear")[1].sum(axis=0)
    return total / segments


def _main_tone(values: FloatArray, rate: float) -> MainTone | None:
    """A least-squares sine fit, which needs no whole number of cycles and has no window's leakage."""
    from scipy import signal

    count = len(values)
    resolution = np.finfo(np.float64).eps * np.abs(values).max()
    values = signal.detrend(values - values[0])
    cycles = _strongest_line(values, resolution)
    if cycles is None:
        return None
    time = np.arange(count) / count - 0.5
    for harmonics in (1, 1, _HARMONICS, _HARMONICS, _HARMONICS):
        orders = np.arange(1, harmonics + 1)
        orders = orders[(orders == 1) | (orders * cycles < count / 2 - 1)]
        angles = TURN * cycles * orders[:, None] * time
        basis = np.concatenate([np.cos(angles), np.sin(angles), [time, np.ones(count)]])
        gram = basis @ basis.T
        fit = np.linalg.lstsq(gram, basis @ values)[0]
        cosines, sines = fit[:-2].reshape(2, -1)
        rest = values - fit @ basis
        # One Gauss-Newton step in frequency, with the amplitudes projected out.
        slope = TURN * time * (np.concatenate([orders * sines, -orders * cosines]) @ basis[:-2])
        slope -= np.linalg.lstsq(gram, basis @ slope)[0] @ basis
        cycles += float(np.clip(slope @ rest / (slope @ slope), -0.25, 0.25))
    powers = (cosines**2 + sines**2) / 2
    floor = (resolution / 2) ** 2
    return MainTone(
        frequency=cycles / count * rate,
        amplitude=math.sqrt(2 * powers[0]),
        thd_db=10 * math.log10((powers[1:].sum() + floor) / powers[0]) if len(powers) > 1 else math.nan,
        sinad_db=10 * math.log10(powers[0] / (powers[1:].sum() + rest @ rest / count + floor)),
    )


def _strongest_line(values: FloatArray, resolution: float) -> float | None:
    """Cycles in the record of the highest spectral peak that stands clear of the floor around it."""
    from scipy import fft, signal

    count, padding = len(values), 4
    size = fft.next_fast_len(padding * count, real=True)
    power = np.abs(fft.rfft(values * signal.get_window("hann", count), size)) ** 2
    peaks = signal.find_peaks(power, height=(100 * resolution * count) ** 2 + 1e-200)[0]
    peaks = peaks[peaks * count / size >= _MIN_CYCLES]
    for peak in peaks[np.argsort(power[peaks])[::-1][:50]]:
        # Drift's skirt is high on one side of a peak, so both sides must lie well below it.
        reach = max(min(peak // 2, 64 * padding), 0)
        above = power[peak : peak + max(reach, 16 * padding)]
        below = (
            power[peak - reach : peak]
            if reach >= 8 * padding
            else power[max(peak - 3 * padding, 0) : peak].min()
        )
        if power[peak] > _LINE_OVER_FLOOR * max(np.median(above), np.median(below), np.median(power)):
            return float(peak * count / size)
    return None
