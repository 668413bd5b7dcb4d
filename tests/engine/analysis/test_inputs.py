"""Broadcasting, guards, the bound on work and bad input, for all four functions."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

from harmophase.analysis import DEFAULT_MAX_WORK, analytic_error, recommend, simulated_error, tolerance
from harmophase.analysis.grid import ParameterGrid
from harmophase.problems import HarmophaseError
from tests.engine.analysis.reference import codes, equation_12, equation_16, refused

TOLERANCE = partial(tolerance, max_error=0.01)
AT_PSI_M = [(analytic_error, "error"), (simulated_error, "error"), (TOLERANCE, "delta_psi")]
MILLION = np.linspace(0.1, 3, 10**6)


@given(mutually_broadcastable_shapes(num_shapes=4, max_dims=4, max_side=3))
def test_parameters_broadcast_as_in_numpy(shapes):
    generator = np.random.default_rng(0)
    psi_m, phi0, delta_psi, delta_theta = (generator.uniform(0.5, 2, shape) for shape in shapes.input_shapes)
    if psi_m.ndim:
        psi_m.flat[-1] = np.pi
    result = analytic_error(psi_m=psi_m, phi0=phi0, delta_psi=delta_psi / 100, delta_theta=delta_theta / 100)
    expected = equation_12(psi_m, phi0, delta_psi / 100) + equation_16(psi_m, phi0, delta_theta / 100)
    assert result.error.shape == result.valid.shape == result.noise_rms.shape == shapes.result_shape
    np.testing.assert_allclose(result.error, np.where(psi_m == np.pi, np.nan, expected), atol=1e-12)
    assert ("psi_m_singular" in codes(result)) == bool(psi_m.ndim)


def test_a_grid_of_many_blocks():
    psi_m, delta_psi = np.linspace(0.1, 3, 300), np.linspace(-0.01, 0.01, 70)[:, None]
    phi0 = np.array([0.3, 1.0, 2.0])[:, None, None]
    result = analytic_error(psi_m=psi_m, delta_psi=delta_psi, phi0=phi0)
    np.testing.assert_allclose(result.error, equation_12(psi_m, phi0, delta_psi), 1e-9)


@pytest.mark.parametrize(("function", "field"), AT_PSI_M)
def test_a_forbidden_amplitude_is_refused_alone_and_void_in_an_array(function, field):
    with refused("psi_m_singular", "psi_m"):
        function(psi_m=3.12)
    with refused("singular_modulation", "psi_m"):
        function(psi_m=2, theta=np.pi / 4)
    result = function(psi_m=[0, 2, 3.12])
    assert np.isnan(getattr(result, field)).tolist() == [True, False, True]
    assert codes(result) == ["psi_m_singular"]
    assert "2 of 3" in result.warnings[0].message
    assert np.isnan(getattr(function(psi_m=[1, 2], theta=np.pi / 4), field)).all()
    assert np.isfinite(getattr(function(psi_m=np.pi, samples_per_period=12), field))
    assert codes(function(psi_m=[0.2, 2])) == ["high_noise_gain"]


def test_void_points_are_not_valid():
    assert analytic_error(psi_m=[2, np.pi]).valid.tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "parameter"),
    [
        (partial(analytic_error, psi_m=MILLION, samples_per_period=5000), "psi_m"),
        (partial(simulated_error, psi_m=2, delta_psi=MILLION, samples_per_period=5000), "delta_psi"),
        (partial(simulated_error, psi_m=MILLION, noise=0.1), "trials"),
        (partial(TOLERANCE, psi_m=MILLION, samples_per_period=500), "psi_m"),
        (partial(recommend, algorithm="pgc", samples_per_period=20_000), "samples_per_period"),
        (partial(analytic_error, psi_m=2, samples_per_period=1e308, algorithm="pgc"), "samples_per_period"),
    ],
)
def test_too_much_work_is_refused_before_it_starts(call, parameter):
    with refused("too_much_work", parameter):
        call(max_work=DEFAULT_MAX_WORK)


@pytest.mark.parametrize(
    "call",
    [
        partial(analytic_error, delta_psi=0.01, delta_theta=0.01, phase_rate=0.01, noise=0.01),
        partial(simulated_error, delta_psi=0.01, noise=0.01, trials=100),
        TOLERANCE,
    ],
)
def test_the_default_bound_admits_a_million_points(call, monkeypatch):
    class StartedError(Exception):
        pass

    def start(grid):
        raise StartedError

    monkeypatch.setattr(ParameterGrid, "blocks", start)
    with pytest.raises(StartedError):
        call(psi_m=MILLION, max_work=DEFAULT_MAX_WORK)


@pytest.mark.parametrize(
    ("function", "parameter", "value", "code"),
    [
        (analytic_error, "psi_m", None, "missing_parameter"),
        (analytic_error, "psi_m", [], "invalid_parameter"),
        (analytic_error, "psi_m", [[1, 2], [1]], "invalid_parameter"),
        (analytic_error, "psi_m", [1, -1], "invalid_parameter"),
        (analytic_error, "phi0", [1, np.nan], "invalid_parameter"),
        (analytic_error, "phi0", [1, 2, 3], "shape_mismatch"),
        (analytic_error, "delta_psi", "0.1", "invalid_parameter"),
        (analytic_error, "phase_rate", 100, "invalid_parameter"),
        (analytic_error, "noise", -1, "invalid_parameter"),
        (analytic_error, "samples_per_period", 0, "invalid_parameter"),
        (simulated_error, "trials", 0, "invalid_parameter"),
        (simulated_error, "seed", -1, "invalid_parameter"),
        (tolerance, "max_error", 0, "invalid_parameter"),
        (tolerance, "max_error", 4, "invalid_parameter"),
    ],
)
def test_bad_input_names_its_parameter(function, parameter, value, code):
    with refused(code, parameter):
        function(**{"psi_m": [1, 2], parameter: value})


EXTREMES = st.sampled_from(
    [0, 5e-324, 1e-160, 1e-12, 0.01, -1, 1, 3, np.pi, 1e3, 1e4, 1e6, 1e12, -1e308, np.nan]
)
DISTURBANCES = ["delta_psi", "delta_theta", "phase_rate", "phase_acceleration", "noise", "theta"]


@settings(max_examples=150)
@given(
    st.sampled_from(["auto", "ols4", "ols", "compensated", "pgc"]),
    st.sampled_from([None, 3, 4.5, 7]),
    st.dictionaries(st.sampled_from([*DISTURBANCES, "psi_m", "phi0", "max_error"]), EXTREMES, max_size=3),
)
def test_extreme_numbers_give_a_finite_result_or_a_refusal(algorithm, period, numbers):
    def some(*names):
        chosen = {name: value for name, value in ({"psi_m": 2} | numbers).items() if name in names}
        return chosen | {"algorithm": algorithm, "samples_per_period": period}

    with suppress(HarmophaseError):
        result = analytic_error(**some(*DISTURBANCES, "psi_m", "phi0"))
        assert np.isfinite([result.error, result.noise_rms]).all()
    with suppress(HarmophaseError):
        result = simulated_error(**some(*DISTURBANCES, "psi_m", "phi0"), trials=10)
        assert np.abs([result.error, result.noise_rms]).max() <= np.pi
    with suppress(HarmophaseError):
        result = TOLERANCE(**some("psi_m", "theta", "max_error"))
        assert 0 <= result.delta_psi <= 1
    with suppress(HarmophaseError):
        budget = recommend(**some(*DISTURBANCES, "max_error"), psi_m_max=2).budget
        assert np.isfinite(budget.total[budget.allowed]).all()
