"""The charts that zoom, read from the screen."""

import io

import numpy as np
import pytest

from tests.signals import fringe, ramp, tone

PHASES = 1_000_000
SPIKE, GAP = 654_321, 654_325
RATE = 4e5
"""So a phase takes 10 µs, and the record 10 s."""


def open_samples(bench, url, samples, **values):
    np.save(file := io.BytesIO(), samples)
    (path := bench.folder / "record.npy").write_bytes(file.getvalue())
    bench.open(url)
    bench.page.get_by_label("Type the values").check()
    bench.page.get_by_text("Algorithm and output").click()
    bench.field("algorithm").select_option(values.pop("algorithm"))
    bench.fill(**values)
    bench.page.get_by_label("Choose a file").set_input_files(path)
    bench.wait()


def test_one_value_in_a_million_stays_in_sight_beside_a_gap_and_can_be_read(bench, url):
    def phase(index):
        return 0.1 * np.sin(2 * np.pi * index * 3 / RATE) + 1.5 * (index // 4 == SPIKE)

    samples = fringe(phase, 4 * PHASES, 2.0).astype(np.float32)
    samples[4 * GAP] = np.nan
    open_samples(bench, url, samples, psi_m=2, sample_rate=RATE, algorithm="ols4")
    chart, time = bench.chart("phase"), (4 * SPIKE + 1.5) / RATE
    assert chart.ends() == pytest.approx([0, 10], abs=1e-4)
    peak = chart.positions_of("line", bottom=0.2)
    assert len(peak)
    assert peak == pytest.approx(time / 10, abs=0.004)

    chart.drag(0.6, 0.7)
    assert chart.ends() == pytest.approx([6, 7], abs=0.02)
    chart.press("Pan right")
    assert chart.ends() == pytest.approx([6.5, 7.5], abs=0.02)
    for _ in range(8):
        chart.hover(chart.positions_of("line", bottom=0.2).mean())
        bench.page.mouse.wheel(0, -450)
    low, high = chart.ends()
    assert high - low < 1e-4
    at, value, *_ = chart.read((time - low) / (high - low))
    assert at == pytest.approx(time, abs=2e-6)
    assert value == pytest.approx(phase(4 * SPIKE + 1.5), abs=1e-3)
    chart.press("Show all")
    assert chart.ends() == pytest.approx([0, 10], abs=1e-4)
    assert bench.routes().count("report") == 1


def test_the_spectrum_is_read_on_its_logarithmic_axis_and_follows_the_fingers(bench, url):
    samples = fringe(tone(2, 400), 40_001, 1.9, noise=1e-3)
    open_samples(bench, url, samples, psi_m=1.9, sample_rate=8000, algorithm="4+1")
    chart = bench.chart("spectrum")
    low, high = chart.ends()
    peak = chart.positions_of("line", bottom=0.08).mean()
    assert low * (high / low) ** peak == pytest.approx(20, rel=0.03)
    assert chart.read(peak)[0] == pytest.approx(20, abs=low)

    box, screen = chart.surface.bounding_box(), bench.page.context.new_cdp_session(bench.page)

    def touch(*ways):
        for kind, share in (("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1)):
            places = [box["x"] + (start + share * (stop - start)) * box["width"] for start, stop in ways]
            points = [{"x": x, "y": box["y"] + 50, "id": finger} for finger, x in enumerate(places)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        chart.hover(0.5)
        return np.log(np.divide(chart.ends(), low)) / np.log(high / low)

    assert touch((0.4, 0.3), (0.6, 0.7)) == pytest.approx([0.25, 0.75], abs=0.02)
    assert touch((0.7, 0.3)) == pytest.approx([0.45, 0.95], abs=0.02)


def test_a_warning_is_shaded_and_a_click_on_it_zooms_to_each_of_its_places(bench, url):
    samples = fringe(tone(3, 20_000), 100_000, 2.63, 20, noise=0.01)
    samples[30_000:30_040] = samples[80_000:80_040] = np.nan
    open_samples(bench, url, samples, psi_m=2.63, samples_per_period=20, sample_rate=1e5, algorithm="robust")
    chart = bench.chart("phase")
    assert set(chart.positions_of("shade").round(2)) == {0.3, 0.8}
    time, phase, uncertainty = chart.read(0.55)
    assert phase == pytest.approx(tone(3, 20_000)(time * 1e5), abs=5 * uncertainty)
    limit = 0.01 * np.sqrt(2 / 20)
    assert (uncertainty, bench.figure("Uncertainty")) == pytest.approx((limit, limit), rel=0.5)
    for place in (0.3, 0.8):
        bench.view.locator(".warnings li", has_text="have no phase").click()
        low, high = chart.ends()
        assert place - 0.01 < low < place < high < place + 0.01
        assert chart.positions_of("shade").mean() == pytest.approx(0.5, abs=0.02)


def test_the_line_passes_the_axes_numbers_and_a_value_between_two_gaps_is_a_dot(bench, url):
    samples = fringe(ramp(1e-4, 0), 40_000, 2.0)
    samples[np.r_[12_000:14_000, 14_004:16_000]] = np.nan
    open_samples(bench, url, samples, psi_m=2, sample_rate=1e4, algorithm="ols4")
    chart = bench.chart("phase")
    line = chart.positions_of("line")
    assert set(line[(line > 0.31) & (line < 0.39)].round(2)) == {0.35}
    # The phase rises by a radian a second.
    times, phases = chart.ticks("x"), chart.ticks("y")
    for value in (1, 2, 3):
        crossing = chart.positions_of("line", phases[value] - 0.01, phases[value] + 0.01).mean()
        assert (crossing, times[value]) == pytest.approx((value / 4, value / 4), abs=0.01)


def test_the_chart_library_is_fetched_for_the_first_chart_and_again_after_a_failure(bench, url):
    bench.provoked = {"ERR_FAILED"}
    bench.page.route("**/plotly.min.js", lambda route: route.abort(), times=1)
    bench.open(url)
    assert not any("plotly.min.js" in each for each in bench.requests)
    bench.press("Try an example")
    bench.wait("failed")
    bench.press("Demodulate")
    bench.wait()
    assert len(bench.chart("phase").positions_of("line")) > 100


def test_each_column_keeps_its_extremes_and_the_ends_of_its_gaps(bench, url):
    random = np.random.default_rng(0)
    values = np.where(random.random(5000) < 0.01, np.nan, random.normal(size=5000))
    values[1000:1300] = np.nan
    edges = np.sort(np.r_[3, 64, 64, 128, 1040, 1200, random.integers(3, 4990, 40), 4990])
    expected = {3, 4990}
    for column in map(np.arange, edges[:-1], edges[1:]):
        gaps = np.isnan(values[column])
        by_value = sorted(column[~gaps], key=values.__getitem__)
        expected.update(by_value[:1], by_value[-1:], column[gaps][:1], column[gaps][-1:])
    bench.open(url)
    thin = "async ([values, edges]) => (await import('./page/thinning.js')).landmarksOf(values)(edges)"
    assert bench.page.evaluate(thin, [values.tolist(), edges.tolist()]) == sorted(expected)
