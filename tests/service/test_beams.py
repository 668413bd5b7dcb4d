"""Several beams through the routes, the stream, the client and the command."""

import io
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from harmophase import Beam, Calibrations, Spur, calibrate, demodulate, join
from harmophase.formats import Recording
from harmophase_service.cli import long_files, running
from harmophase_service.cli.commands import app
from harmophase_service.client import Client
from harmophase_service.jobs import JOBS, memory
from harmophase_service.jobs.booking import book_job
from harmophase_service.jobs.selection import Selection
from harmophase_service.settings import Settings
from tests.servers import refused

PERIOD, GHOST, COUNT = 32.0, Beam(10.0, 0.0, 32.0, 0.5), 8192
STATED = {"psi_m": 2.4, "samples_per_period": PERIOD}
INDEX = np.arange(COUNT)


def phase_of(row, index):
    return (1 + row) * np.sin(index / (700 + 100 * row))


def beam_of(row, psi_m):
    return np.cos(phase_of(row, INDEX) + psi_m * np.sin(2 * np.pi * INDEX / PERIOD))


SAMPLES = np.array([beam_of(0, 2.4) + GHOST.amplitude * beam_of(1, GHOST.psi_m), beam_of(2, 2.4)])
SAMPLES += 2 + 1e-4 * np.random.default_rng(0).standard_normal(SAMPLES.shape)


@pytest.fixture(scope="module")
def saved():
    """The first channel has two beams, and the second has one."""
    plain = calibrate(SAMPLES[1], model="basic", **STATED)
    return [
        replace(plain, beams=(replace(GHOST, samples_per_period=plain.samples_per_period),), bandwidth=0.25),
        plain,
    ]


def assert_rows(phases, first_index, step, rows):
    index = first_index + step * np.arange(np.shape(phases)[-1])
    expected = [phase_of(row, index) for row in rows]
    np.testing.assert_allclose(np.angle(np.exp(1j * (np.array(phases) - expected))), 0, atol=0.01)


def post(http, saved, route="demodulate", channel="all", **query):
    file = io.BytesIO()
    np.save(file, SAMPLES)
    documents = json.dumps([each.to_dict() for each in saved])
    query |= {"channel": channel, "calibration": documents}
    return http.post(f"/v1/{route}", params=query, content=file.getvalue())


def test_each_beam_is_a_named_row(http, saved):
    reply = post(http, saved, beam="all").json()
    assert reply["channels"] == ["0 beam 0", "0 beam 1", "1 beam 0"]
    assert reply["rows"] == [[0, 0], [0, 1], [1, 0]]
    assert_rows(reply["phase"], reply["first_index"], reply["step"], range(3))
    # A caller that names no version gets no beams, and each row of that channel says so.
    assert [each["version"] for each in reply["calibration"]] == [1, 1]
    assert [each["channel"] for each in reply["warnings"] if each["code"] == "calibration_reduced"] == [0, 1]


@pytest.mark.parametrize("beam", [[1, 0], "1,0", "[1, 0]"])
def test_beams_come_in_the_order_asked(http, saved, beam):
    reply = post(http, saved[:1], channel=0, beam=beam).json()
    assert_rows(reply["phase"], reply["first_index"], reply["step"], [1, 0])


@pytest.mark.parametrize(("route", "heading"), [("demodulate", "phase_rad"), ("spectrum", "asd")])
def test_the_columns_name_the_beams(http, saved, route, heading):
    two, one = (
        post(http, saved[n : n + 1], route, n, beam="all", format="csv").text.splitlines()[0] for n in (0, 1)
    )
    assert two.split(",")[1:] == [f"{heading}[0 beam 0]", f"{heading}[0 beam 1]"]
    assert one.split(",")[1:] == [heading]


@pytest.mark.parametrize("beam", ["2", "-1", "0.5", "true", "all,0", "[]", "[[0]]", "0,0,0,0,0"])
def test_a_beam_that_is_not_there_is_refused(http, saved, beam):
    refused(post(http, saved, beam=beam), 422, "invalid_parameter", "beam")


@pytest.mark.parametrize(
    ("channels", "beam", "rows"), [(slice(2), "all", range(3)), (1, "all", [2]), (0, 1, [1])]
)
def test_the_client_gives_what_the_engine_gives(url, saved, channels, beam, rows):
    samples, asked = SAMPLES[channels], {"calibration": saved[channels], "beam": beam}
    local = demodulate(samples, **asked)
    with Client(url, block_bytes=int(0.4 * samples.nbytes)) as client, client.stream(**asked) as stream:
        pushed = [stream.push(part) for part in np.split(samples, [10, 5000], axis=-1)]
        results = [client.demodulate(samples, **asked), join([*pushed, stream.finish()])]
    for result in results:
        assert (result.phase.shape[:-1], result.calibrations) == (local.phase.shape[:-1], local.calibrations)
        assert_rows(np.atleast_2d(result.phase), result.first_index, result.step, rows)


def run(tmp_path, calibrations, *arguments):
    np.save(tmp_path / "record.npy", SAMPLES)
    Calibrations(calibrations).save(tmp_path / "saved.json")
    files = [tmp_path / "record.npy", "--calibration", tmp_path / "saved.json"]
    result = CliRunner().invoke(app, ["demodulate", *map(str, [*files, *arguments])])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_command_takes_a_long_file_s_beams(tmp_path, monkeypatch, saved):
    monkeypatch.setattr(running, "_LONG_FILE_BYTES", 0)
    monkeypatch.setattr(long_files, "_BLOCK_VALUES", 7001)
    reply = json.loads(run(tmp_path, saved, "--channel=all", "--beam=all", "--json"))
    assert_rows(reply["phase"], reply["first_index"], reply["step"], range(3))
    assert (reply["channels"][1], reply["calibration"][0]["version"]) == ("0 beam 1", 3)


def test_the_command_prints_the_sources_and_the_leak_error(tmp_path, saved):
    rich = replace(saved[0], interference=(Spur(7.3, 0.02),), amplitude_fluctuation=0.03)
    text = " ".join(run(tmp_path, [rich], "--channel=0").split())
    assert "beams[1].psi_m 10 rad" in text
    assert "interference[0].samples_per_period 7.3" in text
    assert "3 % of Um; if a second sensor leaks in, an error of 0.03 rad RMS" in text


def test_rows_that_exceed_a_job_s_share_are_separated_in_blocks(monkeypatch, saved):
    monkeypatch.setattr(memory, "_BLOCK_VALUES", 7001)
    job, settings = JOBS["demodulate"], Settings(max_jobs=10_000)
    asked = job.parameters.parse({"calibration": [each.to_dict() for each in saved], "beam": "all"}, settings)
    recording = Selection.of(Recording.from_array(SAMPLES))
    recording = book_job(job, asked, recording, settings, lambda _: None, drawn=False)[1]
    result = job.run(asked, recording, settings).result
    assert 0 < recording.block_samples < COUNT
    assert_rows(result.phase, result.first_index, result.step, range(3))


def test_many_sources_take_no_more_than_they_book(saved):
    beams = tuple(Beam(2.0, 0.0, period, 0.5) for period in (9.1, 11.3, 13.7))
    job, settings, recording = JOBS["demodulate"], Settings(), Recording.from_array(np.tile(SAMPLES[0], 2))
    crowded = replace(
        saved[0], samples_per_period=8.0, beams=beams, interference=(Spur(5.3, 0.1), Spur(17.0, 0.1))
    )
    asked = job.parameters.parse({"calibration": crowded.to_dict(), "beam": "all"}, settings)
    tracemalloc.start()
    try:
        job.run(asked, recording, settings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < job.memory(asked, recording, settings, drawn=False) < 2 * peak
