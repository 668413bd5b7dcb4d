"""A calibration's beams and interference go to `synthesize` as they are, from every caller."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from harmophase import Calibration, MovingBeam, Tone, synthesize
from harmophase_service.cli.commands import app
from harmophase_service.client import Client
from tests.beams import known_pair

DOCUMENT = known_pair(periods=1)[1]
SAVED = Calibration.from_dict(DOCUMENT)
STATED = {"psi_m": 2.6, "samples_per_period": 64.3, "n_samples": 200, "drive": "triangle"}


def test_the_client(url):
    beams = [*SAVED.beams, MovingBeam(3, samples_per_period=40, tones=[Tone(1, 1e-3)])]
    given = STATED | {"beams": beams, "interference": SAVED.interference}
    with Client(url) as client:
        served, local = client.synthesize(**given), synthesize(**given)
        assert client.synthesize(**STATED).beam_phases is None
    assert served.samples == pytest.approx(local.samples)
    assert served.beam_phases == pytest.approx(local.beam_phases)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    SAVED.save("saved.json")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in STATED.items()]
    flags += [
        "--beams",
        "saved.json",
        "--interference",
        json.dumps(DOCUMENT["interference"]),
        "-o",
        "made.npy",
    ]
    done = CliRunner().invoke(app, ["synthesize", *flags], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    local = synthesize(**STATED, beams=SAVED.beams, interference=SAVED.interference)
    assert np.load("made.npy") == pytest.approx(local.samples)
