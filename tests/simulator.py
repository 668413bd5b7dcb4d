"""Faulty benches, simulated as circuits would make them and with no code of the product's.

The light is computed on a fine grid, passed through analogue filters, and only then sampled. The filters
keep their delay, so `phase_error` leaves the sign, a constant and a delay free.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import fft, signal

TURN = 2 * np.pi


def _zero(index):
    return 0.0


def _one(index):
    return 1.0


@dataclass(frozen=True)
class Hardware:
    """Series are {order: (size, phase)}. Frequencies are in multiples of the carrier's. Um is 1."""

    period: float = 32.37
    psi_m: float = 2.63
    theta: float = 0.3
    offset: float = 1.5
    dark: float = 0.0
    noise: float = 1e-3
    drive: dict = field(default_factory=dict)
    light: dict = field(default_factory=dict)
    fringe: dict = field(default_factory=dict)
    crosstalk: dict = field(default_factory=dict)
    square_law: float = 0.0
    mirror: float = 0.0
    """The round-trip reflectance of a cavity, which gives an Airy fringe."""
    poles: tuple = ()
    ac_coupling: float = 0.0

    def without_faults(self):
        return Hardware(self.period, self.psi_m, self.theta, self.offset, noise=self.noise)

    @property
    def faults(self):
        """By the names that a calibration gives its effects."""
        present = {
            "drive_distortion": self.drive,
            "intensity_modulation": self.light,
            "fringe_shape": self.fringe or self.mirror or self.square_law,
            "crosstalk": self.crosstalk,
            "detector_response": self.poles or self.ac_coupling,
        }
        return {name for name, terms in present.items() if terms}

    @property
    def noise_limit(self):
        return self.noise * np.sqrt(2 / self.period)

    def tone(self, amplitude=3.0, periods=200.0, mean=0.4):
        """A phase, as a function of the sample index."""
        return lambda index: mean + amplitude * np.sin(TURN * index / (self.period * periods))

    def record(self, phase=None, periods=2000, seed=0, **courses):
        """`courses` are functions of the sample index for what else changes; see `_photocurrent`."""
        count = round(periods * self.period)
        current = partial(self._photocurrent, phase or self.tone(), **courses)
        clean = (
            self._filtered(current, count) if self.poles or self.ac_coupling else current(np.arange(count))
        )
        return self.dark + clean + self.noise * np.random.default_rng(seed).standard_normal(count)

    def _photocurrent(self, phase, index, source=_one, contrast=_one, hum=_zero, depth=_one, slip=_zero):
        """`source` multiplies U0 and Um, `contrast` Um and `depth` ψm. `hum` is added, and `slip` to θ."""

        def waves(terms, angle, wave=np.sin):
            return sum(size * wave(order * angle + lag) for order, (size, lag) in terms.items())

        carrier = TURN * index / self.period + self.theta + slip(index)
        angle = phase(index) + self.psi_m * depth(index) * (np.sin(carrier) + waves(self.drive, carrier))
        fringe = np.cos(angle) + waves(self.fringe, angle, np.cos)
        if r := self.mirror:
            fringe = ((1 - r**2) / (1 + r**2 - 2 * r * np.cos(angle)) - 1) / (2 * r)
        light = source(index) * (1 + waves(self.light, carrier)) * (self.offset + contrast(index) * fringe)
        return light + self.square_law * light**2 + waves(self.crosstalk, carrier) + hum(index)

    def _filtered(self, current, count, fine=4):
        # The transform is circular, so a run-in on each side takes the transients.
        run_in = round(self.period * (20 + (3 / self.ac_coupling if self.ac_coupling else 0)))
        size = fft.next_fast_len(fine * (count + 2 * run_in), real=True)
        index = np.arange(size) / fine - run_in
        frequency = np.fft.rfftfreq(size, 1 / (fine * self.period))
        zeros, poles = ([0.0], [*self.poles, -self.ac_coupling]) if self.ac_coupling else ([], self.poles)
        gain = signal.freqs_zpk(zeros, poles, np.prod(np.negative(self.poles)).real, frequency)[1]
        return fft.irfft(fft.rfft(current(index)) * gain, size)[fine * run_in :: fine][:count]


def warming(rise, count):
    """A `depth` that rises by this share, and has all but settled after `count` samples."""
    return lambda index: 1 + rise * (1 - np.exp(-3 * index / count))


def wandering(swing, count):
    """A `slip` of the carrier that swings by so many radians, once in `count` samples."""
    return lambda index: swing * np.sin(TURN * index / count)


def butterworth(order, corner):
    return tuple(signal.buttap(order)[1] * corner)


def bessel(order, corner):
    return tuple(signal.besselap(order, "mag")[1] * corner)


def phase_error(index, found, phase, fitted=True):
    """The error of the phases `found` at `index`, with the sign, a constant and a delay left free.

    Those three are chosen on the values that `fitted` marks.
    """
    known = np.isfinite(found)
    index, found, fitted = index[known], found[known], (known & fitted)[known]
    errors = []
    for sign in (1, -1):
        delay = 0.0
        for _ in range(4):
            slope = phase(index - delay + 0.5) - phase(index - delay - 0.5)
            columns = np.stack([np.ones_like(slope), -slope], axis=1)
            error = sign * found - phase(index - delay)
            step = np.linalg.lstsq(columns[fitted], error[fitted])[0]
            error, delay = error - columns @ step, np.clip(delay + step[1], -1e3, 1e3)
        errors.append(error)
    return min(errors, key=lambda error: error[fitted].std())


def rms_error(result, phase):
    return float(np.sqrt(np.mean(np.square(phase_error(result.index, result.phase, phase)))))


PLAIN = Hardware()
SINGLE_FAULTS = {
    "drive, 5 % second harmonic": ("drive_distortion", replace(PLAIN, drive={2: (0.05, 0.7)})),
    "drive, 2 % third harmonic": ("drive_distortion", replace(PLAIN, drive={3: (0.02, -1.1)})),
    "light, 15 % and 3 %": ("intensity_modulation", replace(PLAIN, light={1: (0.15, 1.0), 2: (0.03, 2.2)})),
    "fringe, 15 % second harmonic": ("fringe_shape", replace(PLAIN, fringe={2: (0.15, 0.9)})),
    "detector, 3 % square law": ("fringe_shape", replace(PLAIN, square_law=0.03)),
    "Airy fringe, reflectance 0.3": ("fringe_shape", replace(PLAIN, mirror=0.3)),
    "crosstalk, 3 %": ("crosstalk", replace(PLAIN, crosstalk={1: (0.03, 0.5)})),
    "one pole at 10 carriers": ("detector_response", replace(PLAIN, poles=(-10.0,))),
    "one pole at 4 carriers": ("detector_response", replace(PLAIN, poles=(-4.0,))),
    "two poles at 6 and 9": ("detector_response", replace(PLAIN, poles=(-6.0, -9.0))),
    "Butterworth, 2 poles at 6": ("detector_response", replace(PLAIN, poles=butterworth(2, 6))),
    "Bessel, 3 poles at 6": ("detector_response", replace(PLAIN, poles=bessel(3, 6))),
    "Bessel, 3 poles at 4": ("detector_response", replace(PLAIN, poles=bessel(3, 4))),
    "Butterworth, 3 poles at 10": ("detector_response", replace(PLAIN, poles=butterworth(3, 10))),
    "Butterworth, 4 poles at 6": ("detector_response", replace(PLAIN, poles=butterworth(4, 6))),
    "AC coupling at 1/25": ("detector_response", replace(PLAIN, period=37.21, psi_m=2.8, ac_coupling=0.04)),
}
"""By name: the effect that a calibration should rank first, and the bench."""


def random_hardware(rng):
    """A bench with every fault at once, each of a size from 0 up to what an ordinary laboratory has."""

    def terms(**largest):
        return {int(k[1:]): (rng.uniform(0, size), rng.uniform(0, TURN)) for k, size in largest.items()}

    psi_m = rng.uniform(1.8, 6)
    return Hardware(
        period=rng.uniform(4 * psi_m + 10, 70),
        psi_m=psi_m,
        theta=rng.uniform(-np.pi, np.pi),
        offset=rng.uniform(1.1, 3),
        drive=terms(k2=0.03, k3=0.02),
        light=terms(k1=0.15, k2=0.02),
        fringe=terms(k2=0.08),
        crosstalk=terms(k1=0.05),
        poles=tuple(-psi_m * rng.uniform(2, 8, rng.integers(1, 3))),
        ac_coupling=rng.uniform(0.001, 0.05) * rng.integers(2),
    )
