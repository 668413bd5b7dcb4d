import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from harmophase import Calibrations, demodulate
from tests.arrays import sensor_array
from tests.simulator import PLAIN

EXAMPLES = Path(__file__).parents[1] / "examples"


def errors(text):
    return [float(number) for number in re.findall(r"RMS error (\S+)", text)]


def test_calibration_pipeline(url, tmp_path, capsys):
    runpy.run_path(EXAMPLES / "calibration_pipeline.py")["main"](url, tmp_path)
    nominal, calibrated = errors(capsys.readouterr().out)
    assert calibrated < 5e-4 < nominal / 20
    assert json.loads((tmp_path / "calibration.json").read_text("utf-8"))["psi_m"] == pytest.approx(
        2.4 * 1.06, abs=1e-3
    )


def test_live_instrument(url, capsys):
    runpy.run_path(EXAMPLES / "live_instrument.py")["main"](url)
    printed = capsys.readouterr().out
    assert max(errors(printed)) < 6e-4
    assert sum(map(int, re.findall(r"(\d+) phases", printed))) == 19_998
    assert float(re.findall(r"psi_m ([\d.]+)", printed)[-1]) == pytest.approx(2.6, abs=0.005)


def test_an_archive_on_two_dask_workers_equals_one_call(tmp_path):
    array = sensor_array(6, dead=[1], periods=600)
    array.samples[4, 12_000:12_009] = np.nan
    # The middle file is too short to complete a phase.
    paths = [tmp_path / f"{number}.h5" for number in range(3)]
    for path, samples in zip(paths, np.split(array.samples, [9001, 9004], axis=1), strict=True):
        with h5py.File(path, "w") as file:
            file["samples"] = samples
    command = [sys.executable, EXAMPLES / "dask_archive.py", tmp_path, *paths, "--group-size", "2"]
    printed = subprocess.check_output(command, text=True, timeout=120)

    whole = demodulate(array.samples, calibration=Calibrations.load(tmp_path / "calibration.json"))
    assert np.nanmax(array.errors(whole)) < 1.5 * PLAIN.noise_limit
    groups = []
    for path in sorted(tmp_path.glob("phase-*.h5")):
        with h5py.File(path) as file:
            groups.append(channels := file["channel"][:].tolist())
            np.testing.assert_allclose(file["phase"], whole.phase[channels], rtol=0, atol=1e-9)
            assert dict(file["phase"].attrs) == {"first_index": whole.first_index, "step": whole.step}
    assert groups == [[0, 2], [3, 4], [5]]
    named = {(int(channel), code) for channel, code in re.findall(r"^(\d+): (\w+)", printed, re.M)}
    assert named == {(each.channel, each.code) for each in whole.warnings if each.channel is not None}
    assert {channel for channel, _ in named} == {1, 4}
