"""However a record reaches the engine, the phase is that of one call of the library."""

import io
import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import harmophase
from harmophase_service.cli import long_files, running
from harmophase_service.cli.commands import app
from harmophase_service.client import Client
from tests.servers import refused
from tests.simulator import TURN, Hardware

PLAIN = Hardware(period=20.3, psi_m=2.4)
FAULTY = replace(PLAIN, drive={2: (0.04, 0.7)}, fringe={2: (0.08, 0.9)})
STATED = {"psi_m": 2.4, "samples_per_period": 20.3}
BENCH = {
    "drive": [{"order": 2, "size": 0.04, "phase": 0.7}],
    "fringe": [{"order": 2, "size": 0.08, "phase": 0.9}],
}
PERIODS = 1500
DRIVE = np.sin(TURN * np.arange(round(PERIODS * 20.3)) / 20.3 + PLAIN.theta)
CASES = {
    "ml with a bench": (FAULTY, None, STATED | {"theta": 0.3, "bench": BENCH}, "ml"),
    "ml, decimated": (PLAIN, None, STATED | {"theta": 0.3, "algorithm": "ml", "decimate": 4}, "ml"),
    "a faulty bench, calibrated": (FAULTY, None, STATED | {"calibrate": "once"}, "ml"),
    "robust, with modulated light": (
        replace(PLAIN, light={1: (0.1, 1.0)}, dark=0.5),
        None,
        STATED
        | {
            "theta": 0.3,
            "algorithm": "robust",
            "intensity_modulation": {"depth": 0.1, "phase": 1.0},
            "dark_offset": 0.5,
        },
        "robust",
    ),
    "a reference": (PLAIN, DRIVE, {"psi_m": 2.4}, "compensated"),
    "a reference, calibrated": (PLAIN, DRIVE, {"calibrate": "once", "model": "basic"}, "compensated"),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    hardware, drive, options, algorithm = CASES[request.param]
    samples = hardware.record(periods=PERIODS)
    expected = harmophase.demodulate(samples, reference=drive, include=["uncertainty"], **options)
    assert expected.algorithm == algorithm
    assert np.std(expected.phase - hardware.tone()(expected.index)) < 1e-3
    return samples, drive, options, expected


def assert_same(found, expected):
    np.testing.assert_allclose(found["phase"], expected.phase, rtol=0, atol=1e-6)
    assert found["first_index"] == pytest.approx(expected.first_index)
    assert found["phase_uncertainty"] == pytest.approx(expected.phase_uncertainty, rel=0.3)


def test_as_json(http, case):
    samples, drive, options, expected = case
    body = options | {"samples": samples.tolist(), "reference": None if drive is None else drive.tolist()}
    reply = http.post("/v1/demodulate?include=uncertainty", json=body).json()
    assert_same(reply, expected)
    np.testing.assert_allclose(reply["uncertainty"], expected.uncertainty, rtol=1e-6)


def test_through_the_client_in_blocks(url, case):
    samples, drive, options, expected = case
    with Client(url, block_bytes=40_000) as client:
        result = client.demodulate(samples, reference=drive, **options)
    assert_same(vars(result) | {"phase_uncertainty": result.phase_uncertainty}, expected)


@pytest.mark.parametrize("remote", [False, True], ids=["local", "remote"])
def test_as_a_long_file(url, case, remote, tmp_path, monkeypatch):
    samples, drive, options, expected = case
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(running, "_LONG_FILE_BYTES", 0)
    monkeypatch.setattr(long_files, "_BLOCK_VALUES", 7001)
    np.save(file := tmp_path / "in.npy", samples if drive is None else [drive, samples])
    line = [
        "demodulate",
        str(file),
        "--json",
        *["--reference", "0"] * (drive is not None),
        *["--url", url] * remote,
    ]
    for name, value in options.items():
        line += [f"--{name.replace('_', '-')}", json.dumps(value).strip('"')]
    assert_same(json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout), expected)


def test_the_reference_is_no_channel_of_the_result(http):
    samples, file = PLAIN.record(periods=PERIODS), io.StringIO()
    np.savetxt(
        file, np.transpose([samples, DRIVE, 2 * samples]), header="a,drive,b", delimiter=",", comments=""
    )

    def post(**query):
        return http.post("/v1/demodulate", params={"psi_m": 2.4} | query, content=file.getvalue())

    assert post(reference="drive", channel="all").json()["channels"] == ["a", "b"]
    assert post(reference=1, channel=2).json()["channels"] == ["b"]
    refused(post(reference="drive"), 422, "channel_required")
    refused(post(reference="drive", channel="drive"), 422, "conflicting_parameters")
    assert refused(post(reference="driv", channel="a"), 422, "unknown_channel")["parameter"] == "reference"


def test_weights_sent_back_give_the_same_phase(url):
    hardware, setting = Hardware(period=16, psi_m=3), {"psi_m": 3, "theta": 0.3, "samples_per_period": 16}
    samples = hardware.record(periods=50)
    with Client(url) as client:
        made = client.weights(algorithm="robust", **setting)
        own = client.demodulate(samples, algorithm=harmophase.Coefficients(made.a, made.b), **setting)
    np.testing.assert_allclose(
        own.phase, harmophase.demodulate(samples, algorithm="robust", **setting).phase, atol=1e-9
    )
