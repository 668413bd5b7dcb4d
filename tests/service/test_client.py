import shutil
import ssl
import subprocess
from dataclasses import replace

import httpx
import numpy as np
import pytest

import harmophase
from harmophase import Coefficients, HarmophaseError, Tone, demodulate, join
from harmophase_service.client import Client, ServiceError, ServiceUnavailable, connection
from tests.servers import free_port, serving
from tests.signals import codes, fringe, tone

SETTING = {"psi_m": 2.4, "theta": 0.3, "samples_per_period": 12.3}
CHANNELS = np.array([fringe(tone(9 + n, 5000), 30_000, 2.4, 12.3, 0.3, noise=1e-3, seed=n) for n in range(2)])


@pytest.fixture
def client(url):
    with Client(url, block_bytes=20_000) as made:
        yield made


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(connection, "time", type("Clock", (), {"sleep": taken.append}))
    return taken


@pytest.mark.parametrize(
    "samples", [CHANNELS[0], CHANNELS[:1], CHANNELS], ids=["flat", "one row", "two rows"]
)
@pytest.mark.parametrize("decimate", [1, 7])
def test_blocks_give_the_local_result(client, samples, decimate):
    options = SETTING | {
        "decimate": decimate,
        "include": ["amplitude"],
        "wavelength": 633e-9,
        "sample_rate": 1e5,
    }
    remote, local = client.demodulate(samples, **options), demodulate(samples, **options)
    for name in ("phase", "amplitude", "displacement", "time"):
        np.testing.assert_allclose(
            getattr(remote, name), getattr(local, name), rtol=0, atol=1e-9, strict=True
        )
    assert (remote.next_index, remote.warnings) == (local.next_index, local.warnings)


def test_a_channel_that_starts_with_a_long_gap(client):
    samples = CHANNELS.copy()
    samples[1, :5000] = np.nan
    remote = client.demodulate(samples, **SETTING)
    np.testing.assert_allclose(remote.phase, demodulate(samples, **SETTING).phase, rtol=0, atol=1e-9)
    assert [warning.code for warning in remote.warnings].count("gaps") == 1


@pytest.mark.parametrize("mode", ["once", "track"])
def test_a_long_record_is_calibrated_as_one(client, mode):
    result = client.demodulate(CHANNELS, psi_m=2.3, samples_per_period=12.3, calibrate=mode)
    truth = [tone(9 + n, 5000)(result.index) for n in range(2)]
    assert np.std(result.phase - truth) < 7e-4
    assert [each.psi_m for each in result.calibrations] == pytest.approx([2.4, 2.4], abs=1e-3)
    assert len(result.drifts) == (2 if mode == "track" else 0)
    assert codes(result) <= {"leftover_samples"}


def test_stream(client):
    with client.stream(**SETTING) as stream:
        result = join([*map(stream.push, np.array_split(CHANNELS, [3, 4, 20_000], axis=1)), stream.finish()])
    np.testing.assert_allclose(result.phase, demodulate(CHANNELS, **SETTING).phase, rtol=0, atol=1e-9)
    with pytest.raises(ServiceError, match="singular"), client.stream(psi_m=np.pi) as stream:
        stream.push(np.ones(9))


def test_the_other_routes_give_the_engine_s_values(client):
    asked = {"psi_m": np.array([1.0, np.pi]), "delta_psi": 0.01}
    for name in ("analytic_error", "simulated_error"):
        np.testing.assert_array_equal(
            getattr(client, name)(**asked).error, getattr(harmophase, name)(**asked).error
        )
    assert (
        client.tolerance(psi_m=2, max_error=0.01).delta_psi
        == harmophase.tolerance(psi_m=2, max_error=0.01).delta_psi
    )
    assert client.recommend(algorithm="ols4").ranges == list(harmophase.recommend(algorithm="ols4").ranges)
    made = {"psi_m": 2, "n_samples": 4000, "tones": [Tone(2, 0.002)], "adc_bits": 12}
    samples = client.synthesize(**made).samples
    np.testing.assert_array_equal(samples, harmophase.synthesize(**made).samples, strict=True)
    assert client.spectrum(samples, psi_m=2).tone.amplitude == pytest.approx(2, abs=1e-3)
    assert client.inspect(samples.tobytes(), dtype="uint16").n_samples == 4000
    three_step = Coefficients([0, -(3**0.5), 3**0.5], [2, -1, -1], shifts=np.arange(3) * 2 * np.pi / 3)
    assert client.demodulate(np.cos(1 + three_step.shifts), algorithm=three_step).phase == pytest.approx([1])
    assert (client.health().status, client.algorithms().guard_band) == ("ok", 0.05)


@pytest.mark.parametrize(
    ("options", "code"),
    [({"psi_m": np.pi}, "psi_m_singular"), ({"psi_m": 2, "theta": np.nan}, "invalid_parameter")],
)
def test_problems_are_raised(client, options, code):
    with pytest.raises(HarmophaseError) as refusal:
        client.demodulate(np.ones(9), **options)
    assert (refusal.value.status, refusal.value.code, refusal.value.parameter) == (
        422,
        code,
        list(options)[-1],
    )


def test_busy_and_lost_calls_are_repeated(url, pauses):
    faults = [
        httpx.Response(503, headers={"retry-after": "7"}),
        httpx.ReadError("reset"),
        httpx.Response(502),
    ]

    def flaky(request):
        fault = faults.pop(0) if faults else real.handle_request(request)
        if isinstance(fault, Exception):
            raise fault
        return fault

    with httpx.HTTPTransport() as real, Client(url, transport=httpx.MockTransport(flaky)) as client:
        np.testing.assert_array_equal(
            client.demodulate(CHANNELS, **SETTING).phase, demodulate(CHANNELS, **SETTING).phase
        )
    assert len(pauses) == 3
    assert pauses[0] >= 7


def test_retries_end(pauses):
    with pytest.raises(ServiceUnavailable, match="Check the URL"):
        Client(f"127.0.0.1:{free_port()}", retries=2).health()
    assert len(pauses) == 2


def test_the_key(monkeypatch):
    with serving(api_key="sésame-鍵") as url:
        for call in (Client(url).algorithms, lambda: Client(url).stream(psi_m=2).push([1.0])):
            with pytest.raises(ServiceError) as refusal:
                call()
            assert refusal.value.code == "unauthorized"
        monkeypatch.setenv("HARMOPHASE_API_KEY", "sésame-鍵")
        with Client(url) as client, client.stream(psi_m=2) as stream:
            assert client.algorithms().algorithms
            assert stream.push([1.0]).phase.size == 0


def test_each_channel_keeps_the_sign_of_its_own_saved_calibration(client):
    thetas, phase = (0.2, 3.2), tone(3, 5000)
    samples = np.array([fringe(phase, 30_000, 2.4, 12.3, theta, noise=1e-3) for theta in thetas])
    first = harmophase.calibrate(samples[0], psi_m=2.4, theta=0.2, samples_per_period=12.3)
    saved = [replace(first, theta=theta) for theta in thetas]
    result = client.demodulate(samples, calibration=saved, calibrate="once")
    assert np.abs(result.phase - phase(result.index)).max() < 0.01


def test_a_warning_keeps_its_channel_and_ranges(client):
    samples = CHANNELS[:, :1000].copy()
    samples[1, 500:510] = np.nan
    with client.stream(**SETTING) as stream:
        streamed = join([stream.push(samples), stream.finish()])
    for result in (client.demodulate(samples, **SETTING), streamed):
        (gaps,) = (warning for warning in result.warnings if warning.code == "gaps")
        ((first, last),) = gaps.ranges
        assert gaps.channel == 1
        assert 450 < first <= 500 and 509 <= last < 560  # noqa: PT018


def test_a_push_above_the_frame_limit_is_split(monkeypatch):
    with serving(max_frame_bytes=100_000) as url, Client(url) as client:
        with pytest.raises(ServiceError, match="MAX_FRAME_BYTES"), client.stream(**SETTING) as stream:
            stream.push(CHANNELS[0, :13_000])
        monkeypatch.setattr("harmophase_service.client.stream._FRAME_BYTES", 100_000)
        with client.stream(**SETTING) as stream:
            result = join([stream.push(CHANNELS), stream.finish()])
    np.testing.assert_allclose(result.phase, demodulate(CHANNELS, **SETTING).phase, rtol=0, atol=1e-9)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_stream_trusts_the_transport_s_certificates(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    trusting = httpx.HTTPTransport(verify=ssl.create_default_context(cafile=certificate))
    with serving(tls=(certificate, key)) as url:
        with Client(url, transport=trusting) as client, client.stream(**SETTING) as stream:
            phase = stream.push(CHANNELS).phase
        with pytest.raises(ServiceUnavailable, match="CERTIFICATE"):
            Client(url).stream(**SETTING).push(CHANNELS)
    np.testing.assert_allclose(phase, demodulate(CHANNELS, **SETTING).phase, rtol=0, atol=1e-9)


def test_one_upload_gives_everything(client):
    file = CHANNELS[0].tobytes()
    reply = client.report(file, dtype="f8", figures=["phase"], include=["uncertainty"], **SETTING)
    local = demodulate(CHANNELS[0], include=["uncertainty"], **SETTING)
    np.testing.assert_array_equal([reply.phase, reply.uncertainty], [local.phase, local.uncertainty])
    assert reply.spectrum.tone.amplitude == pytest.approx(9, abs=0.01)
    assert "<svg" in reply.figures["phase"].svg
    assert "leftover_samples" in codes(local) - codes(reply)

    short = client.report(file[: 8 * 35], dtype="f8", **SETTING)
    assert (len(short.phase), short.spectrum.refusal.code) == (1, "too_few_samples")
    assert "leftover_samples" in codes(short)
