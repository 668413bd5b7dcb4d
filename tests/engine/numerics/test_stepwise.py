"""Stepwise regression against least squares on the design matrix, and against trying every subset."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import chi2

from harmophase.numerics.stepwise import Regression, inverse, price

BLOCKS = {"strong": [1, 2], "weak": [3], "absent": [4, 5], "lookalike": [6], "too faint": [7]}
PRICES = {name: price(len(places)) for name, places in BLOCKS.items()}
SUBSETS = [set(each) for size in range(len(BLOCKS) + 1) for each in combinations(BLOCKS, size)]
PRIOR = np.linspace(0, 3, 8)
RNG = np.random.default_rng(0)
DESIGN = RNG.standard_normal((300, 8))
DESIGN[:, 6] = DESIGN[:, 1] + DESIGN[:, 3] + 0.5 * DESIGN[:, 6]
OBSERVED = DESIGN @ [2, 1, -0.7, 0.6, 0, 0, 0, 0.12] + RNG.standard_normal(300)
BORDERED = np.column_stack([DESIGN, OBSERVED])
REGRESSION = Regression(BORDERED.T @ BORDERED, PRIOR, np.arange(8) == 0, BLOCKS, PRICES)


def least_squares(chosen):
    """The solution and its χ², with the prior as further rows."""
    free, solution = [0, *(place for name in chosen for place in BLOCKS[name])], np.zeros(8)
    design = np.vstack([DESIGN, np.diag(np.sqrt(PRIOR))])[:, free]
    solution[free], (misfit,), *_ = np.linalg.lstsq(design, np.pad(OBSERVED, (0, 8)))
    return solution, misfit


def test_every_subset_has_the_least_squares_solution_and_misfit():
    for chosen in SUBSETS:
        solution, misfit = least_squares(chosen)
        assert REGRESSION.solution(chosen) == pytest.approx(solution, abs=1e-9)
        assert REGRESSION.misfit(chosen) == pytest.approx(misfit)
        assert REGRESSION.given(chosen)[-1, -1] == pytest.approx(misfit)


def test_a_statistic_is_the_change_of_misfit_if_its_block_is_added_or_dropped():
    for chosen in SUBSETS:
        changes = {name: abs(least_squares(chosen ^ {name})[1] - least_squares(chosen)[1]) for name in BLOCKS}
        assert REGRESSION.statistics(chosen, BLOCKS) == pytest.approx(changes, rel=1e-6, abs=1e-6)


def test_every_start_leads_to_the_cheapest_subset():
    costs = [least_squares(chosen)[1] + sum(PRICES[name] for name in chosen) for chosen in SUBSETS]
    assert SUBSETS[np.argmin(costs)] == {"strong", "weak"}
    assert [REGRESSION.cost(chosen) for chosen in SUBSETS] == pytest.approx(costs)
    for start in SUBSETS:
        assert REGRESSION.improve(start, BLOCKS) == {"strong", "weak"}


def test_a_block_that_is_not_offered_stays_as_it_is():
    assert REGRESSION.improve({"absent"}, ["strong"]) == {"absent", "strong"}


def test_a_copy_of_a_fitted_column_gains_nothing():
    bordered = BORDERED[:, [1, 1, -1]]
    copied = Regression(bordered.T @ bordered, np.zeros(2), np.array([True, False]), {"copy": [1]}, {})
    assert copied.statistics([], ["copy"]) == {"copy": pytest.approx(0, abs=1e-6)}


def test_the_inverse_does_not_depend_on_the_units():
    information, units = DESIGN.T @ DESIGN, np.logspace(-40, 40, 8)
    squares = np.outer(units, units)
    found = inverse(information * squares, PRIOR * units**2) * squares
    np.testing.assert_allclose(found, np.linalg.inv(information + np.diag(PRIOR)), atol=1e-11)


@pytest.mark.parametrize("parameters", range(1, 9))
def test_noise_alone_pays_for_a_block_about_once_in_100_000_times_at_most(parameters):
    assert chi2.sf(price(parameters), parameters) < 1.1e-5
