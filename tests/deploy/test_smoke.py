"""One use of each dependency, through the real command and server. `make lowest` runs it on the oldest."""

import subprocess

import httpx
import numpy as np
import pytest

import harmophase
from harmophase_service.client import Client
from tests.engine.formats import made_files as made
from tests.engine.formats.test_binary import FILES
from tests.servers import COMMAND, refused, server_process

SETTING = {"psi_m": 2.4, "sample_rate": 200e3, "modulation_frequency": 10e3}
RECORD = harmophase.synthesize(**SETTING, tones=[harmophase.Tone(2, 120)], n_samples=20_000)
NPY = made.written(np.save, RECORD.samples)


@pytest.fixture(scope="module")
def url():
    with server_process("--workers", "1") as (_, address):
        yield address


@pytest.mark.parametrize("path", ["/", "/docs", "/openapi.json", "/metrics", "/v1/algorithms"])
def test_pages(http, path):
    assert http.get(path).status_code == 200


@pytest.mark.parametrize("options", [{}, {"calibrate": "track"}, {"algorithm": "ml"}])
def test_the_phase_comes_back(url, options):
    with Client(url, block_bytes=50_000) as client:
        result = client.demodulate(RECORD.samples, **SETTING, **options)
    instants = result.first_index + result.step * np.arange(len(result.phase))
    np.testing.assert_allclose(result.phase, np.interp(instants, np.arange(20_000), RECORD.phase), atol=0.01)


def test_a_stream(url):
    with Client(url) as client, client.stream(**SETTING) as stream:
        phase = harmophase.join([stream.push(RECORD.samples), stream.finish()]).phase
    np.testing.assert_allclose(phase, harmophase.demodulate(RECORD.samples, **SETTING).phase, atol=1e-9)


def test_a_form_an_offered_upgrade_a_plot_and_a_refusal(http, url):
    offer = {"Connection": "Upgrade", "Upgrade": "h2c"}
    reply = httpx.post(f"{url}/v1/spectrum", data=SETTING, files={"file": NPY}, headers=offer, timeout=60)
    assert reply.json()["tone"]["frequency"] == pytest.approx(120, abs=0.1)
    assert http.post("/v1/spectrum", params=SETTING | {"format": "png"}, content=NPY).content[1:4] == b"PNG"
    in_metres = SETTING | {"format": "svg", "wavelength": 633e-9}
    assert "<svg" in http.post("/v1/demodulate", params=in_metres, content=NPY).text
    assert http.post("/v1/recommend", json={"algorithm": "ols4"}).json()["ranges"]
    refused(http.post("/v1/demodulate", json={"samples": [1, 2], "psi_m": "deep"}), 422, "invalid_parameter")


@pytest.mark.parametrize(
    ("data", "n_samples"),
    [
        (FILES["mat"][0], 40),
        (FILES["tdms"][0], 40),
        (made.hdf5(lambda file: file.create_dataset("pd", data=made.VOLTS).attrs.create("fs", 9)), 60),
        (made.xlsx({"Data": [["PD"], *zip(made.VOLTS)]}), 60),
        (made.rigol_ds1000z(), 60),
        (b"12:00:01,1.5\n12:00:02,0.5\n12:00:03,2.5\n", 3),
    ],
    ids=["mat", "tdms", "hdf5", "xlsx", "rigol", "text"],
)
def test_files(http, data, n_samples):
    assert http.post("/v1/inspect", content=data).json()["n_samples"] == n_samples


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["demodulate", "--help"], 0, b"--psi-m"),
        (["demodulate"], 2, b"Missing"),
        (["error", "--psi-m", "2"], 0, b"error"),
    ],
    ids=["help", "missing argument", "a job"],
)
def test_the_command(arguments, status, words):
    done = subprocess.run([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert (done.returncode, words in done.stdout, b"Traceback" in done.stdout) == (status, True, False)
