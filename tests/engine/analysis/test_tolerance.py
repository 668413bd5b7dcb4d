import numpy as np
import pytest

from harmophase.algorithms import Coefficients
from harmophase.analysis import simulated_error, tolerance
from tests.engine.analysis.reference import HARIHARAN, SETTINGS, brute_worst, codes, equation_17


def test_small_errors_invert_the_closed_forms():
    psi_m = np.array([[0.5, 1.9], [2.8, 4.0]])
    amplitude, ols4, four_plus_one = equation_17(psi_m, 1)
    result = tolerance(psi_m=psi_m, max_error=1e-7)
    np.testing.assert_allclose(result.delta_psi, 1e-7 / amplitude, 1e-5)
    np.testing.assert_allclose(result.delta_theta, 1e-7 / four_plus_one, 1e-5)
    second_order = tolerance(psi_m=psi_m, max_error=1e-7, algorithm="ols4").delta_theta
    np.testing.assert_allclose(second_order, np.sqrt(1e-7 / ols4), 1e-5)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("source", ["delta_psi", "delta_theta"])
def test_the_worse_sign_just_meets_the_error(setting, source):
    size = float(getattr(tolerance(psi_m=2.4, max_error=0.05, **setting), source))
    worst = max(brute_worst(2.4, **setting, **{source: each}) for each in (size, -size))
    assert 0.05 * (1 - 1e-5) < worst <= 0.05


@pytest.mark.parametrize("setting", [*SETTINGS[:4], {"algorithm": "ols", "samples_per_period": 12.5}])
@pytest.mark.parametrize("max_error", [1e-3, 0.03, 0.4, 2.0])
def test_it_is_the_first_crossing(setting, max_error):
    psi_m = np.array([0.7, 2.0, 3.0, 3.42, 3.67, 5.5, 14.0, 40.3])
    result = tolerance(psi_m=psi_m, max_error=max_error, **setting)
    for source in ("delta_psi", "delta_theta"):
        size = getattr(result, source)
        known = ~np.isnan(size)
        assert known.sum() >= 6
        inside, beyond = (
            simulated_error(psi_m=psi_m[known], **setting, **{source: size[known] * shares[:, None]}).error
            for shares in (np.linspace(-1, 1, 401), np.array([-1.00001, 1.00001]))
        )
        assert inside.max() <= max_error
        assert (beyond.max(axis=0) > max_error).all()


def test_own_shifts_have_an_amplitude_tolerance_only():
    result = tolerance(algorithm=HARIHARAN, max_error=1e-5)
    assert (result.delta_psi * np.pi / 2) ** 2 / 4 == pytest.approx(1e-5, rel=1e-3)
    assert np.isnan(result.delta_theta)
    assert codes(result) == ["no_start_phase"]


def test_rounded_coefficients_use_up_part_or_all_of_the_error():
    given = {"psi_m": 2, "algorithm": Coefficients(a=[0, -1.557, 0, 1.557], b=[1, -1, 1, -1])}
    rounding = float(simulated_error(**given).error)
    rest = tolerance(**given, max_error=1.01 * rounding)
    assert rest.delta_psi == pytest.approx(0.01 * rounding / equation_17(2, 1)[0], rel=1e-3)
    nothing = tolerance(**given, max_error=0.9 * rounding)
    assert nothing.delta_psi == nothing.delta_theta == 0
    assert "max_error_unreachable" in codes(nothing)
