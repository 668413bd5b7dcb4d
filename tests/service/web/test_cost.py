"""No small request is expensive: sizes are checked first, memory is booked, and work ends with its client."""

import gc
import gzip
import json
import threading
import tracemalloc
import weakref
from contextlib import ExitStack, suppress
from dataclasses import replace

import httpx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from harmophase import HarmophaseError
from harmophase.formats import Recording
from harmophase.interruption import Abandoned, checkpoint
from harmophase_service.jobs import JOBS
from harmophase_service.json_text import parse_array
from harmophase_service.schemas import base
from harmophase_service.settings import Settings
from harmophase_service.web import stream_session
from harmophase_service.web.json_body import read_json
from tests.servers import refused, serving, wait_for
from tests.signals import fringe, tone

MIB = 2**20
SAMPLES = fringe(tone(2, 4000), 41, 1.9).tolist()


def nest(depth):
    return json.loads("[" * depth + "]" * depth)


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_no_overlong_or_deep_value_reaches_validation(job, monkeypatch):
    settings = Settings(max_grid_points=1000, max_channels=4, max_coefficients=100)
    monkeypatch.setattr(base.BaseModel, "model_validate", pytest.fail)
    for name in job.parameters.model_fields:
        for value in (["x"] * 10_000, "," * 10_000, {"a": [None] * 10_000}, "x" * 10**6, nest(100)):
            with pytest.raises(HarmophaseError) as refusal:
                job.parameters.parse({name: value}, settings)
            assert refusal.value.parameter == name


@pytest.mark.parametrize(
    ("more", "status", "code"),
    [
        ('"include": "' + "," * 3_000_000 + '"', 413, "too_large"),
        ('"previous_phase": ' + json.dumps(["x"] * 100_000), 422, "limit_exceeded"),
        ('"algorithm": ' + json.dumps({"a": ["x"] * 100_000, "b": [1]}), 422, "limit_exceeded"),
        ('"format": ' + "[" * 1000 + "]" * 1000, 422, "invalid_parameter"),
        ('"calibration": "' + "[" * 500 + "]" * 500 + '"', 422, "invalid_parameter"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_overlong_parameters_are_refused(http, more, status, code):
    refused(
        http.post("/v1/demodulate", content=f'{{"psi_m": 2, "samples": {SAMPLES}, {more}}}'), status, code
    )


def test_the_longest_valid_parameters_pass():
    settings = Settings()
    grid = json.dumps({"psi_m": [[[[1]]]] * settings.max_grid_points}, separators=(",", ":")).encode()
    values = read_json(memoryview(grid), settings, grids=["psi_m"])
    assert JOBS["error/analytic"].parameters.parse(values, settings).psi_m.shape == (10**6, 1, 1, 1)
    own = dict.fromkeys(("a", "b", "shifts"), [0.123456789012345] * settings.max_coefficients)
    longest = {"algorithm": json.dumps(own), "channel": list(range(256)), "previous_phase": [0.1] * 256}
    assert len(JOBS["demodulate"].parameters.parse(longest, settings).algorithm.shifts) == 10_000


@given(arrays(float, array_shapes(max_dims=4, max_side=3), elements=st.floats(-9, 9)), st.data())
def test_nested_lists_are_read_as_json_reads_them(array, data):
    text = json.dumps(array.tolist(), indent=data.draw(st.sampled_from([None, 1]))).encode()
    np.testing.assert_array_equal(parse_array(text, 4), array, strict=True)
    at = data.draw(st.integers(1, len(text) - 1))
    damaged = text[:at] + data.draw(st.sampled_from([b"", b"[", b"]", b",", b" ", b"[]"])) + text[at + 1 :]
    try:
        read = parse_array(damaged, 4)
    except ValueError:
        return
    np.testing.assert_array_equal(read, np.array(json.loads(damaged), dtype=float), strict=True)


@given(
    st.lists(st.sampled_from(['"samples":', '"reference":', '"psi_m":', *'[]{},:"1-e \\\0é', "null", "NaN"]))
)
def test_any_json_is_read_or_refused(pieces):
    try:
        text = memoryview(("{" + "".join(pieces) + "}").encode())
        values = read_json(text, Settings(), signals=["samples", "reference"], grids=["psi_m"])
    except HarmophaseError as refusal:
        values = {"code": refusal.code}
    assert isinstance(values.get("samples", np.empty(0)), np.ndarray)


def test_work_that_cannot_fit_is_refused_and_not_clipped(http):
    query = {"psi_m": 2, "dtype": "i1", "channel": [0] * 256, "format": "png"}
    response = http.post("/v1/demodulate", params=query, content=gzip.compress(bytes(8 * MIB)))
    refused(response, 413, "too_large", "HARMOPHASE_MAX_MEMORY_BYTES")


@pytest.mark.parametrize(
    ("dtype", "channels", "asked"),
    [
        ("i1", 1, {"psi_m": 2}),
        ("i1", 2, {"psi_m": 2, "decimate": 10}),
        ("i2", 1, {"psi_m": 2, "include": ["amplitude", "offset"]}),
        ("i2", 4, {"calibrate": "track", "samples_per_period": 8}),
    ],
)
def test_the_largest_files_fit_the_default_budget(dtype, channels, asked):
    settings, job = Settings(), JOBS["demodulate"]
    # Never written to, so it takes no memory.
    interleaved = np.empty(settings.max_binary_bytes, "i1").view(dtype).reshape(-1, channels).T
    needed = job.memory(
        job.parameters.parse(asked, settings), Recording.from_array(interleaved), settings, drawn=False
    )
    assert interleaved.nbytes + needed < 1.125 * settings.max_memory_bytes


def test_a_blind_calibration_is_booked_for_the_n_that_it_finds(monkeypatch):
    monkeypatch.setattr("harmophase_service.jobs.memory.available_cores", lambda: 1)
    samples = (fringe(tone(3, 40_000), 4 * MIB, 2.4, 64, offset=0) * 100).round().astype("i1").tobytes()
    query = {"dtype": "i1", "include": "amplitude,offset", "wavelength": 1e-6, "format": "npz"}
    query |= {"calibrate": "once", "model": "basic", "algorithm": "ols"}
    with serving(max_memory_bytes=110 * MIB) as url:
        response = httpx.post(
            f"{url}/v1/demodulate",
            params=query,
            content=samples,
            timeout=60,
        )
    job, settings = JOBS["demodulate"], Settings()
    blind = job.parameters.parse({name: value for name, value in query.items() if name != "format"}, settings)
    assert (
        job.memory(blind, Recording.from_array(np.frombuffer(samples, "i1")), settings, drawn=False)
        > 130 * MIB
    )
    assert float(response.headers["x-harmophase-step"]) == pytest.approx(64)


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("demodulate", {"psi_m": 2.4, "samples_per_period": 19_999.5, "algorithm": "pgc"}),
        ("demodulate", {"psi_m": 2.4, "samples_per_period": 19_999.5, "order": 8}),
        ("demodulate", {"psi_m": 2.4, "samples_per_period": 10.3, "algorithm": "ml"}),
        ("demodulate", {"psi_m": 2000, "samples_per_period": 20_000, "order": 8}),
        ("demodulate", {"psi_m": 2.4, "include": ["amplitude"], "decimate": 10, "wavelength": 1e-6}),
        ("spectrum", {"psi_m": 2.4, "include": ["amplitude", "offset", "uncertainty"]}),
        ("error/simulated", {"psi_m": 2.4, "samples_per_period": 19_999.5, "algorithm": "pgc"}),
    ],
)
def test_a_job_takes_no_more_than_it_books(name, asked):
    job, settings = JOBS[name], Settings()
    samples = fringe(
        tone(3, 10**4 * asked.get("samples_per_period", 0.1)), MIB, 2.4, asked.get("samples_per_period", 4)
    )
    recording = Recording.from_array(samples) if job.takes_samples else None
    parameters = job.parameters.parse(asked, settings)
    tracemalloc.start()
    try:
        job.run(parameters, recording, settings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < job.memory(parameters, recording, settings, drawn=False) < 8 * peak


def test_a_failed_job_s_arrays_are_freed_before_its_booking(monkeypatch):
    arrays = []

    def failing(*_):
        cycle = [np.empty(10)]
        cycle.append(cycle)
        arrays.append(weakref.ref(cycle[0]))
        raise HarmophaseError("too_much_work", "It failed.")

    monkeypatch.setitem(
        JOBS, "synthesize", replace(JOBS["synthesize"], call=failing, result_bytes=lambda *_: 900 * MIB)
    )
    gc.disable()
    try:
        with serving(max_memory_bytes=1024 * MIB) as url:
            for _ in range(2):
                wait_for(lambda: httpx.post(f"{url}/v1/synthesize", json={"psi_m": 2}).status_code == 422, 10)
            assert arrays[0]() is None
    finally:
        gc.enable()


def test_a_stream_books_its_weights():
    with serving(max_memory_bytes=300 * MIB) as url, connect(f"ws{url[4:]}/v1/stream") as socket:
        socket.send('{"psi_m": 2, "dtype": "i2", "algorithm": "pgc", "samples_per_period": 99999.5}')
        assert json.loads(socket.recv(30))["code"] == "too_large"


def test_idle_streams_leave_room_for_requests():
    opening = json.dumps(
        {"psi_m": 2, "dtype": "f8", "channels": 16, "channel": "all", "samples_per_period": 2048}
    )
    with serving(max_memory_bytes=2048 * MIB) as url, ExitStack() as stack:
        codes = []
        for _ in range(32):
            socket = stack.enter_context(connect(f"ws{url[4:]}/v1/stream"))
            socket.send(opening)
            with suppress(ConnectionClosed):
                socket.send(b"")
            codes.append(json.loads(socket.recv(30)).get("code"))
            if codes[-1]:
                break
        # Each keeps up to 2**20 samples of its 16 channels, which is 128 MiB.
        assert codes == [None] * 7 + ["busy"]
        assert httpx.post(f"{url}/v1/demodulate", json={"psi_m": 1.9, "samples": SAMPLES}).is_success


@pytest.mark.parametrize("waiting_frames", [0, 3])
def test_a_stream_s_work_stops_when_its_client_leaves(url, monkeypatch, waiting_frames):
    started, stopped, give_up = threading.Event(), [], threading.Event()

    def endless(**_):
        started.set()
        try:
            while not give_up.wait(0.01):
                checkpoint()
        except Abandoned:
            stopped.append(True)
            raise

    monkeypatch.setattr(stream_session, "StreamDemodulator", endless)
    try:
        with connect(f"ws{url[4:]}/v1/stream", close_timeout=0.1) as socket:
            socket.send('{"psi_m": 2, "dtype": "i2"}')
            assert started.wait(30)
            for _ in range(waiting_frames):
                socket.send(bytes(100))
        wait_for(lambda: stopped, 10)
    finally:
        give_up.set()
