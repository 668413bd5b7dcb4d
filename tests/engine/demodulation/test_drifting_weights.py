"""A kernel that follows a known drift gives the true phase, whichever way its weights are found."""

import numpy as np
import pytest

from harmophase import Drift, Guards, HarmophaseError
from harmophase.algorithms import choose_scheme
from harmophase.demodulation.kernel import build_kernel
from harmophase.modulation import Modulation


def drifting(algorithm, period, theta_change, psi_change, periods=300):
    """A kernel, and the samples of a phase that stands still at 0.7 rad."""
    index = np.arange(round(periods * period), dtype=float)
    psi_m, theta = 2.2 + np.array([0, psi_change]), 0.05 + np.array([0, theta_change])
    drift = Drift(index[[0, -1]], psi_m, theta, np.full(2, period), np.zeros(2, bool))
    along = index / index[-1]
    carrier = 2 * np.pi * index / period + 0.05 + theta_change * along
    samples = 3 + np.cos(0.7 + (2.2 + psi_change * along) * np.sin(carrier))
    scheme = choose_scheme(algorithm, samples_per_period=period, theta=0.05)
    return build_kernel(scheme, Modulation(2.2, 0.05, period), Guards(), drift=drift), samples


def sums(kernel, samples, windows):
    return kernel.sums(samples[kernel.grid.start(windows[0]) : kernel.grid.end(windows[-1])], windows)


@pytest.mark.parametrize(
    ("algorithm", "period", "theta_change", "periods"),
    [
        ("compensated", 4, 0.3, 300),
        ("compensated", 10.3, -2, 300),
        ("compensated", 32.37, 4, 300),
        ("ols", 20, -7, 300),
        ("pgc", 16.2, 0.5, 100),
        ("compensated", 2100.5, 0.2, 12),
    ],
)
def test_a_sliding_carrier_leaves_no_error(algorithm, period, theta_change, periods):
    kernel, samples = drifting(algorithm, period, theta_change, 0, periods)
    found = sums(kernel, samples, kernel.grid.within(0, len(samples)))
    np.testing.assert_allclose(found.T - [np.sin(0.7), np.cos(0.7), 3], 0, atol=2e-6)


def test_psi_m_is_followed_from_cell_to_cell_and_the_split_does_not_matter():
    kernel, samples = drifting("compensated", 32.37, 0.5, 0.4, periods=3000)
    windows = kernel.grid.within(0, len(samples))
    whole = sums(kernel, samples, windows)
    # What remains is ψm's change within one window.
    np.testing.assert_allclose(np.arctan2(whole[0], whole[1]), 0.7, atol=2e-5)
    parts = [sums(kernel, samples, windows[first : first + 77]) for first in range(0, len(windows), 77)]
    np.testing.assert_allclose(np.concatenate(parts, axis=1), whole, rtol=0, atol=1e-9)


def test_a_drift_into_a_singularity_is_refused_where_it_happens():
    kernel, samples = drifting("compensated", 4, 1, 0)
    with pytest.raises(HarmophaseError, match=r"Near sample 8\d\d "):
        sums(kernel, samples, kernel.grid.within(0, len(samples)))
