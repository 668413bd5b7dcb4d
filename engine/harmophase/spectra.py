"""The phase's noise density, and the size and purity of its main tone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.analysis.response import PhaseResponse
from harmophase.arrays import TURN, FloatArray
from harmophase.checks import positive, sample_array, whole
from harmophase.demodulation import Demodulation
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError, ResultWarning

MIN_LENGTH = 32
_MAX_DEFAULT_SEGMENT = 2**16
_WINDOW = ("kaiser", 14.0)
"""Side lobes 105 dB down: a tone of radians must not bury microradians of noise."""
_HARMONICS = 10
_TONE_LENGTH = 2**18
_MIN_CYCLES = 1.5
_LINE_OVER_FLOOR = 30.0
_BATCH = 2**20
"""Values given to Welch's method at once: it holds all its segments, which takes several times their size."""
_LEAST_GAIN = 0.01
"""Below this gain, aliases and leakage outweigh the signal, so the correction goes no further."""
_GAIN_POINTS = 4097
_MAIN_LOBE = 5
"""Bins on each side of a line that the window spreads it over."""
_UNCORRECTED = ResultWarning(
    "response_unknown",
    "This result does not say how it was demodulated, so the spectrum is not corrected for the algorithm's "
    "response, and high frequencies read low. Ask the service for the spectrum of the samples instead.",
)

Gain = Callable[[FloatArray], FloatArray]
"""The share of a tone that reached the phase, against its frequency in cycles a value."""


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
    """The phase's noise density and its main tone."""

    frequency: FloatArray
    """In Hz, or in cycles a sample where no sample rate is known."""
    asd: FloatArray
    """One-sided amplitude spectral density, rad/√Hz."""
    tone: MainTone | None
    """Its `frequency`, `amplitude` (peak radians), `thd_db` and `sinad_db`; `None` if no line stands out."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why the spectrum may be wrong. The demodulation's own are not repeated."""
    response: FloatArray | None = None
    """The demodulation's gain at each frequency, which has been divided out; `None` for a bare phase."""
    measurand_asd: FloatArray | None = None
    """The density in `unit`/√Hz, where the demodulation has a sensitivity."""
    unit: str | None = None


def spectrum(
    phase: Demodulation | ArrayLike,
    rate: float | None = None,
    *,
    segment_length: int | None = None,
    channel: int | None = None,
) -> Spectrum:
    """The noise density and the main tone of one channel's unwrapped phase.

    Args:
        phase: A `Demodulation`, whose algorithm's and decimation's response is then divided out, so that
            amplitudes are true. A bare array of radians is analysed as it is.
        rate: The array's values a second. A `Demodulation` knows its own.
        segment_length: The density is Welch's average over segments of this many values (default: a quarter).
        channel: The index of the channel, where a `Demodulation` has several.

    Returns:
        The frequencies in Hz (cycles a sample without a sample rate), the density, and the main tone.

    >>> from harmophase import Tone, demodulate, synthesize
    >>> setting = dict(psi_m=2.6, samples_per_period=20, modulation_frequency=10e3)
    >>> samples = synthesize(**setting, n_samples=20_000, tones=[Tone(0.01, 3700)]).samples
    >>> round(spectrum(demodulate(samples, **setting)).tone.amplitude, 4)
    0.01
    """
    result = phase if isinstance(phase, Demodulation) else None
    values, rate, channel = _one_channel(phase, rate, channel)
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
    cycles = np.arange(length // 2 + 1, dtype=np.float64) / length
    density, gains = _density(values, rate, length), None
    correction = None
    if result is not None and result.responses:
        last_index = result.first_index + result.step * (result.phase.shape[-1] - 1)
        correction = _Correction(result.responses[channel].over(result.first_index, last_index), result.step)
        gains = correction.gain(values)(cycles)
        density /= _as_the_window_sees(gains**2, length)
    elif result is not None:
        warnings += (_UNCORRECTED,)
    tone = _main_tone(values[:_TONE_LENGTH], rate, correction)
    if tone is None:
        message = "No tone stands out of the noise. A tone needs about two cycles in the record to be found."
        warnings += (ResultWarning("no_tone", message),)
    elif gains is not None and np.interp(tone.frequency / rate, cycles, gains) <= _LEAST_GAIN:
        message = (
            f"Under {_LEAST_GAIN:.0%} of the tone at {tone.frequency:.6g} passes the demodulation, so its "
            "amplitude reads low, and it may be an alias. Decimate less, or modulate faster."
        )
        warnings += (ResultWarning("tone_beyond_bandwidth", message),)
    asd, unit = np.sqrt(density), result.unit if result else None
    of_measurand = asd / abs(result.sensitivities[channel]) if result and result.sensitivities else None
    return Spectrum(cycles * rate, asd, tone, warnings, gains, of_measurand, unit)


def _one_channel(
    phase: Demodulation | ArrayLike, rate: float | None, channel: int | None
) -> tuple[FloatArray, float, int]:
    if not isinstance(phase, Demodulation):
        if rate is None:
            detail = (
                "A bare phase needs its rate, in values a second. Give that, or pass the whole Demodulation."
            )
            raise HarmophaseError("missing_parameter", detail, "rate")
        rate, values = positive("rate", rate), sample_array(phase).astype(np.float64, copy=False)
    elif rate is None:
        rate, values = phase.output_rate, phase.phase
    else:
        raise HarmophaseError(
            "conflicting_parameters", "A Demodulation knows its rate. Leave rate out.", "rate"
        )
    rows = np.atleast_2d(values)
    if channel is None and len(rows) > 1:
        detail = "A spectrum takes one channel's phase at a time. Choose it with channel."
        raise HarmophaseError("invalid_samples", detail, "phase")
    channel = whole("channel", channel or 0, 0, len(rows) - 1)
    return rows[channel], rate, channel


@dataclass(frozen=True)
class _Correction:
    """A demodulation's response, against frequencies in cycles a value."""

    response: PhaseResponse
    step: float

    def gain(self, working_points: FloatArray) -> Gain:
        cycles = np.linspace(0, 0.5, _GAIN_POINTS)
        thinned = working_points[:: -(-len(working_points) // _BATCH)]
        gains = np.maximum(self.response.at(cycles / self.step, thinned), _LEAST_GAIN)
        return lambda frequency: np.interp(frequency, cycles, gains)

    def true_amplitude(self, cycles: float, amplitude: float, centres: FloatArray) -> float:
        return self.response.true_amplitude(cycles / self.step, amplitude, centres)


def _as_the_window_sees(power: FloatArray, length: int) -> FloatArray:
    """A power gain, spread over neighbouring bins as the density is. It matters on a filter's steep edge."""
    from scipy import signal

    half = np.abs(np.fft.rfft(signal.get_window(_WINDOW, length))[: _MAIN_LOBE + 1]) ** 2
    lobe = np.concatenate([half[:0:-1], half])
    return np.convolve(np.pad(power, _MAIN_LOBE, mode="reflect"), lobe / lobe.sum(), mode="valid")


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
    batch = max(1, _BATCH // length)
    total = np.zeros(length // 2 + 1)
    for first in range(0, segments, batch):
        checkpoint()
        count = min(batch, segments - first)
        part = values[first * hop : (first + count - 1) * hop + length]
        total += count * signal.welch(part, rate, _WINDOW, length, length - hop, detrend="linear")[1]
    return total / segments


def _main_tone(phase: FloatArray, rate: float, correction: _Correction | None) -> MainTone | None:
    """A least-squares sine fit, which needs no whole number of cycles and has no window's leakage."""
    from scipy import fft, signal

    count = len(phase)
    resolution = np.finfo(np.float64).eps * np.abs(phase).max()
    values = signal.detrend(phase - phase[0])
    cycles = _strongest_line(values, resolution, correction.gain(phase) if correction else np.ones_like)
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
    if correction:
        centres = phase - cosines[0] * basis[0] - sines[0] * basis[len(orders)]
        gain = correction.gain(centres)
        powers /= gain(orders * cycles / count) ** 2
        powers[0] = correction.true_amplitude(cycles / count, math.sqrt(2 * powers[0]), centres) ** 2 / 2
        # Unlike the Fourier transform, the cosine transform leaks hardly any drift to high frequencies.
        rest = fft.dct(rest, norm="ortho") / gain(np.arange(count, dtype=np.float64) / (2 * count))
    floor = (resolution / 2) ** 2
    return MainTone(
        frequency=cycles / count * rate,
        amplitude=math.sqrt(2 * powers[0]),
        thd_db=10 * math.log10((powers[1:].sum() + floor) / powers[0]) if len(powers) > 1 else math.nan,
        sinad_db=10 * math.log10(powers[0] / (powers[1:].sum() + rest @ rest / count + floor)),
    )


def _strongest_line(values: FloatArray, resolution: float, gain: Gain) -> float | None:
    """Cycles in the record of the highest spectral peak that stands clear of the floor around it."""
    from scipy import fft, signal

    count, padding = len(values), 4
    size = fft.next_fast_len(padding * count, real=True)
    power = np.abs(fft.rfft(values * signal.get_window("hann", count), size)) ** 2
    peaks = signal.find_peaks(power, height=(100 * resolution * count) ** 2 + 1e-200)[0]
    peaks = peaks[peaks * count / size >= _MIN_CYCLES]
    for peak in peaks[np.argsort(power[peaks] / gain(peaks / size) ** 2)[::-1][:50]]:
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
