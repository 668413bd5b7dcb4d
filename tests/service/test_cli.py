import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile
from typer.testing import CliRunner

from harmophase import demodulate
from harmophase_service.cli import describing, long_files, running
from harmophase_service.cli.commands import app
from tests.servers import COMMAND, free_port, wait_for
from tests.signals import fringe, tone

PHASE = tone(5, 4000)
SAMPLES = np.array(
    [fringe(PHASE, 20_001, 2.4 + n / 5, 10, 0.2, offset=0, noise=1e-3) * 2e4 for n in range(2)]
).astype("i2")
STATED = "--psi-m 2.4 --theta 0.2 --samples-per-period 10 --channel 0"


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    wavfile.write("in.wav", 100_000, SAMPLES.T)


@pytest.fixture(params=["local", "remote", "local, long", "remote, long"])
def run(request, monkeypatch):
    """The same command must work here or on a service, and on a file that is read whole or in blocks."""
    place = ["--url", request.getfixturevalue("url")] if "remote" in request.param else []
    if "long" in request.param:
        monkeypatch.setattr(running, "_LONG_FILE_BYTES", 0)
        monkeypatch.setattr(long_files, "_BLOCK_VALUES", 3001)

    def invoke(line, expected=0):
        result = CliRunner().invoke(app, [*line.split(), *place], catch_exceptions=False)
        assert result.exit_code == expected, result.output
        return result

    return invoke


def test_demodulate_writes_by_extension(run):
    expected = demodulate(SAMPLES[0], psi_m=2.4, theta=0.2, samples_per_period=10).phase
    readers = {
        "npy": np.load,
        "npz": lambda path: np.load(path)["phase"],
        "raw": np.fromfile,
        "csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1],
        "json": lambda path: json.loads(Path(path).read_text("utf-8"))["phase"],
    }
    for extension, read in readers.items():
        assert "1999 values from" in run(f"demodulate in.wav {STATED} -o out.{extension}").stdout
        np.testing.assert_allclose(read(f"out.{extension}"), expected, rtol=0, atol=1e-9)
    run(f"demodulate in.wav {STATED} -o out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_calibration_serves_all_channels(run):
    assert (
        "±"
        in run("calibrate in.wav --channel all --psi-m 2.5 --modulation-frequency 10000 -o cal.json").stdout
    )
    for how in (
        "--calibration cal.json",
        "--calibrate once --psi-m 2.5 --samples-per-period 10",
        "--calibration cal.json --calibrate track",
    ):
        reply = json.loads(
            run(f"demodulate in.wav --channel all {how} --include time --json --strict").stdout
        )
        assert np.std(reply["phase"] - PHASE(1e5 * np.array(reply["time"]))) < 7e-4


def test_inspect_and_spectrum(run):
    reply = json.loads(run("inspect in.wav --json").stdout)
    assert [channel["last"] for channel in reply["channels"]] == SAMPLES[:, -1].tolist()
    assert "100000 Hz" in run("inspect in.wav").stdout
    assert json.loads(run(f"spectrum in.wav {STATED} --json").stdout)["tone"]["frequency"] == pytest.approx(
        25, abs=1e-3
    )


@pytest.mark.parametrize("run", ["local", "remote"], indirect=True)
def test_design_commands(run):
    assert "0.00594198" in run("error --psi-m 1:2:3 --delta-psi 0.01").stdout
    reply = json.loads(run("error --simulated --psi-m 2.331,3 --delta-theta 0.1 --json").stdout)
    assert reply["error"] == pytest.approx([0.0722, 0.1069], abs=1e-4)
    assert "1.89549" in run("recommend --algorithm ols4").stdout
    assert "2147483647" in run("weights --psi-m 2 --bits 32").stdout
    assert "delta_theta" in run("tolerance --psi-m 2 --max-error 0.01").stdout
    run("synthesize --psi-m 2 --sample-rate 1000 --tone 3,1 --tone 0.1,7,1 --phi0 -0.5 -o made.csv")
    assert json.loads(run("spectrum made.csv --psi-m 2 --json").stdout)["tone"]["amplitude"] == pytest.approx(
        3, abs=0.02
    )


def test_exit_codes_and_an_untouched_output(run, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    assert "3.0915" in run("demodulate in.wav --channel 0 --psi-m 3.14 -o out.csv", 2).stderr
    assert "csv" in run(f"demodulate in.wav {STATED} -o out.xls", 2).stderr
    assert "none.wav" in run("demodulate none.wav --psi-m 2 -o out.csv", 1).stderr
    assert "nowhere" in run(f"demodulate in.wav {STATED} -o nowhere/out.csv", 1).stderr
    assert "would replace" in run("demodulate out.csv --psi-m 2 -o out.csv", 2).stderr
    assert "model_misfit" in run("demodulate in.wav --channel 0 --psi-m 2 --strict", 3).stderr
    assert {path.name: path.stat().st_size for path in tmp_path.glob("*out*")} == {"out.csv": 7}


def test_an_unreachable_service(monkeypatch):
    monkeypatch.setattr("harmophase_service.client.connection._FIRST_DELAY", 0)
    assert CliRunner().invoke(app, ["recommend", "--url", f"http://127.0.0.1:{free_port()}"]).exit_code == 4


def test_names_are_printed_as_text(tmp_path):
    (tmp_path / "names.csv").write_text("[bold]x[/] probe,y\n1,5\n7,2\n3,3\n")
    assert "[bold]x[/] probe" in CliRunner().invoke(app, ["inspect", "names.csv"]).stdout


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_output(tmp_path, stop):
    np.tile(SAMPLES[0, :20_000], 1500).tofile("long.raw")
    line = "demodulate long.raw --dtype int16 --psi-m 2.4 --samples-per-period 10 -o out.csv"
    process = subprocess.Popen([*COMMAND, *line.split()])
    wait_for(lambda: any(path.stat().st_size for path in tmp_path.glob(".out.csv*") if path.exists()))
    process.send_signal(stop)
    assert process.wait(30) == 128 + stop
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.wav", "long.raw"]


@pytest.mark.parametrize("code_page", ["cp1252", "cp437"])
def test_help_in_a_narrow_code_page(code_page):
    variables = os.environ | {"PYTHONIOENCODING": code_page}
    done = subprocess.run([*COMMAND, "demodulate", "--help"], env=variables, capture_output=True, check=True)
    assert "Modulation amplitude psim" in " ".join(done.stdout.decode(code_page).split())


@pytest.mark.parametrize("run", ["local", "local, long"], indirect=True)
@pytest.mark.parametrize("command", ["calibrate", "demodulate --calibrate once"])
def test_verbose_adds_the_decisions_to_standard_error_alone(run, command, caplog):
    line = f"{command} in.wav {STATED} --json"
    verbose = run(f"{line} --verbose")
    decisions = [f"info: {each.getMessage()}" for each in caplog.records if each.levelname == "INFO"]
    assert decisions
    caplog.clear()
    quiet = run(line)
    assert not caplog.records
    assert verbose.stdout == quiet.stdout
    assert verbose.stderr.splitlines() == decisions + quiet.stderr.splitlines()


@pytest.mark.parametrize("run", ["local"], indirect=True)
def test_verbose_shows_the_decisions_before_a_refusal(run):
    np.save("noise.npy", np.random.default_rng(0).standard_normal(3000))
    result = run("calibrate noise.npy --verbose", 2)
    *decisions, refusal = result.stderr.splitlines()
    assert {each.partition(":")[0] for each in decisions} == {"info"}
    assert refusal.startswith("error (no_carrier)")
    assert not result.stdout


@pytest.mark.parametrize("run", ["remote"], indirect=True)
def test_verbose_says_that_a_service_keeps_its_decisions(run):
    assert "without --url" in run(f"calibrate in.wav {STATED} --verbose").stderr


def test_the_options_are_those_of_the_api():
    written = describing.JOBS_FILE.read_text("utf-8")
    assert written == describing.jobs_text(), "Run: python -m harmophase_service.cli.describing"


@pytest.mark.parametrize("line", ["--help", "--version", "demodulate --help", "calibrate --help"])
def test_help_imports_neither_the_numerics_nor_the_service(line):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {each.split()[-1].partition(".")[0] for each in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {
        "harmophase",
        "numpy",
        "scipy",
        "matplotlib",
        "fastapi",
        "httpx",
        "pydantic_settings",
    }


def test_printed_json_survives_any_code_page(tmp_path):
    (tmp_path / "names.csv").write_text("Fühler 𝛙,y\n1,5\n7,2\n3,3\n", "utf-8")
    printed = CliRunner().invoke(app, ["inspect", "names.csv", "--json"]).stdout_bytes
    assert json.loads(printed.decode("cp437"))["channels"][0]["name"] == "Fühler 𝛙"


@pytest.mark.parametrize("run", ["local"], indirect=True)
def test_a_calibration_as_powershell_saves_it(run):
    Path("cal.json").write_text(run(f"calibrate in.wav {STATED} --json").stdout, "utf-16")
    reply = json.loads(run("demodulate in.wav --channel 0 --calibration cal.json --json").stdout)
    assert reply["calibration"]["psi_m"] == pytest.approx(2.4, abs=1e-3)


def test_leftover_samples_are_mentioned_only_where_they_matter(run):
    wavfile.write("in.wav", 100_000, SAMPLES.T[:-3])
    result = run(f"demodulate in.wav {STATED} --json")
    assert [warning["code"] for warning in json.loads(result.stdout)["warnings"]] == ["leftover_samples"]
    assert result.stderr == ""
    wavfile.write("in.wav", 100_000, SAMPLES.T[:39])
    assert "leftover_samples" in run(f"demodulate in.wav {STATED}").stderr
