"""Records with several beams, a spur, or a drive that is no sine. They share no code with the product."""

from dataclasses import dataclass, replace

import numpy as np

from tests.living import living_phase
from tests.simulator import TURN, Hardware, phase_error

NOISE = 1e-3
_HARMONICS, _CORNER = np.arange(1, 129), 8.0


@dataclass(frozen=True, eq=False)
class Mixed:
    """The beams come strongest first."""

    samples: np.ndarray
    phases: list
    hardware: list[Hardware]
    amplitudes: list[float]

    def errors(self, result):
        """Of each returned beam against the true one that it is nearest to, ÷ that one's noise limit."""
        limits = [each.noise_limit / size for each, size in zip(self.hardware, self.amplitudes, strict=True)]
        return [
            min(
                np.sqrt(np.mean(np.square(phase_error(result.index, found, phase)))) / limit
                for phase, limit in zip(self.phases, limits, strict=True)
            )
            for found in np.atleast_2d(result.phase)
        ]


def mixed(rng, beams, periods=1500, spur=(0.0, 1.0), **courses):
    """`beams` holds each one's Um and `Hardware`, and `spur` a size and a frequency ÷ the first carrier's."""
    amplitudes, hardware = zip(*sorted(beams, key=lambda each: -each[0]), strict=True)
    period = hardware[0].period
    count = round(periods * period)
    phases = [living_phase(rng, period, periods) for _ in beams]
    samples = NOISE * rng.standard_normal(count) + spur[0] * np.sin(
        TURN * spur[1] * np.arange(count) / period + 1
    )
    for size, each, phase in zip(amplitudes, hardware, phases, strict=True):
        samples += size * replace(each, noise=0).record(phase, count / each.period, **courses)
    return Mixed(samples, phases, list(hardware), list(amplitudes))


def _first(rng, periods=(40, 64), depths=(2, 3.4)):
    return Hardware(rng.uniform(*periods), rng.uniform(*depths), rng.uniform(-np.pi, np.pi), offset=1.2)


def ghost(rng, **options):
    first = _first(rng)
    other = replace(first, psi_m=first.psi_m * rng.uniform(1.8, 3))
    return mixed(rng, [(1, first), (rng.uniform(0.01, 0.1), other)], **options)


def depths(rng, count=None, **options):
    count = count or rng.integers(2, 4)
    psi_m = rng.uniform(3, 6) + np.append(0, rng.uniform(8, 11, count - 1).cumsum())
    first, sizes = (
        _first(rng, psi_m[-1] * np.array([5, 7])),
        rng.permutation([1, *rng.uniform(0.5, 1, count - 1)]),
    )
    return mixed(
        rng, [(size, replace(first, psi_m=each)) for size, each in zip(sizes, psi_m, strict=True)], **options
    )


def carriers(rng, count=2, **options):
    """Each lies 15 to 40 % above the last, and no two are within 1 % of a ratio of whole numbers up to 4."""
    simple = np.divide.outer(np.arange(1, 5), np.arange(1, 5))
    while True:
        ratios = np.append(1, rng.uniform(1.15, 1.4, count - 1).cumprod())
        pairs = np.divide.outer(ratios, ratios)[np.tril_indices(count, -1)]
        if np.abs(np.divide.outer(pairs, simple) - 1).min() > 0.01:
            break
    period, sizes = rng.uniform(48, 80), rng.permutation([1, *rng.uniform(0.5, 1, count - 1)])
    beams = [(size, _first(rng, (period / ratio,) * 2)) for size, ratio in zip(sizes, ratios, strict=True)]
    return mixed(rng, beams, **options)


def spur(rng, **options):
    return mixed(rng, [(1, _first(rng))], spur=(rng.uniform(0.01, 0.1), rng.uniform(0.3, 8)), **options)


def shaped(wave, corner=_CORNER):
    """The `drive` of a waveform of the carrier's phase behind two poles, counted from its fundamental."""
    lines = (
        1j
        * np.fft.rfft(wave((np.arange(8192) + 0.5) * TURN / 8192))[_HARMONICS]
        / (1 + 1j * _HARMONICS / corner) ** 2
    )
    lines = lines * np.exp(-1j * _HARMONICS * np.angle(lines[0])) / abs(lines[0])
    return {
        int(k): (abs(c), np.angle(c)) for k, c in zip(_HARMONICS[1:], lines[1:], strict=True) if abs(c) > 1e-6
    }


WAVES = {
    "triangle": lambda x: np.arcsin(np.sin(x)),
    "sawtooth": lambda x: (x + np.pi) % TURN - np.pi,
    "clipped": lambda x: np.sin(x).clip(-0.7, 0.7),
}


def driven(rng, wave, corner=_CORNER, **options):
    return mixed(rng, [(1, replace(_first(rng, (44, 52)), drive=shaped(wave, corner)))], **options)


KINDS = {
    "ghost": ghost,
    "depths": depths,
    "two carriers": carriers,
    "four carriers": lambda rng, **options: carriers(rng, 4, **options),
    "spur": spur,
} | {name: lambda rng, wave=wave, **options: driven(rng, wave, **options) for name, wave in WAVES.items()}


def known_pair(periods=120):
    """Two depths under a distorted drive, with a spur; and their true calibration, as a document."""
    first = Hardware(64.3, 2.6, 0.3, offset=1.2, drive={3: (0.05, 0.7)})
    beams = [(1, first), (0.5, replace(first, psi_m=11.0))]
    levels = {"psi_m": 2.6, "theta": 0.3, "samples_per_period": 64.3, "offset": 1.8, "amplitude": 1.0}
    levels |= {"dark_offset": 0.0, "intensity_modulation": {"depth": 0.0, "phase": 0.0}}
    document = levels | {
        "version": 3,
        "uncertainty": dict.fromkeys(levels, 0.0) | {"intensity_modulation": levels["intensity_modulation"]},
        "residual": NOISE,
        "bench": {"drive": [{"order": 3, "size": 0.05, "phase": 0.7}]},
        "beams": [{"psi_m": 11.0, "theta": 0.3, "samples_per_period": 64.3, "amplitude": 0.5}],
        "interference": [{"samples_per_period": 64.3 / 5.5, "amplitude": 0.05}],
        "bandwidth": 0.25,
    }
    return mixed(np.random.default_rng(0), beams, periods, spur=(0.05, 5.5)), document
