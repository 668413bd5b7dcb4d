"""The fit's plot of a record with a distorted drive, a second beam and a spur."""

import numpy as np
import pytest

from tests.beams import NOISE, known_pair
from tests.service.plots.drawing import line, sheet_of
from tests.simulator import TURN

WITH = "With the bench's terms"


def test_the_model_holds_every_source_and_each_beam_is_drawn():
    record, calibration = known_pair()
    sheet = sheet_of("demodulate", record.samples, "fit", calibration=calibration)
    circle, period, _, misfit, drives, phases = sheet.panels
    index, drawn = line(period, "Samples")
    left = drawn - np.interp(index, *line(period, WITH))
    assert np.sqrt(np.mean(left**2)) < 2 * NOISE
    assert line(misfit, WITH)[1] == pytest.approx(100 * left, abs=0.2)
    assert np.median(np.abs(np.hypot(*line(circle, WITH)) - 1)) < NOISE
    for number, psi_m in enumerate((2.6, 11.0)):
        time, shift = line(drives, f"Beam {number}")
        assert shift == pytest.approx(psi_m * (np.sin(TURN * time) + 0.05 * np.sin(3 * TURN * time + 0.7)))
        index, phase = line(phases, f"Beam {number}")
        assert np.median(np.abs(np.angle(np.exp(1j * (phase - record.phases[number](index)))))) < NOISE
    assert "beam 1 (ψm 11 rad, N 64.3, 50\u00a0% of Um), interference" in " ".join(sheet.notes)
