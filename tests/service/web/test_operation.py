"""Limits, load, the API key, metrics, logs and shutdown."""

import gzip
import json
import os
import signal
import socket
import sys
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from harmophase.interruption import checkpoint
from harmophase_service import server
from harmophase_service.jobs import JOBS
from harmophase_service.settings import Settings
from tests.servers import is_up, refused, server_process, serving, wait_for
from tests.signals import fringe, ramp
from tests.simulator import PLAIN

SMALL = {"psi_m": 2, "samples": fringe(ramp(0, 0.123456789), 41, 2).tolist()}


def begin(url, path, length, body=b""):
    """A connection that has sent a request's head and this much of its body."""
    connection = socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=30)
    connection.sendall(
        f"POST {path} HTTP/1.1\r\nHost: test\r\nContent-Length: {length}\r\n\r\n".encode() + body
    )
    return closing(connection)


def small_status(url):
    return httpx.post(f"{url}/v1/demodulate", json=SMALL).status_code


def in_progress(url):
    """Requests in hand, besides the one that asks."""
    (line,) = (
        x
        for x in httpx.get(f"{url}/metrics").text.splitlines()
        if x.startswith("harmophase_requests_in_progress")
    )
    return float(line.split()[1]) - 1


def test_size_limits_hold_for_every_way_of_sending():
    with serving(max_binary_bytes=10_000, max_text_bytes=1000) as url, httpx.Client(base_url=url) as http:
        raw = "/v1/inspect?dtype=int16"
        assert http.post(raw, content=bytes(10_000)).is_success
        assert http.post(raw, files={"file": bytes(10_000)}).is_success
        refused(http.post(raw, content=bytes(10_002)), 413, "too_large")
        refused(http.post(raw, content=iter([bytes(5000)] * 3)), 413, "too_large")
        refused(http.post(raw, files={"file": bytes(10_002)}), 413, "too_large")
        refused(http.post(raw, content=gzip.compress(bytes(10**6))), 413, "too_large")
        refused(http.post("/v1/inspect", content=b"1\n5\n" * 300), 413, "too_large")
        refused(http.post("/v1/inspect", json={"samples": [1] * 600}), 413, "too_large")
        refused(http.post("/v1/error/analytic", json={"psi_m": [1] * 600}), 413, "too_large")
        with begin(url, raw, 10**12) as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_full_service_says_so_and_a_leaving_client_frees_its_place():
    with serving(max_requests=2) as url:
        with begin(url, "/v1/inspect", 100), begin(url, "/v1/inspect", 100):
            wait_for(lambda: in_progress(url) == 2)
            response = httpx.post(f"{url}/v1/demodulate", json=SMALL)
            refused(response, 503, "busy", "requests")
            assert response.headers["retry-after"] == "1"
            assert httpx.get(f"{url}/healthz").is_success
        wait_for(lambda: small_status(url) == 200, 10)


def test_memory_is_booked_before_it_is_taken():
    with serving(max_memory_bytes=100 * 2**20) as url:
        with begin(url, "/v1/inspect", 90 * 2**20):
            wait_for(lambda: in_progress(url) == 1)
            refused(httpx.post(f"{url}/v1/demodulate", json=SMALL), 503, "busy", "memory")
        wait_for(lambda: small_status(url) == 200, 10)


def test_a_stalled_upload_or_download_frees_its_place():
    with serving(max_requests=1, stall_seconds=0.3) as url:
        with begin(url, "/v1/inspect", 100, b"1\n") as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 408")
        wait_for(lambda: small_status(url) == 200, 10)
        body = b'{"psi_m": 2, "n_samples": 4000000, "format": "raw"}'
        wait_for(lambda: in_progress(url) == 0)
        with begin(url, "/v1/synthesize", len(body), body) as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 200")
            wait_for(lambda: small_status(url) == 200, 10)


def test_work_leaves_the_event_loop_free_and_stops_when_its_client_leaves(monkeypatch):
    started, give_up = threading.Event(), threading.Event()

    def endless(*_):
        started.set()
        while not give_up.wait(0.01):
            checkpoint()

    monkeypatch.setitem(JOBS, "recommend", replace(JOBS["recommend"], call=endless))
    with ExitStack() as stack:
        url = stack.enter_context(serving(max_jobs=1, max_requests=1))
        stack.callback(give_up.set)
        with begin(url, "/v1/recommend", 2, b"{}"):
            assert started.wait(30)
            assert httpx.get(f"{url}/healthz").is_success
            assert small_status(url) == 503
        wait_for(lambda: small_status(url) == 200, 10)


def test_streams_are_bounded_and_an_idle_one_ends():
    with serving(max_streams=1, stream_idle_seconds=1) as url, connect(f"ws{url[4:]}/v1/stream") as first:
        with pytest.raises(InvalidStatus, match="503"), connect(f"ws{url[4:]}/v1/stream"):
            pass
        first.send('{"psi_m": 2, "dtype": "i2"}')
        assert json.loads(first.recv(30))["code"] == "stream_idle"


def test_the_key_guards_every_v1_route_and_nothing_else():
    with serving(api_key="sesame") as url, httpx.Client(base_url=url) as http:
        described = http.get("/openapi.json").json()["paths"]
        for path, operations in described.items():
            ((method, operation),) = operations.items()
            guarded = path.startswith("/v1/")
            assert ("security" in operation) == guarded
            for headers in ({}, {"authorization": "Bearer sesam"}, {b"x-api-key": b"\xff"}):
                assert (http.request(method, path, headers=headers).status_code == 401) == guarded
        for headers in ({"authorization": "Bearer sesame"}, {"x-api-key": "sesame"}):
            assert http.post("/v1/demodulate", json=SMALL, headers=headers).is_success
            with connect(f"ws{url[4:]}/v1/stream", additional_headers=headers) as stream:
                assert stream.response.status_code == 101
        with pytest.raises(InvalidStatus, match="401"), connect(f"ws{url[4:]}/v1/stream"):
            pass


def test_request_ids(http):
    assert http.get("/healthz", headers={"x-request-id": "run-7"}).headers["x-request-id"] == "run-7"
    made = {http.get("/nothing", headers={"x-request-id": "a b"}).headers["x-request-id"] for _ in range(2)}
    assert len(made - {"a b"}) == 2


@pytest.mark.skipif(os.name != "posix", reason="on Windows the workers would outlive the test")
def test_two_workers_share_their_metrics_and_log_no_secrets(tmp_path):
    log = tmp_path / "log"
    with log.open("w") as file, server_process("--workers", "2", log=file, api_key="sesame") as (_, url):
        for _ in range(30):
            assert httpx.post(f"{url}/v1/demodulate", json=SMALL, headers={"x-api-key": "sesame"}).is_success
        httpx.post(f"{url}/v1/demodulate?api_key=sesame", json=SMALL)
        counted = 'harmophase_requests_total{method="POST",route="/v1/demodulate",status="200"} 30.0'
        wait_for(lambda: all(counted in httpx.get(f"{url}/metrics").text for _ in range(6)), 10)
    lines = [json.loads(line) for line in log.read_text("utf-8").splitlines()]
    assert [line["status"] for line in lines if line["message"] == "request"].count(200) == 30
    assert "sesame" not in log.read_text("utf-8")
    assert str(SMALL["samples"][0])[:10] not in log.read_text("utf-8")


def test_a_calibration_logs_its_request_and_none_of_its_decisions(tmp_path):
    log = tmp_path / "log"
    with log.open("w") as file, server_process(log=file, log_level="debug") as (_, url):
        body = {"samples": PLAIN.record(periods=100).tolist()}
        assert httpx.post(f"{url}/v1/calibrate", json=body, timeout=60).is_success
        wait_for(lambda: "/v1/calibrate" in log.read_text("utf-8"))
    greeting, *lines = (json.loads(line) for line in log.read_text("utf-8").splitlines())
    assert greeting["message"].startswith("Serving")
    assert {line["message"] for line in lines} == {"request"}


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
def test_a_dead_worker_s_requests_leave_the_gauge():
    with server_process("--workers", "2") as (process, url), begin(url, "/v1/inspect", 100):
        wait_for(lambda: in_progress(url) == 1)
        for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
            if b"spawn_main" in Path(f"/proc/{child}/cmdline").read_bytes():
                os.kill(int(child), signal.SIGKILL)
        wait_for(lambda: is_up(url) and in_progress(url) == 0, 30)


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
def test_sigterm_finishes_the_request_in_hand():
    body = np.array(SMALL["samples"]).tobytes()
    with (
        server_process() as (process, url),
        begin(url, "/v1/demodulate?psi_m=2&dtype=f8", len(body), body[:8]) as connection,
    ):
        wait_for(lambda: in_progress(url) == 1)
        process.terminate()
        wait_for(lambda: not is_up(url))
        connection.sendall(body[8:])
        reply = connection.makefile("rb").read()
        assert json.loads(reply.partition(b"\r\n\r\n")[2])["phase"] == pytest.approx([0.123456789] * 10)
        process.wait(30)


@pytest.mark.parametrize(
    ("host", "key", "warned"), [("0.0.0.0", None, True), ("0.0.0.0", "k", False), ("::1", None, False)]
)
def test_serving_the_network_without_a_key_warns(monkeypatch, caplog, host, key, warned):
    monkeypatch.setattr(server.uvicorn, "run", lambda *_, **__: None)
    monkeypatch.setattr(server.logging.config, "dictConfig", lambda _: None)
    server.serve(Settings(host=host, api_key=key))
    assert ("without an API key" in caplog.text) == warned
