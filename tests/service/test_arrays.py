"""Sensor arrays through the routes, the stream, the client and the command."""

import csv
import io
import json
import signal
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from harmophase import Calibrations, calibrate_channels, join
from harmophase.formats import Recording
from harmophase_service.cli import long_files, running
from harmophase_service.cli.commands import app
from harmophase_service.cli.summaries import warning_lines
from harmophase_service.client import Client
from harmophase_service.documents import demodulation_from
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs import JOBS
from harmophase_service.outcome import Outcome
from harmophase_service.settings import Settings
from harmophase_service.web.responses import outcome_response
from tests.arrays import sensor_array
from tests.servers import refused
from tests.signals import fringe, tone
from tests.simulator import Hardware

STATED = {"psi_m": 2.4, "samples_per_period": 10, "sample_rate": 1e5}
SENSITIVITIES = [0.5, -2.0, 8.0]
PRESSURE = tone(0.25, 400)
SENSED = np.array(
    [fringe(lambda index, each=each: each * PRESSURE(index), 4000, 2.4, 10) for each in SENSITIVITIES]
)
IN_PASCALS = STATED | {"sensitivity": SENSITIVITIES, "unit": "Pa", "include": ["measurand"]}


def post(http, route, samples, **query):
    file = io.BytesIO()
    np.save(file, samples)
    return http.post(f"/v1/{route}", params={"channel": "all"} | query, content=file.getvalue())


def assert_pressure(measurand, first_index, step):
    expected = PRESSURE(first_index + step * np.arange(len(measurand[0])))
    np.testing.assert_allclose(measurand, [expected] * 3, atol=2e-3)


@pytest.mark.parametrize("sensitivity", [SENSITIVITIES, str(SENSITIVITIES)], ids=["repeated", "JSON text"])
def test_each_channel_has_its_own_sensitivity(http, sensitivity):
    reply = post(http, "demodulate", SENSED, **IN_PASCALS | {"sensitivity": sensitivity}).json()
    assert (reply["unit"], reply["sensitivity"]) == ("Pa", SENSITIVITIES)
    assert_pressure(reply["measurand"], reply["first_index"], reply["step"])


@pytest.mark.parametrize("route", ["demodulate", "spectrum"])
def test_a_reply_without_a_sensitivity_has_none_of_its_fields(http, route):
    reply = post(http, route, SENSED, **STATED).json()
    assert "algorithm" in reply
    assert not {"unit", "sensitivity", "measurand", "measurand_asd"} & reply.keys()


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        ({"sensitivity": [1, 2]}, "conflicting_parameters"),
        ({"sensitivity": 0}, "invalid_parameter"),
        ({"sensitivity": "nan"}, "invalid_parameter"),
        ({"include": "measurand"}, "missing_parameter"),
        ({"sensitivity": 1, "unit": "Pa\r\nX-Other: 1"}, "invalid_parameter"),
        ({"share": "all"}, "invalid_parameter"),
    ],
)
def test_bad_options_are_refused(http, asked, code):
    refused(post(http, "demodulate", SENSED, **STATED, **asked), 422, code)


def test_a_spectrum_in_pascals(http):
    reply = read_npz(post(http, "spectrum", SENSED, **IN_PASCALS, format="npz").content)
    power = np.square(reply["measurand_asd"]).sum(axis=1) * reply["frequency"][1]
    np.testing.assert_allclose(power, 0.25**2 / 2, rtol=0.05)
    assert (
        "arrays_omitted"
        in post(http, "spectrum", SENSED, **STATED, sensitivity=2, format="npy").headers[
            "x-harmophase-warnings"
        ]
    )


@pytest.mark.parametrize(
    ("route", "heading"), [("demodulate", "measurand_{}[2]"), ("spectrum", "measurand_asd_{}_per_sqrt_hz[2]")]
)
@pytest.mark.parametrize(("unit", "written"), [("nε", "nε"), ('a",=1;=2', "a\",=1;'=2")])
def test_a_unit_stays_text(http, route, heading, unit, written):
    response = post(http, route, SENSED, **IN_PASCALS | {"unit": unit}, format="csv")
    header, first, *_ = csv.reader(io.StringIO(response.text))
    assert (header[-1], len(header)) == (heading.format(written), len(first))
    assert json.loads(response.headers["x-harmophase-unit"]) == unit


def test_a_channel_without_a_phase_keeps_its_place_in_a_spectrum(http):
    samples = SENSED.copy()
    samples[0] = np.nan
    whole, reply = (post(http, "spectrum", each, **IN_PASCALS).json() for each in (SENSED, samples))
    for name in ("asd", "measurand_asd", "response"):
        assert set(reply[name][0]) == {None}
        np.testing.assert_allclose(reply[name][1:], whole[name][1:], rtol=1e-6, atol=1e-12)
    assert [tone is None for tone in reply["tone"]] == [True, False, False]
    assert [each["channel"] for each in reply["warnings"] if each["code"] == "channel_unusable"] == [0]
    refused(post(http, "spectrum", samples[:, :200], **STATED), 422, "too_few_samples")


def in_a_stream(client, samples, **options):
    with client.stream(**options) as stream:
        return join([*map(stream.push, np.array_split(samples, [1, 1500], axis=1)), stream.finish()])


@pytest.mark.parametrize("call", [Client.demodulate, in_a_stream])
def test_the_client_gives_the_measurand(url, call):
    with Client(url, block_bytes=30_000) as client:
        result = call(client, SENSED, **IN_PASCALS)
    assert (result.unit, result.sensitivities) == ("Pa", tuple(SENSITIVITIES))
    assert_pressure(result.measurand, result.first_index, result.step)


def test_more_channels_than_samples_stay_channels(url):
    phases = np.linspace(-3, 3, 300)
    samples = np.array([fringe(lambda _, each=each: each, 41, 1.9) for each in phases])
    with Client(url) as client:
        result = client.demodulate(samples, psi_m=1.9, sensitivity=np.full(300, 2.0), include=["measurand"])
    np.testing.assert_allclose(result.measurand, np.outer(phases / 2, np.ones(10)), atol=1e-9)


DEAD = [2, 3, 7]
ARRAY = sensor_array(10, Hardware(period=16.3, psi_m=2.4), dead=DEAD, moving=4, periods=400)


def assert_all_but_the_dead(result):
    errors = ARRAY.errors(result)
    assert np.flatnonzero(np.isnan(result.phase).all(axis=1)).tolist() == DEAD
    assert np.nanmax(errors) < 2e-3
    assert len(ARRAY.signs(result)) == 1


@pytest.mark.parametrize(
    ("call", "mode"), [(Client.demodulate, "once"), (in_a_stream, "once"), (in_a_stream, "track")]
)
def test_the_client_shares_the_modulation(url, call, mode):
    with Client(url, block_bytes=200_000) as client:
        result = call(client, ARRAY.samples, calibrate=mode, share="modulation")
    assert_all_but_the_dead(result)
    assert [number for number, each in enumerate(result.calibrations) if not each.is_usable] == DEAD


@pytest.mark.parametrize("version", [1, 2])
def test_a_stand_in_stays_unusable(url, version, tmp_path):
    samples = sensor_array(3, Hardware(period=16.3, fringe={2: (0.08, 0.9)}), dead=[1], moving=3).samples
    with Client(url) as client:
        found = client.calibrate_channels(samples, share="modulation", calibration_version=version)
        found.save(tmp_path / "saved.json")
        loaded = Calibrations.load(tmp_path / "saved.json")
        result = client.demodulate(samples, calibration=loaded, calibration_version=1)
    assert [each.version for each in loaded] == [version] * 3
    for calibrations in (found, loaded, result.calibrations):
        assert [each.is_usable for each in calibrations] == [True, False, True]
    assert np.isnan(result.phase).mean(axis=1).tolist() == [0, 1, 0]


@pytest.mark.parametrize("place", ["local", "remote", "local, long", "remote, long"])
def test_the_command_calibrates_an_array_and_reads_it_back(url, place, tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(app, [*line.split(), *["--url", url] * ("remote" in place)])
        assert result.exit_code == 0, result.output
        (summary,) = [each for each in result.stderr.splitlines() if "channel_unusable" in each]
        assert "3 channels: 2-3, 7. Channel 2: " in summary
        assert len(result.stdout.splitlines()) < 40
        return result.stdout

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    opened, temporary = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **how: opened.append(1) or temporary(**how))
    if "long" in place:
        monkeypatch.setattr(running, "_LONG_FILE_BYTES", 0)
        monkeypatch.setattr(long_files, "_BLOCK_VALUES", 20_001)
    np.save("in.npy", ARRAY.samples)
    Path("each.json").write_text(json.dumps(list(range(3, 11))))
    run("calibrate in.npy --channel all --share modulation -o saved.json")
    table = run(
        "demodulate in.npy --channel all --calibration saved.json --sensitivity 1,2 --sensitivity each.json "
        "--unit [Pa] --include measurand -o out.npz"
    )
    assert "10 values from 1 to 10 rad/[Pa]" in table
    result = demodulation_from(read_npz(Path("out.npz").read_bytes()), (10,))
    assert_all_but_the_dead(result)
    np.testing.assert_allclose(result.measurand * np.arange(1, 11)[:, None], result.phase)
    assert len(opened) == 2 * ("long" in place)


def test_scattered_channels_make_a_short_line():
    warnings = [{"code": "fade", "message": "Dark.", "channel": each} for each in range(0, 2000, 2)]
    general = [{"code": "other", "message": text, "channel": None} for text in "AB"]
    line, *others = warning_lines([*warnings, *general])
    assert line.startswith("warning (fade): 1000 channels: 0, 2, ")
    assert line.endswith(", 38 and 980 more. Dark.")
    assert others == ["warning (other): A", "warning (other): B"]


def test_headers_stay_small_when_every_channel_is_warned():
    codes = [*(f"from_outside_{number}" for number in range(2000)), "clipping"]
    document = {
        "phase": np.zeros((2001, 3)),
        "last_phase": [0.5] * 2001,
        "warnings": [{"code": code, "message": "", "channel": number} for number, code in enumerate(codes)],
    }
    response = outcome_response(Outcome(document, "phase"), "npy")
    assert sum(len(name) + len(value) for name, value in response.raw_headers) < 2000
    listed = response.headers["x-harmophase-warnings"].split(",")
    assert listed == ["clipping", *codes[: len(listed) - 1]]


def test_hundreds_of_calibrations_travel_with_a_block(url):
    saved, count = calibrate_channels(ARRAY.samples, share="modulation")[0], 300
    with Client(url) as client:
        result = client.demodulate(np.tile(ARRAY.samples[0, :100], (count, 1)), calibration=[saved] * count)
    assert np.isfinite(result.phase).all(axis=1).sum() == count


@pytest.mark.parametrize(
    ("name", "copies", "asked"),
    [
        ("calibrate", 9, {"share": "modulation"}),
        ("demodulate", 60, {"sensitivity": 2, "include": "measurand"}),
    ],
)
def test_an_array_takes_no_more_than_it_books(name, copies, asked):
    job, settings = JOBS[name], Settings()
    recording = Recording.from_array(np.tile(np.delete(ARRAY.samples, DEAD, axis=0), (copies, 1)))
    parameters = job.parameters.parse(
        asked | {"psi_m": 2.4, "theta": 0.3, "samples_per_period": 16.3}, settings
    )
    tracemalloc.start()
    try:
        job.run(parameters, recording, settings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < job.memory(parameters, recording, settings, drawn=False) < 8 * peak
