"""No request is refused for memory that it will not use, and `auto` does without an `ml` that cannot fit."""

import json

import numpy as np
import pytest
from websockets.sync.client import connect

from harmophase import calibrate, demodulate
from harmophase.formats import Channel, Recording
from harmophase.model import Bench, Harmonic
from harmophase_service.client import Client
from harmophase_service.jobs import JOBS, memory
from harmophase_service.jobs.booking import book_job
from harmophase_service.jobs.selection import Selection
from harmophase_service.settings import Settings
from tests.servers import refused
from tests.signals import codes, fringe, tone

MIB = 2**20
PHASE = tone(3, 200_000)
NOMINAL = {"psi_m": 2.4, "samples_per_period": 20}
PLAIN = fringe(PHASE, 40_000, 2.4, 20, noise=1e-3)
FAULTY = PLAIN + 0.1 * (PLAIN - 2) ** 2


@pytest.fixture
def costly_ml(monkeypatch):
    """Sets how many samples `ml` can take within the default budget, whatever it really needs."""

    def allow(samples):
        monkeypatch.setattr(memory, "_ml_bytes", lambda count, *_: 4096 * MIB * (count > samples))

    allow(0)
    return allow


def post(http, samples, route="demodulate", **asked):
    return http.post(f"/v1/{route}", params=NOMINAL | {"dtype": "f8"} | asked, content=samples.tobytes())


def warned(reply):
    return {warning["code"] for warning in reply["warnings"]}


def test_a_long_decimated_record_is_answered(http):
    cycle = (9000 * fringe(tone(3, 640_000), 640_000, 2.4, 20, offset=0, noise=1e-3)).astype("i2")
    asked = {"dtype": "i2", "samples_per_period": 20, "calibrate": "once", "decimate": 2000}
    reply = http.post("/v1/demodulate", params=asked, content=np.resize(cycle, 2**24).tobytes()).json()
    assert (reply["algorithm"], len(reply["phase"])) == ("compensated", 388)
    assert "algorithm_replaced" not in warned(reply)


@pytest.mark.parametrize("route", ["demodulate", "spectrum", "report"])
@pytest.mark.parametrize("mode", ["once", "track"])
def test_auto_is_answered_whether_or_not_it_stands_for_ml(http, costly_ml, route, mode):
    for samples in (PLAIN, FAULTY):
        reply = post(http, samples, route, calibrate=mode).json()
        assert reply["algorithm"] == "compensated"
        assert ("algorithm_replaced" in warned(reply)) == (samples is FAULTY)


def test_only_a_stated_ml_is_refused(http, costly_ml):
    saved = calibrate(FAULTY, **NOMINAL)
    reply = post(http, FAULTY, calibration=json.dumps(saved.to_dict())).json()
    linear = demodulate(FAULTY, calibration=saved, algorithm="compensated")
    np.testing.assert_allclose(reply["phase"], linear.phase, atol=1e-9)
    assert "algorithm_replaced" in warned(reply)
    assert "algorithm_replaced" not in warned(post(http, FAULTY, calibrate="once", order=2).json())
    refused(post(http, FAULTY, algorithm="ml"), 413, "too_large")


def test_a_large_job_keeps_others_out_only_for_what_it_uses(monkeypatch):
    monkeypatch.setattr(memory, "_ml_bytes", lambda *_: 1500 * MIB)
    job, settings = JOBS["demodulate"], Settings()
    asked = job.parameters.parse(NOMINAL | {"calibrate": "once"}, settings)
    for samples, by_ml in ((PLAIN, False), (FAULTY, True)):
        bookings, recording = [], Selection.of(Recording.from_array(samples))
        booked, seen = book_job(job, asked, recording, settings, bookings.append, drawn=False)
        assert (booked, seen.channels, seen.warnings) == (asked, recording.channels, ())
        assert seen.measured == (calibrate(samples, **NOMINAL),)
        assert (max(bookings) > 1500 * MIB) == (bookings[-1] > 1500 * MIB) == by_ml


def test_a_reference_s_n_is_found_before_it_is_booked_for():
    job, settings, bookings = JOBS["demodulate"], Settings(max_jobs=1000), []
    drive = Channel("drive", None, np.sin(2 * np.pi * np.arange(len(PLAIN)) / 20))
    recording = Selection.of(Recording.from_array(PLAIN), drive)
    blind, told = (job.parameters.parse(each, settings) for each in ({"psi_m": 2.4}, NOMINAL))
    book_job(job, blind, recording, settings, bookings.append, drawn=False)
    assert bookings[-1] == pytest.approx(job.memory(told, recording, settings, drawn=False), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "dtype", "channels", "asked"),
    [
        ("calibrate", "i2", 128, {"samples_per_period": 50_000}),
        ("demodulate", "i1", 1, {"psi_m": 2, "decimate": 1000, "wavelength": 1e-6}),
        ("demodulate", "i2", 1, {"psi_m": 5000, "samples_per_period": 100_000, "algorithm": "pgc"}),
        ("demodulate", "i2", 1, NOMINAL | {"calibrate": "once", "order": 2, "decimate": 5000}),
        (
            "demodulate",
            "i1",
            1,
            {"samples_per_period": 4, "include": "offset", "algorithm": {"a": [1], "b": [1], "step": 400}},
        ),
    ],
)
def test_the_largest_files_that_a_release_answered_fit(name, dtype, channels, asked):
    settings, job = Settings(), JOBS[name]
    # Never written to, so it takes no memory.
    rows = np.empty(settings.max_binary_bytes, "i1").view(dtype).reshape(channels, -1)
    needed = job.memory(
        job.parameters.parse(asked, settings), Recording.from_array(rows), settings, drawn=False
    )
    assert rows.nbytes + needed < settings.max_memory_bytes


def streamed(url, samples, frames, **asked):
    with connect(f"ws{url[4:]}/v1/stream", max_size=None) as socket:
        socket.send(json.dumps(asked | {"dtype": "f8"}))
        replies = []
        for frame in [*(part.tobytes() for part in np.array_split(samples, frames)), "end"]:
            socket.send(frame)
            replies.append(json.loads(socket.recv(60)))
    assert [reply["end"] for reply in replies] == [False] * frames + [True]
    phase = np.concatenate([reply["phase"] for reply in replies])
    return phase, replies[-1]["algorithm"], [w["code"] for reply in replies for w in reply["warnings"]]


@pytest.mark.parametrize("frames", [1, 7])
def test_a_stream_does_without_an_ml_that_cannot_fit(url, costly_ml, frames):
    costly_ml(100_000)
    for samples in (PLAIN, FAULTY):
        asked = NOMINAL | {"calibrate": "track"}
        phase, algorithm, warnings = streamed(url, samples, frames, **asked)
        assert (algorithm, warnings.count("algorithm_replaced")) == ("compensated", samples is FAULTY)
        np.testing.assert_allclose(phase, demodulate(samples, algorithm=algorithm, **asked).phase, atol=1e-3)


def test_a_frame_whose_work_would_not_fit_is_taken_in_parts(url, costly_ml, monkeypatch):
    monkeypatch.setattr("harmophase_service.web.stream_session._LEAST_PUSH", 4096)
    costly_ml(25_000)
    phase, algorithm, _ = streamed(url, PLAIN, 1, **NOMINAL, algorithm="ml")
    assert algorithm == "ml"
    np.testing.assert_allclose(phase, demodulate(PLAIN, **NOMINAL, algorithm="ml").phase, atol=1e-6)


@pytest.mark.parametrize(("room", "algorithm"), [(12_000, "ml"), (9_999, "compensated")])
def test_the_client_s_blocks_share_one_algorithm(url, costly_ml, room, algorithm):
    """Its last block is the longest."""
    costly_ml(room)
    asked = NOMINAL | {"bench": Bench(fringe=[Harmonic(2, 0.01, 0.0)])}
    with Client(url, block_bytes=80_000) as client:
        result = client.demodulate(PLAIN[:35_000], **asked)
    assert (result.algorithm, "algorithm_replaced" in codes(result)) == (algorithm, algorithm != "ml")
    whole = demodulate(PLAIN[:35_000], **asked, algorithm=algorithm)
    np.testing.assert_allclose(result.phase, whole.phase, atol=1e-6)
