"""`Likelihood` run directly, with the true values of a simulated bench."""

from dataclasses import replace

import numpy as np

from harmophase.likelihood import Likelihood
from harmophase.modulation import Modulation
from tests.true_bench import delay, true_values


def true_modulation(hardware):
    return Modulation(**true_values(hardware))


def instants_within(likelihood, count):
    half = likelihood.length // 2
    return np.arange(half, count - half - 1, likelihood.modulation.samples_per_period)


def estimate(hardware, samples, *, decimate=1, **changes):
    """The instants, as true times, and the estimate with the bench's true values."""
    likelihood = Likelihood(replace(true_modulation(hardware), **changes), decimate)
    instants = instants_within(likelihood, len(samples))
    return instants - delay(hardware), likelihood.solve(samples, 0, instants)


def in_blocks(likelihood, samples, parts):
    """The phase of a record that is solved in `parts` blocks, each with only the samples that it needs."""
    half, previous, phases = likelihood.length // 2, None, []
    for instants in np.array_split(instants_within(likelihood, len(samples)), parts):
        start, stop = round(instants[0]) - half, round(instants[-1]) + half + 1
        phases.append(likelihood.solve(samples[start:stop], start, instants - start, previous).phase)
        known = phases[-1][np.isfinite(phases[-1])]
        previous = known[-1] if len(known) else previous
    return np.concatenate(phases)
