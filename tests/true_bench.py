"""The product's description of a simulated bench, and `ml` run with it."""

from dataclasses import replace

import numpy as np

from harmophase.likelihood import Likelihood
from harmophase.modulation import Modulation
from tests.benches import described
from tests.simulator import TURN, Hardware


def delay(hardware):
    """Of the low-pass at low frequencies, in samples. The model leaves it to θ and the time axis."""
    return described(hardware)[2]


def true_modulation(hardware):
    assert not hardware.square_law, "The square law is not a term of the model."

    if hardware.mirror:
        hardware = replace(hardware, fringe={k: (hardware.mirror ** (k - 1), 0) for k in range(2, 12)})
    bench, theta, _ = described(hardware)
    return Modulation(hardware.psi_m, theta, hardware.period, dark_offset=hardware.dark, bench=bench)


def stated(hardware):
    """The keywords that make `demodulate` run `ml` with the bench's true values."""
    true = true_modulation(hardware)
    names = ("psi_m", "theta", "samples_per_period", "bench", "dark_offset")
    return {"algorithm": "ml"} | {name: getattr(true, name) for name in names}


def instants_within(likelihood, count):
    half = likelihood.length // 2
    return np.arange(half, count - half - 1, likelihood.modulation.samples_per_period)


def estimate(hardware, samples, *, decimate=1, **changes):
    """The instants, as true times, and the estimate with the bench's true values."""
    likelihood = Likelihood(replace(true_modulation(hardware), **changes), decimate)
    instants = instants_within(likelihood, len(samples))
    return instants - delay(hardware), likelihood.solve(samples, 0, instants)


def error(index, found, phase):
    """Against the true phase, with nothing left free but whole turns."""
    difference = found - phase(index)
    return difference - TURN * np.rint(np.nanmedian(difference) / TURN)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def in_blocks(likelihood, samples, parts):
    """The phase of a record that is solved in `parts` blocks, each with only the samples that it needs."""
    half, previous, phases = likelihood.length // 2, None, []
    for instants in np.array_split(instants_within(likelihood, len(samples)), parts):
        start, stop = round(instants[0]) - half, round(instants[-1]) + half + 1
        phases.append(likelihood.solve(samples[start:stop], start, instants - start, previous).phase)
        known = phases[-1][np.isfinite(phases[-1])]
        previous = known[-1] if len(known) else previous
    return np.concatenate(phases)


def fast_tone(hardware, peak_rate, periods):
    """A tone whose steepest slope is `peak_rate` radians a period."""
    return hardware.tone(peak_rate * periods / TURN, periods)


def edges(hardware, rate=6.0, length=3.0, every=50.0):
    """A staircase: every so many periods the phase runs at `rate` for `length` periods."""

    def phase(index):
        steps, within = np.divmod(index / hardware.period, every)
        return rate * (steps * length + np.clip(within - every / 2, 0, length))

    return phase


ALL_FAULTS = Hardware(
    drive={2: (0.03, 1.0), 3: (0.02, 2.0)},
    light={1: (0.15, 1.0), 2: (0.02, 2.0)},
    fringe={2: (0.08, 1.0)},
    crosstalk={1: (0.05, 1.0)},
    poles=(-10.0,),
    ac_coupling=0.02,
)
