"""The P-splines against scipy's B-splines and a dense smoother."""

import numpy as np
import pytest

from harmophase.numerics.splines import Spline, degrees_of_freedom
from tests.engine.numerics.dense import scipy_spline

pytestmark = pytest.mark.parametrize("spline", [Spline(5, 3, 4), Spline(2, 1, 2), Spline(3, 2, 2)], ids=str)
CELLS = 7


def random_coefficients(spline):
    return np.random.default_rng(0).standard_normal((2, spline.size(CELLS)))


def test_values_and_slopes_are_scipys(spline):
    coefficients, places = random_coefficients(spline), np.linspace(0, CELLS, 211)
    expected = scipy_spline(spline, coefficients.T)
    values, slopes = spline.at(coefficients, places)
    np.testing.assert_allclose(values, expected(places).T, atol=1e-11)
    np.testing.assert_allclose(slopes, expected(places, nu=1).T, atol=1e-11)


def test_one_basis_serves_every_cell(spline):
    coefficients, within = random_coefficients(spline), np.linspace(0, 1, 13)
    expected = scipy_spline(spline, coefficients.T)(np.arange(CELLS)[:, None] + within)
    found = spline.by_cell(coefficients) @ spline.basis(within).T
    np.testing.assert_allclose(found, np.moveaxis(expected, -1, 0), atol=1e-11)


def test_the_centres_as_coefficients_give_the_time_itself(spline):
    places = np.linspace(0, CELLS, 50)
    np.testing.assert_allclose(scipy_spline(spline, spline.centres(CELLS))(places), places, atol=1e-11)


def test_the_cells_shares_add_up_to_the_squared_differences(spline):
    coefficients = np.pad(random_coefficients(spline), ((0, 0), (4 * spline.spans,) * 2))
    shares = np.square(spline.by_cell(coefficients) @ spline.roughness.T)
    assert shares.sum() == pytest.approx(np.square(np.diff(coefficients, spline.order)).sum())


@pytest.mark.parametrize("share", [0.08, 0.25])
def test_gain_and_freedom_are_those_of_a_dense_smoother(spline, share):
    bandwidth, cells, samples = share * spline.spans, 150 // spline.spans, 6 * spline.spans
    places = (np.arange(cells * samples) + 0.5) / samples
    identity = np.eye(cells * spline.spans + spline.degree)
    basis, differences = scipy_spline(spline, identity)(places), np.diff(identity, spline.order, axis=0)
    penalty = spline.stiffness(bandwidth) * samples * differences.T @ differences
    smoother = basis @ np.linalg.solve(basis.T @ basis + penalty, basis.T)
    middle = slice(len(places) // 3, 2 * len(places) // 3)

    frequencies = bandwidth * np.array([0.3, 0.7, 1.0, 1.4])
    tones = np.exp(2j * np.pi * np.outer(places, frequencies))
    gains = (smoother @ tones / tones)[middle].mean(axis=0)
    assert gains == pytest.approx(spline.gain(frequencies, bandwidth), abs=2e-3)
    assert gains[2] == pytest.approx(0.5, abs=5e-3)
    for power, diagonal in ((1, smoother.diagonal()), (2, np.square(smoother).sum(axis=1))):
        expected = diagonal[middle].mean() * samples
        assert degrees_of_freedom(spline, bandwidth, power) == pytest.approx(expected, rel=0.02)
