"""Phase, spectrum, signal and drift against the values that the samples were made from."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmophase.formats import read_recording
from harmophase.problems import HarmophaseError
from harmophase_service.arrays import BLOCK
from harmophase_service.plots.catalogue import draw
from harmophase_service.plots.thinning import thin
from tests.service.plots.drawing import bands, lazy, line, named, run, sheet_of, words
from tests.signals import fringe, tone

PHASE = tone(4.0, 1000)
SAMPLES = fringe(PHASE, 40_000, 2.0)


@given(st.lists(st.floats(), min_size=1, max_size=80), st.integers(1, 9), st.booleans())
def test_thinning_keeps_true_values_the_ends_and_the_extremes(values, columns, logarithmic):
    values = np.array(values)
    positions, kept = thin(values, columns, logarithmic=logarithmic)
    values[np.isinf(values)] = np.nan
    np.testing.assert_array_equal(kept, values[positions])
    assert (positions[0], positions[-1]) == (0, len(values) - 1)
    assert (np.diff(positions) > 0).all()
    assert len(positions) <= 4 * columns + 2
    assert np.isnan(kept).any() == np.isnan(values).any()
    if not np.isnan(values).all():
        assert (np.nanmin(kept), np.nanmax(kept)) == (np.nanmin(values), np.nanmax(values))


def test_thinning_reads_a_column_longer_than_a_block_in_blocks():
    values, reads = lazy(7 * BLOCK, lambda index: 1.0 * (index == 2 * BLOCK + 5) - (index == 9))
    positions, kept = thin(values, 2)
    assert (positions[kept.argmax()], positions[kept.argmin()]) == (2 * BLOCK + 5, 9)
    assert max(reads) <= BLOCK


@pytest.mark.parametrize(
    ("rate", "label", "samples_per_unit"),
    [
        ({}, "Time (samples)", 1),
        ({"sample_rate": 4e4}, "Time (s)", 4e4),
        ({"sample_rate": 1e6}, "Time (ms)", 1e3),
    ],
)
def test_phase_is_the_true_phase_at_its_time(rate, label, samples_per_unit):
    (panel,) = sheet_of("demodulate", SAMPLES, psi_m=2, start_index=400, **rate).panels
    time, phase = line(panel, "Channel 0")
    assert phase == pytest.approx(PHASE(time * samples_per_unit - 400), abs=2e-4)
    assert len(time) < 1500
    assert (panel.get_xlabel(), panel.get_ylabel()) == (label, "Phase φ (rad)")


def test_a_long_phase_on_disk_keeps_its_one_peak_and_its_one_gap():
    outcome = run("demodulate", SAMPLES, psi_m=2)
    phase, reads = lazy(3_000_000, lambda k: np.where(k == 2_000_003, np.nan, 7.0 * (k == 1_234_567)))
    sheet = draw(replace(outcome, result=replace(outcome.result, phase=phase)))
    time, drawn = line(sheet.panels[0], "Channel 0")
    assert time[drawn == 7].tolist() == [2 + 4 * 1_234_567]
    assert time[np.isnan(drawn)].tolist() == [2 + 4 * 2_000_003]
    assert max(reads) <= BLOCK


def test_a_gap_is_shaded_where_it_is_and_for_its_own_channel():
    damaged = SAMPLES.copy()
    damaged[20_000:20_400] = np.nan
    (panel,) = sheet_of("demodulate", damaged, psi_m=2, sample_rate=4e4, start_index=40_000).panels
    # Behind so long a gap the phase may be off by turns.
    assert bands(panel, "Warned") == pytest.approx(np.array([[1.5, 2]]), abs=5e-4)
    (panel,) = sheet_of("demodulate", np.array([SAMPLES, damaged]), psi_m=2).panels
    assert bands(panel, "Channel 1: warned") == pytest.approx(np.array([[20_000, 40_000]]), abs=20)
    assert not len(bands(panel, "Channel 0: warned"))


def test_the_uncertainty_is_the_noise_that_theory_gives():
    samples = fringe(tone(4.0, 20_000), 40_000, 2.63, 20, noise=0.01)
    sheet = sheet_of("demodulate", samples, psi_m=2.63, samples_per_period=20, include="uncertainty")
    limit = 0.01 * np.sqrt(2 / 20)
    assert np.median(line(sheet.panels[1], "Channel 0")[1]) == pytest.approx(limit, rel=0.3)
    assert float(re.search(r"uncertainty (\S+) rad", words(sheet))[1]) == pytest.approx(limit, rel=0.3)


def test_a_single_phase_is_a_dot():
    (panel,) = sheet_of("demodulate", fringe(lambda _: 0.5, 5, 2.0), psi_m=2).panels
    (dot,) = (each for each in panel.lines if each.get_marker() == ".")
    assert dot.get_xydata()[0] == pytest.approx([2, 0.5])


def test_a_wavelength_adds_an_axis_of_displacement():
    sheet = sheet_of("demodulate", SAMPLES, psi_m=2, wavelength=1550e-9)
    sheet.finish().draw_without_rendering()
    (panel,) = sheet.panels
    (axis,) = panel.child_axes
    assert axis.get_ylabel() == "Displacement (nm)"
    assert axis.get_ylim() == pytest.approx(np.array(panel.get_ylim()) * 1550 / (4 * np.pi))


@pytest.mark.parametrize(("job", "unwrap"), [("spectrum", True), ("demodulate", True), ("demodulate", False)])
def test_spectrum_shows_the_tone_over_the_noise_that_theory_gives(job, unwrap):
    samples = fringe(PHASE, 80_000, 1.9, noise=1e-3)
    sheet = sheet_of(job, samples, "spectrum", psi_m=1.9, sample_rate=4e4, algorithm="4+1", unwrap=unwrap)
    frequency, density = line(sheet.panels[0], "Channel 0")
    assert frequency[density.argmax()] == pytest.approx(40, abs=2)
    assert line(sheet.panels[0], "tone").ravel() == pytest.approx([40, density.max()], rel=1e-4)
    # 4+1 turns σ/Um into 0.813 times as many radians, spread over 5 kHz.
    floor = np.median(density[(frequency > 300) & (frequency < 1000)])
    assert floor == pytest.approx(0.813e-3 / np.sqrt(5000), rel=0.2)
    assert "Main tone: 40 Hz, 4 rad peak" in words(sheet)


def test_a_fast_tone_is_drawn_at_its_true_amplitude():
    samples = fringe(tone(0.01, 20 / 0.37), 40_000, 2.6, 20, noise=1e-5)
    assert "0.01 rad peak" in words(
        sheet_of("demodulate", samples, "spectrum", psi_m=2.6, samples_per_period=20)
    )


def test_a_spectrum_of_a_long_phase_reads_a_bounded_part_and_says_so():
    outcome = run("demodulate", SAMPLES, "spectrum", psi_m=2)
    phase, reads = lazy(10**10, lambda k: np.sin(2 * np.pi * k / 100))
    sheet = draw(replace(outcome, result=replace(outcome.result, phase=phase)))
    assert line(sheet.panels[0], "tone")[0] == pytest.approx([1 / 400])
    assert sum(reads) == 2**20
    assert "first 1,048,576 of 10,000,000,000 phases" in words(sheet)
    assert sheet.panels[0].get_xlabel() == "Frequency (cycles/sample)"


def test_a_void_channel_does_not_cost_the_others_their_spectrum():
    sheet = sheet_of("demodulate", np.array([SAMPLES * np.nan, SAMPLES]), "spectrum", psi_m=2)
    assert line(sheet.panels[0], "tone")[0] == pytest.approx([1e-3], rel=1e-4)
    assert "Channel 0 has too few phases" in words(sheet)


def test_inspect_draws_each_channel_whole_and_close_up():
    sheet = sheet_of("inspect", named("abcde", SAMPLES, "V", 1e3))
    whole, close = sheet.panels[-2:]
    time, values = line(whole, "Signal")
    assert values == pytest.approx(SAMPLES[np.rint(time * 1e3).astype(int)])
    assert (values.min(), values.max()) == (SAMPLES.min(), SAMPLES.max())
    assert line(close, "Signal")[1] == pytest.approx(SAMPLES[:120])
    assert whole.get_ylabel() == "Signal (V)"
    assert "The first 4 of 5 channels" in words(sheet)


def test_huge_samples_are_scaled_and_the_axis_says_by_how_much():
    whole, _ = sheet_of("inspect", np.array([1e300, -3e300])).panels
    assert line(whole, "Signal")[1] == pytest.approx([1, -3])
    assert whole.get_ylabel() == "Signal (10³⁰⁰ a.u.)"


def test_synthesize_draws_the_samples_and_the_true_phase_from_start_index():
    panels = sheet_of("synthesize", psi_m=2, phi0=0.5, phase_rate=1e-3, start_index=1001).panels
    index, samples = line(panels[0], "Signal")
    assert index[0] == 1001
    assert samples == pytest.approx(1 + np.cos(0.5 + 1e-3 * index + 2 * np.sin(np.pi / 2 * index)))
    index, phase = line(panels[2], "True phase")
    assert phase == pytest.approx(0.5 + 1e-3 * index)


def test_drift_follows_the_true_amplitude_and_marks_where_it_was_held():
    count = 120_000
    samples = fringe(tone(4.0, 5000), count, 2 + 0.1 * np.arange(count) / count, 12, 0.3, noise=0.003)
    samples[50_000:75_000] = 2
    panels = sheet_of(
        "demodulate", samples, "drift", psi_m=2, samples_per_period=12, calibrate="track"
    ).panels
    ((start, stop),) = bands(panels[0], "held")
    assert (start, stop) == pytest.approx((50_000, 75_000), abs=6000)
    index, psi_m = line(panels[0], "Channel 0")
    lit = (index < start) | (index > stop)
    assert psi_m[lit] == pytest.approx(2 + 0.1 * index[lit] / count, abs=0.01)
    assert line(panels[1], "Channel 0")[1] == pytest.approx(0.3, abs=0.02)
    assert line(panels[2], "Channel 0")[1] == pytest.approx(12, abs=1e-3)


@pytest.mark.parametrize(
    ("plot", "given", "remedy"),
    [("drift", {}, "calibrate=track"), ("spectrum", {"unwrap": False, "decimate": 4}, "unwrap=false")],
)
def test_a_plot_that_the_result_cannot_give_is_refused_with_the_remedy(plot, given, remedy):
    with pytest.raises(HarmophaseError, match=remedy) as refusal:
        sheet_of("demodulate", SAMPLES, plot, psi_m=2, **given)
    assert refusal.value.parameter == "plot"


def test_the_measured_recording_shows_its_vibration(shared):
    recording = read_recording((shared / "recordings" / "eom_vibration.csv").read_bytes())
    (panel,) = sheet_of("demodulate", recording, "spectrum", calibrate="once", sample_rate=2e5).panels
    assert line(panel, "tone")[0] == pytest.approx([40], abs=0.1)
