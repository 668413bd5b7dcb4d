"""Signals written out from the model's formula, with known parameters."""

import numpy as np

TURN = 2 * np.pi
FOUR = {"psi_m": 2.0, "theta": 0.0, "samples_per_period": 4}


def tone(period, amplitude=3.0, periods=200.0, bias=0.4):
    """The phase as a function of the sample index."""
    return lambda index: bias + amplitude * np.sin(TURN * index / (period * periods))


def still(bias=0.4):
    return lambda index: bias + 0 * index


def signal(
    period,
    psi_m=2.1,
    theta=0.3,
    *,
    periods=500,
    phase=None,
    depth=0.0,
    lag=1.0,
    offset=1.5,
    noise=1e-3,
    seed=0,
):
    """Um is 1. `psi_m` and `theta` may be functions of the share of the record that has passed."""
    index = np.arange(round(periods * period))
    psi_m, theta = (each(index / len(index)) if callable(each) else each for each in (psi_m, theta))
    carrier = TURN * index / period + theta
    fringes = offset + np.cos((phase or tone(period))(index) + psi_m * np.sin(carrier))
    scatter = noise * np.random.default_rng(seed).standard_normal(len(index))
    return (1 + depth * np.sin(carrier + lag)) * fringes + scatter


def nominal(period, psi_m=2.0):
    return {"psi_m": psi_m, "theta": 0.0, "samples_per_period": period}


def phase_error(result, phase):
    return np.angle(np.exp(1j * (result.phase - phase(result.index))))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))
