"""The quadrature figure and the model, against closed forms."""

import re

import numpy as np
import pytest

from harmophase.formats import Channel, Recording
from harmophase_service.jobs.selection import Selection
from harmophase_service.plots.catalogue import draw
from tests.service.plots.drawing import OWN, lazy, line, lines, named, run, sheet_of, words
from tests.signals import fringe, ramp, tone
from tests.simulator import Hardware


def first_index(panel):
    return int(re.sub(r"\D", "", panel.get_xlabel()))


def test_a_wrong_amplitude_is_an_ellipse_before_calibration_and_a_circle_after():
    samples = fringe(ramp(2e-3), 20_000, 2.2, offset=5, amplitude=3)
    sheet = sheet_of("calibrate", samples, psi_m=2, samples_per_period=4)
    assert np.hypot(*line(sheet.panels[0], "After calibration")) == pytest.approx(1, abs=1e-3)
    assert np.hypot(*line(sheet.panels[0], "Unit circle")) == pytest.approx(1)
    # From equation (10): S scales with sin ψm, and C with 1 − cos ψm.
    cosine, sine = line(sheet.panels[0], "Before calibration")
    wide, tall = (1 - np.cos(2.2)) / (1 - np.cos(2)), np.sin(2.2) / np.sin(2)
    assert np.hypot(cosine / wide, sine / tall) == pytest.approx(1, abs=2e-3)
    assert "Before: ψm 2 rad, θ 0 rad, N 4, algorithm 4+1" in words(sheet)


@pytest.mark.parametrize(("period", "start"), [(4, 0), (4, 3), (12.37, 1001), (20, 10**12 + 7)])
def test_the_model_is_the_true_signal_from_any_start_index(period, start):
    phase = tone(3.0, 700 * period)
    samples = fringe(phase, 9000, 2.1, period, 0.4, start=start)
    given = {"psi_m": 2.1, "theta": 0.4, "samples_per_period": period, "start_index": start}
    circle, panel = sheet_of("demodulate", samples, "fit", **given).panels
    assert np.hypot(*line(circle, "As stated")) == pytest.approx(1, abs=1e-4)
    first = first_index(panel) - start
    index, drawn = line(panel, "Samples")
    assert drawn == pytest.approx(samples[first + index.astype(int)])
    assert period - 1 <= len(index) <= period + 1
    time, model = line(panel, "Model")
    carrier = 2 * np.pi * (start % period + first + time) / period + 0.4
    assert model == pytest.approx(2 + np.cos(phase(first + time) + 2.1 * np.sin(carrier)), abs=1e-3)


WITHOUT, WITH = "Without the bench's terms", "With the bench's terms"


@pytest.mark.parametrize(
    "faults",
    [
        {"light": {1: (0.2, 1.0)}},
        {"drive": {2: (0.04, 0.7)}, "crosstalk": {1: (0.03, 0.5)}, "poles": (-6.0,), "ac_coupling": 0.03},
    ],
)
def test_the_benchs_terms_bring_the_dots_to_the_circle_and_the_model_to_the_samples(faults):
    sheet = sheet_of("calibrate", Hardware(**faults).record(periods=600))
    circle, period, _, misfit, *drive = sheet.panels
    assert len(drive) == 2 * ("drive" in faults)
    index, drawn = line(period, "Samples")
    off_circle, off_samples = {}, {}
    for name in (WITHOUT, WITH):
        left = drawn - np.interp(index, *line(period, name))
        assert line(misfit, name)[1] == pytest.approx(100 * left, abs=0.1)
        off_circle[name], off_samples[name] = np.abs(np.hypot(*line(circle, name)) - 1).max(), left.std()
    assert off_circle[WITH] < 2e-3 < 0.02 < off_circle[WITHOUT]
    assert off_samples[WITH] < 2e-3 < 0.02 < off_samples[WITHOUT]
    assert not lines(circle, "Before calibration")
    assert "No nominal ψm was stated" in words(sheet)


def test_the_misfits_spectrum_shows_a_stated_crosstalk_at_its_harmonic_and_size():
    samples = Hardware(crosstalk={9: (0.05, 0.5)}).record(periods=300)
    bench = {"crosstalk": [{"order": 9, "size": 0.05, "phase": 0.5}]}
    sheet = sheet_of(
        "demodulate", samples, "fit", psi_m=2.63, theta=0.3, samples_per_period=32.37, bench=bench
    )
    harmonic, size = line(sheet.panels[2], WITHOUT)
    assert (harmonic[size.argmax()], size.max()) == pytest.approx((9, 5 / np.sqrt(2)), rel=0.02)
    assert line(sheet.panels[2], WITH)[1].max() < 0.02
    assert "from 3.5 to 0.09" in words(sheet)


def test_the_model_follows_a_phase_that_only_ml_can():
    phase = tone(100.0, 3200)
    given = {"psi_m": 2.6, "samples_per_period": 32, "algorithm": "ml"}
    _, panel = sheet_of("demodulate", fringe(phase, 9000, 2.6, 32), "fit", **given).panels
    time, model = line(panel, "Model")
    time = time + first_index(panel)
    assert model == pytest.approx(2 + np.cos(phase(time) + 2.6 * np.sin(2 * np.pi * time / 32)), abs=2e-3)


@pytest.mark.parametrize("job", ["demodulate", "calibrate"])
def test_a_reference_gives_the_fit_its_wandering_carrier(job):
    index = np.arange(40_000)
    carrier = 2 * np.pi * index / 20.3 + 1.0 + 0.5 * np.sin(2 * np.pi * index / 40_000)
    detector = 2 + np.cos(tone(4.0, 5000)(index) + 2.4 * np.sin(carrier - 0.4))
    recording = Selection.of(Recording.from_array(detector), Channel("drive", None, np.sin(carrier)))
    given = {"psi_m": 2.4, "theta": -0.4} if job == "demodulate" else {}
    circle = sheet_of(job, recording, "fit", **given).panels[0]
    assert np.hypot(*line(circle, "As stated" if given else "After calibration")) == pytest.approx(
        1, abs=5e-3
    )


def test_tracking_puts_a_drifting_signal_on_the_circle():
    samples = fringe(tone(4.0, 5000), 60_000, np.linspace(2, 2.2, 60_000), 12, noise=1e-3)
    circle, _ = sheet_of(
        "demodulate", samples, "fit", psi_m=2, samples_per_period=12, calibrate="track"
    ).panels
    after, before = (np.hypot(*line(circle, f"{when} calibration")) - 1 for when in ("After", "Before"))
    assert np.median(np.abs(after)) < 2e-3 < 0.02 < np.median(np.abs(before))


def test_own_shifts_have_a_model_at_their_samples():
    samples = 2 + np.cos(0.7 + np.pi / 2 * np.arange(400))
    circle, panel = sheet_of("demodulate", samples, "fit", algorithm=OWN).panels
    assert np.angle([1, 1j] @ line(circle, "As stated")) == pytest.approx(0.7)
    assert line(panel, "Model") == pytest.approx(line(panel, "Samples"))


def test_a_long_file_is_read_in_a_few_stretches_and_its_dark_start_is_passed_over():
    def compute(index):
        return np.where(index < 10**8, 2.0, 2 + np.cos(1e-3 * index + 2 * np.sin(np.pi / 2 * (index % 4))))

    samples, reads = lazy(10**9, compute)
    outcome = run("demodulate", fringe(ramp(1e-3), 99, 2.0), "fit", psi_m=2)
    object.__setattr__(outcome.source, "recording", named(["long"], samples))
    sheet = draw(outcome)
    assert np.hypot(*line(sheet.panels[0], "As stated")) == pytest.approx(1, abs=1e-4)
    assert first_index(sheet.panels[1]) > 10**8
    assert sum(reads) < 10**6
    assert "Drawn from samples" in words(sheet)


def test_windows_with_a_void_sample_are_left_out():
    samples = fringe(ramp(1e-3), 401, 2.0)
    samples[[40, 202]] = np.nan
    radii = np.hypot(*line(sheet_of("demodulate", samples, "fit", psi_m=2).panels[0], "As stated"))
    assert radii == pytest.approx(np.ones(100 - 3), abs=1e-4)


def test_rounding_is_not_blown_up_into_a_circle():
    sheet = sheet_of("demodulate", np.full(999, 0.1), "fit", psi_m=2, samples_per_period=7.3)
    assert not lines(sheet.panels[0], "As stated")
    assert "no fringe" in words(sheet)
