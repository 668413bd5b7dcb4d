"""What section 6 of arXiv:1904.13140 says about its figures 2 to 5."""

import numpy as np
import pytest

from harmophase.algorithms import Guards
from harmophase.analysis import analytic_error, simulated_error
from tests.engine.analysis.reference import PHASES, equation_12, equation_15, equation_16


def up_to(high, low=0.1):
    return np.linspace(low, high, 60)


def exact(psi_m, **given):
    return simulated_error(psi_m=psi_m, guards=Guards(guard_band=0.005), **given).error


def mismatch(psi_m, **given):
    """The largest relative gap between the line and the points."""
    series = analytic_error(psi_m=psi_m, guards=Guards(guard_band=0.005), **given).error
    return np.abs(exact(psi_m, **given) / series - 1).max()


@pytest.mark.parametrize("delta_psi", [0.01, 0.1, 0.5])
def test_figure_2_both_algorithms_have_the_same_amplitude_error(delta_psi):
    given = {"phi0": PHASES[::100, None], "delta_psi": delta_psi}
    difference = exact(up_to(3), algorithm="ols4", **given) - exact(up_to(3), algorithm="4+1", **given)
    assert np.abs(np.sin(difference / 2)).max() < 1e-11


def test_figure_2_agreement_is_good_until_the_error_grows_towards_pi():
    assert mismatch(up_to(2.8), phi0=np.pi / 4, delta_psi=0.01) < 0.05
    assert mismatch(up_to(1.9), phi0=np.pi / 4, delta_psi=0.1) < 0.05
    assert mismatch(2.9, phi0=np.pi / 4, delta_psi=0.1) > 0.3


@pytest.mark.parametrize(("delta_theta", "limit"), [(0.03, 0.002), (0.1, 0.02), (0.3, 0.12)])
def test_figure_3_ols4_follows_the_second_order(delta_theta, limit):
    given = {"algorithm": "ols4", "delta_theta": delta_theta}
    assert limit / 10 < mismatch(up_to(2.25), phi0=np.pi / 4, **given) < limit
    assert exact(0.1, phi0=np.pi / 4, **given) == pytest.approx(0.75 * delta_theta**2, rel=limit)
    others = exact(up_to(2.25), phi0=[[0.2], [0.5], [1.1], [1.4]], **given)
    assert (np.abs(others) < exact(up_to(2.25), phi0=np.pi / 4, **given)).all()


@pytest.mark.parametrize("delta_theta", [0.05, 0.1])
def test_figure_4_ab_minimum_at_2_331_and_a_singularity_that_the_series_lacks(delta_theta):
    given = {"phi0": np.pi / 2, "delta_theta": delta_theta}
    assert exact(2.331, **given) == pytest.approx(-0.69 * delta_theta, rel=0.03)
    assert mismatch(up_to(2.331, 0.765), **given) < 0.03
    assert mismatch(3.0, **given) < 0.12
    assert mismatch(np.pi + np.array([-0.006, 0.006]), **given) > 0.5


def test_figure_4_c_an_offset_of_0_08_squeezes_the_singularity_to_a_point():
    near = up_to(3.1, 2.9)
    assert mismatch(near, phi0=np.pi / 2 + 0.08, delta_theta=0.1) < 0.02
    assert mismatch(near, phi0=np.pi / 2, delta_theta=0.1) > 0.15


def test_figure_4_d_at_a_phase_of_1_8_the_error_passes_the_series_worst_case_near_pi():
    rising = np.abs(exact(up_to(3.1, 2.7), phi0=1.8, delta_theta=0.1))
    assert (np.diff(rising) > 0).all()
    assert rising[-1] > 1.3 * abs(equation_16(3.1, np.pi / 2, 0.1))


def test_figure_5_a_the_terms_of_ols4_add():
    psi_m, given = up_to(2.5), {"algorithm": "ols4", "phi0": np.pi / 4}
    amplitude, start_phase = equation_12(psi_m, np.pi / 4, 0.01), equation_15(psi_m, np.pi / 4, 0.2)
    both = {"delta_psi": 0.01, "delta_theta": 0.2}
    assert analytic_error(psi_m=psi_m, **given, **both).error == pytest.approx(amplitude + start_phase)
    assert mismatch(psi_m, **given, **both) < 0.06
    # Both terms count with the caption's values. With the text's, which are swapped, one is lost.
    assert (np.abs(amplitude) > 0.15 * start_phase).all()
    assert (equation_15(psi_m, np.pi / 4, 0.01) < 1e-3 * np.abs(equation_12(psi_m, np.pi / 4, 0.2))).all()


def test_figure_5_b_the_terms_of_4_plus_1_add_except_near_pi():
    psi_m, given = np.array([0.8, 1.2, 1.6, 2.0, 3.0]), {"phi0": 1.86, "delta_psi": 0.05, "delta_theta": 0.05}
    result = analytic_error(psi_m=psi_m, **given)
    assert result.error == pytest.approx(equation_12(psi_m, 1.86, 0.05) + equation_16(psi_m, 1.86, 0.05))
    gap = np.abs(result.error - exact(psi_m, **given))
    assert gap[:-1].max() < 0.005
    assert gap[-1] > 0.1
