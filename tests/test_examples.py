import json
import re
import runpy
from pathlib import Path

import pytest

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
