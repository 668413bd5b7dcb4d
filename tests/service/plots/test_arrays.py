"""The waterfall, the sensor's own unit, and channels that have no phase."""

import re
from dataclasses import replace

import numpy as np
import pytest

from harmophase_service.arrays import BLOCK, LazyArray
from harmophase_service.plots import render
from harmophase_service.plots.catalogue import draw
from harmophase_service.plots.waterfall import MOST_COLUMNS, MOST_ROWS
from tests.service.plots.drawing import lazy, line, run, sheet_of, words
from tests.signals import fringe, tone

pytestmark = pytest.mark.filterwarnings("error")
PHASE = tone(2.0, 200)
LIVE = fringe(PHASE, 1601, 2.0, noise=1e-4)
ARRAY = np.array([LIVE, np.full(len(LIVE), np.nan), LIVE])
UNIT = r"$\x$<b>"
IN_UNITS = {"psi_m": 2, "sample_rate": 1000, "sensitivity": [4, 1, -0.5], "unit": UNIT}


def waterfall_of(phase):
    """Of phases at the sample indices 2, 6, 10 and so on."""
    outcome = run("demodulate", LIVE, "waterfall", psi_m=2)
    names = [str(each) for each in range(len(phase) if phase.ndim > 1 else 1)]
    result = replace(outcome.result, phase=phase)
    return draw(replace(outcome, result=result, document=outcome.document | {"channels": names}))


def image_of(sheet):
    """The cells, and each column's middle on the horizontal axis."""
    panel = sheet.panels[0]
    cells = panel.images[0].get_array().filled(np.nan)
    spaced = np.geomspace if panel.get_xscale() == "log" else np.linspace
    return cells, spaced(*panel.get_xlim(), 2 * cells.shape[1] + 1)[1::2]


def test_the_waterfall_is_each_channels_measurand_less_its_mean():
    outcome = run("demodulate", ARRAY, "waterfall", **IN_UNITS)
    cells, time = image_of(draw(outcome))
    np.testing.assert_allclose(
        cells, (PHASE(1000 * time) - 0.3) / np.array([[4], [np.nan], [-0.5]]), atol=0.01
    )
    svg = render(outcome, "svg")
    assert rb"Measurand ($\x$&lt;b&gt;)" in svg
    assert b"nothing to show: 1." in svg
    assert not re.search(rb'id="image[0-9a-f]', svg), "no id is random"


def test_the_waterfall_of_spectra_has_the_tone_at_its_frequency_and_height():
    outcome = run("spectrum", ARRAY, "waterfall", **IN_UNITS)
    cells, frequency = image_of(sheet := draw(outcome))
    peak = outcome.document["asd"][0].max()
    np.testing.assert_allclose(cells.max(axis=1), [peak / 4, np.nan, peak / 0.5])
    assert frequency[cells[0] == cells[0].max()].mean() == pytest.approx(5, rel=0.01)
    assert sheet.figure.axes[1].get_ylabel() == f"Measurand density ({UNIT}/√Hz)"


def test_one_value_among_millions_shows_and_does_not_take_the_colours():
    phase = np.random.default_rng(0).normal(5, 1e-3, (1000, 1200))
    phase[634, 777], phase[40:60] = -1e3, np.nan
    cells, time = image_of(sheet := waterfall_of(phase))
    assert cells.shape <= (MOST_ROWS, MOST_COLUMNS)
    rows, columns = np.nonzero(cells > 100)
    assert set(rows) == {int(634.5 / 1000 * len(cells))}
    assert time[columns].mean() == pytest.approx(2 + 4 * 777, abs=6)
    assert 3e-3 < sheet.panels[0].images[0].norm.vmax < 0.1
    assert "Channels with nothing to show: 40 to 59." in sheet.notes


def test_a_tone_too_fast_for_the_columns_is_an_even_colour():
    width = 40
    periods = width * np.array([[0.26], [0.99], [1.01], [2.02], [2.9], [4.05], [5.5]])
    cells, _ = image_of(waterfall_of(np.sin(2 * np.pi * np.arange(width * MOST_COLUMNS) / periods)))
    np.testing.assert_allclose(cells[:, 1:-1], 1, atol=0.02)


def test_one_long_channel_is_read_in_blocks():
    row, reads = lazy(3 * BLOCK + 7, lambda k: np.where(k < 5000, np.nan, 3.0 + 7 * (k == BLOCK - 1)))
    (cells,), time = image_of(waterfall_of(row))
    assert max(reads) <= BLOCK
    assert cells[cells > 1e-3] == pytest.approx([7] * 3, abs=1e-3)
    assert time[cells > 1].mean() == pytest.approx(4 * BLOCK, abs=time[1] - time[0])
    assert time[np.isnan(cells)].max() == pytest.approx(4 * 5000, abs=2 * (time[1] - time[0]))


def test_a_waterfall_of_nothing_is_drawn():
    assert "nothing to show: 0 to 1." in words(waterfall_of(LazyArray((2, 0), None)))


def test_the_phase_and_the_spectrum_are_in_the_sensors_unit():
    sheet = sheet_of("demodulate", ARRAY, "phase", include="uncertainty", **IN_UNITS)
    time, values = line(sheet.panels[0], "Channel 2")
    assert values == pytest.approx(PHASE(1000 * time) / -0.5, abs=0.01)
    first, last = (line(sheet.panels[1], f"Channel {each}")[1] for each in (0, 2))
    assert last == pytest.approx(8 * first)
    assert "Channel 1: no phase" in words(sheet)
    assert not sheet.panels[0].collections, "its gap does not shade the others"
    for job in ("demodulate", "spectrum"):
        sheet = sheet_of(job, ARRAY, "spectrum", **IN_UNITS)
        first, last = (line(sheet.panels[0], f"Channel {each}")[1] for each in (0, 2))
        assert last == pytest.approx(8 * first)
        assert f"5 Hz, 0.5 {UNIT} peak" in words(sheet)


def test_a_channel_that_could_not_be_calibrated_shows_no_other_channels_values():
    outcome = run(
        "demodulate", ARRAY[:2], "fit", psi_m=2, samples_per_period=4, calibrate="track", model="basic"
    )
    assert draw(outcome).subtitle.endswith("Channel 1: not calibrated")
    drift = draw(replace(outcome, source=replace(outcome.source, plot="drift")))
    assert [each.get_label() for each in drift.panels[0].lines] == ["Channel 0"]
