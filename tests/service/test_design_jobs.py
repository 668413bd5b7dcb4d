"""The routes that design for a bench, used as a pipeline would use them."""

import io

import numpy as np
import pytest

from tests.benches import ALL_LINEAR, described

BENCH = described(ALL_LINEAR)[0].to_dict()
SETTING = {"psi_m": 2.7, "theta": 0.3, "samples_per_period": 24}


def post(http, route, **body):
    response = http.post(f"/v1/{route}", json=body)
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.parametrize("extra", [{}, {"bench": BENCH}])
@pytest.mark.parametrize("bits", [None, 10])
def test_weights_go_back_as_own_coefficients(http, extra, bits):
    setting = SETTING | extra
    samples = post(http, "synthesize", **setting, phase_rate=1e-3, n_samples=7000)["samples"]
    found = post(http, "weights", **setting, algorithm="robust", bits=bits)
    own = {name: found[name] for name in ("a", "b", "step")}
    phases = [
        post(http, "demodulate", samples=samples, algorithm=each, **setting)["phase"]
        for each in (own, "robust")
    ]
    difference = np.abs(np.subtract(*phases)).max()
    assert difference == pytest.approx(found["rounding_error"] or 0, rel=0.1, abs=1e-10)

    table = http.post("/v1/weights?format=csv", json=setting | {"algorithm": "robust", "bits": bits})
    columns = np.loadtxt(io.StringIO(table.text), delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(columns, [found["a"], found["b"]])
    assert table.headers["x-harmophase-step"] == "24"


def test_the_simulated_error_is_that_of_the_synthesized_bench(http):
    samples = post(http, "synthesize", **SETTING, bench=BENCH, phi0=0.8, n_samples=49)["samples"]
    (phase,) = post(http, "demodulate", samples=samples, **SETTING)["phase"]
    error = post(http, "error/simulated", **SETTING, bench=BENCH, phi0=0.8)["error"]
    assert abs(error) > 0.01
    assert phase - 0.8 == pytest.approx(error, abs=1e-9)


def test_advice_and_tolerances_know_whether_the_bench_is_corrected(http):
    asked = {"samples_per_period": 24, "bench": BENCH, "max_error": 0.005}
    assert post(http, "recommend", **asked)["ranges"] == []
    assert post(http, "recommend", **asked, correct_bench=True)["by_source"]["bench"]
    assert post(http, "tolerance", **asked, psi_m=2.7)["delta_psi"] == 0
    assert post(http, "tolerance", **asked, psi_m=2.7, correct_bench=True)["delta_psi"] > 1e-3


@pytest.mark.parametrize("algorithm", ["compensated", "ml"])
def test_a_synthesized_fast_tone_comes_back_whole(http, algorithm):
    setting = SETTING | {"modulation_frequency": 1e4, "bench": BENCH}
    tones = [{"amplitude": 0.05, "frequency": 3700}]
    samples = post(http, "synthesize", **setting, tones=tones, n_samples=12_000)["samples"]
    tone = post(http, "spectrum", samples=samples, algorithm=algorithm, **setting)["tone"]
    assert tone["amplitude"] == pytest.approx(0.05, rel=0.005)
