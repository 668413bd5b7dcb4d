"""The paper's closed forms, and the error by brute force: what the analysis is tested against."""

from contextlib import contextmanager

import numpy as np
import pytest

from harmophase.algorithms import Coefficients, choose_scheme
from harmophase.problems import HarmophaseError

PAPER = ["ols4", "4+1"]
PHASES = np.linspace(0, np.pi, 3600, endpoint=False)
QUARTER_STEPS = np.pi / 2 * np.arange(-2, 3)
HARIHARAN = Coefficients(a=[0, 2, 0, -2, 0], b=[-1, 0, 2, 0, -1], shifts=QUARTER_STEPS)
GENERAL = [
    {"algorithm": "ols", "samples_per_period": 5, "theta": 0.3},
    {"algorithm": "compensated", "samples_per_period": 4, "theta": 0.4},
    {"algorithm": "compensated", "samples_per_period": 20, "theta": -2.0},
    {"algorithm": "pgc", "samples_per_period": 8},
]
SETTINGS = [{"algorithm": name} for name in PAPER] + GENERAL


def equation_12(psi_m, phi0, delta_psi):
    return -delta_psi / 2 * psi_m * np.sin(2 * phi0) / np.sin(psi_m)


def equation_15(psi_m, phi0, delta_theta):
    return delta_theta**2 / 4 * np.sin(2 * phi0) * (psi_m / np.sin(psi_m) + psi_m**2 / (1 - np.cos(psi_m)))


def equation_16(psi_m, phi0, delta_theta):
    return -delta_theta / 4 * psi_m * (1 - np.cos(2 * phi0)) / (1 - np.cos(psi_m))


def equation_17(psi_m, delta):
    """For the amplitude, for OLS-4's start phase and for that of 4+1."""
    return np.abs(
        [
            delta / 2 * psi_m / np.sin(psi_m),
            delta**2 / 4 * (psi_m / np.sin(psi_m) + psi_m**2 / (1 - np.cos(psi_m))),
            delta / 2 * psi_m / (1 - np.cos(psi_m)),
        ]
    )


def brute_force(
    psi_m,
    phi0=PHASES,
    *,
    algorithm,
    samples_per_period=4,
    theta=0.0,
    window=0,
    delta_psi=0.0,
    delta_theta=0.0,
    phase_rate=0.0,
    phase_acceleration=0.0,
):
    """Write out one window's samples and take the arctangent, by (9) and (10) for the paper's algorithms."""
    first = np.floor(window * samples_per_period + 0.5)
    lag = window * samples_per_period - first
    k = -(1 - np.cos(psi_m)) / np.sin(psi_m)
    if algorithm == "ols4":
        a, b = k * np.array([0, 1, 0, -1]), np.array([1, -1, 1, -1])
    elif algorithm == "4+1":
        a, b = k * np.array([2, 4, 0, -4, -2]), np.array([1, -4, 6, -4, 1])
    else:
        scheme = choose_scheme(algorithm, samples_per_period=samples_per_period, theta=theta)
        a, b, _ = scheme.design(psi_m, theta, lag=lag).weights
    index = np.arange(len(a))
    time = index - (len(a) - 1) / 2 - lag
    carrier = 2 * np.pi * (first + index) / samples_per_period + theta + delta_theta
    phase = np.asarray(phi0)[..., None] + phase_rate * time + phase_acceleration * time**2 / 2
    samples = 1.7 + 0.6 * np.cos(phase + psi_m * (1 + delta_psi) * np.sin(carrier))
    return np.angle(np.exp(1j * (np.arctan2(samples @ a, samples @ b) - phi0)))


def brute_worst(psi_m, **parameters):
    return np.abs(brute_force(psi_m, **parameters)).max()


def codes(result):
    return [warning.code for warning in result.warnings]


@contextmanager
def refused(code, parameter):
    with pytest.raises(HarmophaseError) as caught:
        yield caught
    assert (caught.value.code, caught.value.parameter) == (code, parameter)
