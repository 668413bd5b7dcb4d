"""Callers that read only an older calibration, and services that are older than the client."""

import io
import json
import re
import subprocess
from pathlib import Path

import httpx
import numpy as np
import pytest
from websockets.sync.client import connect

import harmophase_service
from harmophase import Calibration, demodulate, join, recommend
from harmophase.calibration import FORMAT_VERSION
from harmophase_service.client import Client, ServiceError
from harmophase_service.encoding.binary import npz_chunks, read_npz
from harmophase_service.refusals import unknown_parameter
from harmophase_service.schemas.base import Parameters
from harmophase_service.settings import Settings
from tests.servers import COMMAND, refused, serving
from tests.signals import codes, fringe, tone

NOMINAL = {"psi_m": 2.4, "samples_per_period": 20}
PLAIN = fringe(tone(3, 50_000), 12_000, 2.4, 20, noise=1e-3)
FAULTY = PLAIN + 0.1 * (PLAIN - 2) ** 2
REDUCED = "calibration_reduced"


def post(http, route, samples, **asked):
    file = io.BytesIO()
    np.save(file, samples)
    once = {} if route == "calibrate" else {"calibrate": "once"}
    return http.post(
        f"/v1/{route}", params=NOMINAL | once | {"channel": "all"} | asked, content=file.getvalue()
    )


def reductions(document):
    return [warning.get("channel") for warning in document["warnings"] if warning["code"] == REDUCED]


@pytest.fixture(scope="module")
def whole():
    return demodulate(FAULTY, calibrate="once", **NOMINAL)


@pytest.fixture(scope="module")
def url_for_version_1():
    with serving(calibration_version=1) as url:
        yield url


@pytest.mark.parametrize("route", ["calibrate", "demodulate", "spectrum", "report"])
@pytest.mark.parametrize(("asked", "version"), [({}, 2), ({"calibration_version": 1}, 1)])
def test_a_reply_holds_the_version_asked_for(http, whole, route, asked, version):
    reply = post(http, route, FAULTY, **asked).json()
    document = reply.get("calibration", reply)
    assert document["version"] == version
    assert len(reductions(document)) == len(reductions(reply)) == (version == 1)
    assert Calibration.from_dict(document).bench.is_basic == (version == 1)
    if "phase" in reply:
        np.testing.assert_allclose(reply["phase"], whole.phase, atol=1e-9)


@pytest.mark.parametrize(("route", "field"), [("calibrate", "calibrations"), ("demodulate", "calibration")])
def test_only_the_channel_that_loses_something_is_warned_of(http, route, field):
    reply = post(http, route, [PLAIN, FAULTY], calibration_version=1).json()
    assert [(each["version"], len(reductions(each))) for each in reply[field]] == [(1, 0), (1, 1)]
    assert reductions(reply) == [1]


def test_npz_and_its_headers(http):
    response = post(http, "demodulate", FAULTY, calibration_version=1, format="npz")
    assert read_npz(response.content)["calibration"]["version"] == 1
    assert json.loads(response.headers["x-harmophase-calibration"])["version"] == 1
    assert REDUCED in response.headers["x-harmophase-warnings"].split(",")


def test_a_later_version_is_taken_and_a_zeroth_is_not(http, whole):
    assert (
        post(http, "calibrate", FAULTY, calibration_version=99).json()["version"] == whole.calibration.version
    )
    refused(post(http, "calibrate", FAULTY, calibration_version=0), 422, "invalid_parameter", "first version")


def test_the_setting_serves_callers_that_name_no_version(url_for_version_1, monkeypatch):
    with connect(f"ws{url_for_version_1[4:]}/v1/stream") as socket:
        socket.send(json.dumps(NOMINAL | {"dtype": "f8", "calibrate": "once"}))
        replies = [
            socket.send(frame) or json.loads(socket.recv(60)) for frame in (FAULTY.tobytes(), b"", "end")
        ]
    assert [reply["calibration"]["version"] for reply in replies if "calibration" in reply] == [1]
    assert sum(len(reductions(reply)) for reply in replies) == 1
    monkeypatch.setenv("HARMOPHASE_CALIBRATION_VERSION", "1")
    assert (Settings().calibration_version, Settings().for_local_use().calibration_version) == (
        1,
        FORMAT_VERSION,
    )


def test_the_client_the_command_and_the_page_name_their_own(url_for_version_1, whole, tmp_path):
    version = whole.calibration.version
    with Client(url_for_version_1) as client, client.stream(calibrate="once", **NOMINAL) as stream:
        assert client.calibrate(FAULTY, **NOMINAL).version == version > 1
        assert stream.push(FAULTY).calibration.version == version
    np.save(file := tmp_path / "faulty.npy", FAULTY)
    arguments = ["calibrate", file, "--samples-per-period", "20", "--json", "--url", url_for_version_1]
    assert json.loads(subprocess.check_output([*COMMAND, *arguments]))["version"] == version
    page = (Path(harmophase_service.__file__).parent / "page/demodulate.js").read_text("utf-8")
    assert re.findall(r"CALIBRATION_VERSION = (\d+)", page) == [str(FORMAT_VERSION)]


@pytest.mark.parametrize("asked", [{}, {"calibration_version": 1}])
def test_the_client_s_blocks_have_the_whole_fit(url_for_version_1, whole, asked):
    with Client(url_for_version_1, block_bytes=32_000) as client:
        result = client.demodulate(FAULTY, calibrate="once", **NOMINAL, **asked)
    np.testing.assert_allclose(result.phase, whole.phase, atol=1e-6)
    assert (REDUCED in codes(result)) == (result.calibration.version == 1) == bool(asked)


@pytest.fixture
def refusals(monkeypatch):
    """Makes the service refuse later parameters as 0.1.0 does, and lists the refusals."""
    parse, given = Parameters.parse.__func__, []

    def parse_as_before(cls, values, settings):
        for name in {"calibration_version", "model", "share", "sensitivity"} & set(values):
            given.append(name)
            raise unknown_parameter(name, ["order"])
        return parse(cls, values, settings)

    monkeypatch.setattr(Parameters, "parse", classmethod(parse_as_before))
    monkeypatch.setattr("harmophase_service.app.__version__", "0.1.0")
    return given


@pytest.mark.parametrize("streamed", [False, True])
def test_an_older_service_is_spared_what_goes_without_saying(url, refusals, streamed):
    with Client(url) as client:
        for _ in range(2):
            if streamed:
                with client.stream(model="auto", share="none", **NOMINAL) as stream:
                    result = join([stream.push(PLAIN), stream.finish()])
            else:
                result = client.demodulate(PLAIN, model="auto", share="none", **NOMINAL)
            np.testing.assert_allclose(result.phase, demodulate(PLAIN, **NOMINAL).phase, atol=1e-9)
    assert sorted(refusals) == ["calibration_version", "model", "share"]


@pytest.mark.parametrize(
    "asked", [{"model": "basic"}, {"calibration_version": 1}, {"share": "modulation"}, {"sensitivity": 2}]
)
def test_what_an_older_service_cannot_do_is_never_dropped(url, refusals, asked):
    with Client(url) as client, client.stream(**NOMINAL, **asked) as stream:
        client.demodulate(PLAIN, model="auto", **NOMINAL)
        for call in (stream.push, lambda samples: client.demodulate(samples, **NOMINAL, **asked)):
            with pytest.raises(ServiceError, match=r"version 0\.1\.0 .* too old") as refusal:
                call(PLAIN)
            assert (refusal.value.status, refusal.value.parameter) == (422, *asked)


def test_a_misspelling_is_not_blamed_on_a_current_service(url):
    with Client(url) as client, pytest.raises(ServiceError) as refusal:
        client.recommend(facter=2)
    assert refusal.value.detail.endswith("Did you mean factor?")


def answering(content):
    def answer(request):
        if request.url.path == "/healthz":
            return httpx.Response(200, json={"version": "0.1.0"})
        return httpx.Response(200, content=content)

    return Client("http://old.test", transport=httpx.MockTransport(answer))


def test_advice_that_knows_no_bench(http):
    advice = read_npz(http.post("/v1/recommend?format=npz&algorithm=ols4&psi_m_max=6", json={}).content)
    del advice["budget"]["bench"], advice["by_source"]["bench"]
    reply, own = answering(b"".join(npz_chunks(advice))).recommend(), recommend(algorithm="ols4", psi_m_max=6)
    assert len(own.by_source.bench) == 2
    np.testing.assert_allclose(reply.by_source.bench, own.by_source.bench, atol=1e-4)
    assert not reply.budget.bench[reply.budget.allowed].any()


@pytest.mark.parametrize(
    "content",
    [b"", b"<html>", b"[]", b"".join(npz_chunks({"warnings": []}))],
    ids=["empty", "page", "list", "npz"],
)
def test_a_reply_that_cannot_be_read_is_a_service_error(content):
    client = answering(content)
    calls = (client.algorithms, client.recommend, client.synthesize)
    with_samples = (client.demodulate, client.calibrate, client.spectrum)
    for call in (
        *calls,
        *(lambda each=each: each(PLAIN) for each in with_samples),
        lambda: client.inspect(b"1"),
    ):
        with pytest.raises(ServiceError, match="too old") as refusal:
            call()
        assert refusal.value.code == "unreadable_reply"
