import io
import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.beams import known_pair
from tests.service.page.workbench import RATE, as_text, numbers_in, read_phase, vibration
from tests.signals import fringe, ramp, tone


def test_the_example_its_downloads_and_its_curl_call(bench, url):
    bench.open(url)
    bench.press("Try an example")
    bench.wait()
    assert bench.plots() == ["phase", "spectrum", "fit"]
    assert bench.figure("Frequency") == pytest.approx(117, abs=0.1)
    assert bench.figure("Amplitude ψm") == pytest.approx(2.3, abs=2e-3)
    assert bench.view.locator(".warnings").count() == 0
    assert bench.field("psi_m").input_value() == "2"
    faults = bench.view.locator(".bench li").all_inner_texts()
    assert ["leaks" in faults[0], "not a pure sine" in faults[1], len(faults)] == [True, True, 2]
    (leak_error, leak), (drive_error, drive) = (numbers_in(each) for each in faults)
    assert (leak, drive) == pytest.approx((3, 4), abs=0.1)
    assert leak_error > drive_error
    assert bench.fits_a_narrow_window()

    time, phase = read_phase(bench.download("Phase (CSV)"))
    np.testing.assert_allclose(phase, 6 * np.sin(2 * np.pi * 117 * time), atol=0.02)
    with bench.page.expect_download() as started:
        bench.page.get_by_label("Download the phase plot as SVG").click()
    assert "Phase φ (rad)" in started.value.path().read_text(encoding="utf-8")
    assert bench.routes() == ["algorithms", "synthesize", "inspect", "report"]
    bench.run_curl()
    pages, services = (
        np.genfromtxt(folder / "example-phase.csv", delimiter=",", names=True)
        for folder in (bench.folder / "downloads", bench.folder)
    )
    assert pages.dtype == services.dtype
    np.testing.assert_allclose(pages.tolist(), services.tolist(), rtol=1e-12)

    saved = bench.download("Calibration (JSON)")
    assert json.loads(saved.read_text())["theta"] == pytest.approx(0.2, abs=2e-3)
    saved = saved.rename(bench.folder / "my; 'own'.json")
    (bench.folder / "example-phase.csv").unlink()
    bench.page.get_by_label("Load from a file").check()
    bench.wait("failed")
    assert "Choose a file" in bench.refusal_beside(bench.page.get_by_label("Calibration file"))
    bench.page.get_by_label("Calibration file").set_input_files(saved)
    bench.wait()
    expect(bench.view.get_by_role("heading", name="Saved calibration")).to_be_visible()
    bench.run_curl()
    np.testing.assert_allclose(read_phase(bench.folder / "example-phase.csv"), [time, phase], atol=1e-9)


@pytest.mark.parametrize("source", ["measured", "synthetic"])
def test_a_dropped_recording_needs_only_its_sample_rate(bench, url, source, request):
    if source == "measured":
        content = (request.getfixturevalue("shared") / "recordings/eom_vibration.csv").read_bytes()
    else:
        content = as_text(vibration())
    bench.open(url)
    bench.drop("vibration.csv", content)
    expect(bench.page.locator("#file-facts")).to_have_text("text · 1 channel · no sample rate")
    bench.fill(sample_rate=RATE)
    bench.wait()
    assert bench.figure("Frequency") == pytest.approx(40, abs=0.1)
    assert bench.figure("Amplitude, peak") == pytest.approx(8.8, abs=0.2)
    assert bench.plots() == ["phase", "spectrum", "fit"]
    # The measured fringes are skewed, and the page must say so.
    assert bench.view.locator(".bench", has_text="not a pure cosine").count() == (source == "measured")


def test_typed_values_a_refusal_and_a_warning(bench, url):
    bench.provoked = {422}
    bench.open(url)
    bench.page.get_by_label("Type the values").check()
    bench.fill(psi_m=1.9, sample_rate=8000)
    bench.drop("four.csv", as_text(fringe(tone(2, 400), 4001, 1.9)))
    bench.wait()
    assert bench.figure("Frequency") == pytest.approx(20, abs=0.01)
    assert bench.view.locator(".warnings, #save-calibration:visible").count() == 0

    bench.fill(psi_m=3.14)
    assert bench.plots() == []
    bench.wait("failed")
    assert "π" in bench.refusal_beside(bench.field("psi_m"))
    assert bench.view.locator(".findings:visible, .results .plot:visible, .downloads:visible").count() == 0

    bench.fill(psi_m=1.9, samples_per_period=5)
    expect(bench.view.locator(".warnings")).to_contain_text("model_misfit")
    assert not re.search(
        r"psi_m|samples_per_period|plot=|calibrate=", bench.view.locator(".warnings").inner_text()
    )
    assert bench.view.locator(".refusal, [aria-invalid]").count() == 0


def test_headerless_binary_and_tracking(bench, url):
    bench.provoked = {422}
    signal = 5000 * fringe(tone(3, 2000), 16_000, 2.2, 16, noise=0.01)
    (path := bench.folder / "adc.bin").write_bytes(np.stack([0 * signal, signal], 1).astype("<i2").tobytes())
    bench.open(url)
    bench.page.get_by_label("Track drift").check()
    bench.page.get_by_label("Choose a file").set_input_files(path)
    bench.wait("failed")
    refusal = bench.refusal_beside(bench.field("dtype"))
    assert "“Sample type”" in refusal
    assert "dtype" not in refusal
    bench.fill(dtype="int16", channels=2, sample_rate=100_000, psi_m=2, samples_per_period=16)
    bench.wait()
    assert bench.plots() == []
    expect(bench.view.locator("[data-plot=signal] img")).to_be_visible()
    bench.field("channel").select_option("1")
    bench.wait()
    assert bench.figure("Frequency") == pytest.approx(50, abs=0.1)
    assert bench.plots() == ["phase", "spectrum", "fit", "drift"]


def test_a_reference_channel_and_ml(bench, url):
    index = np.arange(8000)
    carrier = 2 * np.pi * index / 20.3 + 2.5
    detector = 2 + np.cos(0.7 + 2.4 * np.sin(carrier))
    bench.open(url)
    bench.page.get_by_label("Type the values").check()
    bench.page.get_by_text("Algorithm and output").click()
    bench.drop("two.csv", as_text(detector, np.sin(carrier), header="detector,drive"))
    bench.wait()
    bench.fill(psi_m=2.4)
    for name, choice in {"reference": "drive", "algorithm": "ml", "channel": "detector"}.items():
        bench.field(name).select_option(choice)
    bench.wait()
    expect(bench.view.get_by_role("status")).to_contain_text("was ml")
    assert bench.plots() == ["phase", "spectrum", "fit", "drift"]
    assert bench.chart("phase").read(0.5)[1] == pytest.approx(0.7, abs=1e-3)


def test_hostile_names_stay_text_in_the_page_and_in_the_shell(bench, url):
    bench.provoked = {422}
    name = "-<img src=x onerror=alert(1)>'\"\\;type=a,$(touch made)`touch made`.csv"
    channel = "<b>&#'`touch made`"
    bench.open(url)
    bench.page.get_by_label("Type the values").check()
    bench.fill(psi_m=1.9)
    bench.drop(name, as_text(np.ones(9), fringe(ramp(0, 0.5), 9, 1.9), header=f"<script>,{channel}"))
    bench.wait()
    assert bench.page.locator("#file-name").inner_text() == name
    assert bench.field("channel").locator("option").last.inner_text() == f"{channel} · 9 samples"
    bench.field("channel").select_option(channel)
    bench.wait()
    assert bench.page.locator("main :is(b, script, img[src=x])").count() == 0
    # Two phases have no spectrum, which must not cost the other results.
    assert bench.plots() == ["phase", "fit"]
    downloaded = bench.download("Phase (CSV)")
    bench.run_curl()
    assert {path.name for path in bench.folder.iterdir()} == {name, "downloads", downloaded.name}
    assert read_phase(bench.folder / downloaded.name)[1] == pytest.approx([0.5, 0.5], abs=1e-5)


def test_the_keyboard_alone_and_a_file_after_the_example(bench, url):
    bench.provoked = {422}
    bench.open(url)
    reached = []
    for _ in range(5):
        bench.page.keyboard.press("Tab")
        reached.append(bench.page.evaluate("document.activeElement.id || document.activeElement.text"))
    assert reached == ["Demodulate", "Design", "API", "file", "example"]
    bench.page.keyboard.press("Enter")
    expect(bench.page.locator("#file-facts")).to_contain_text("200\u202f000 Hz")
    bench.drop("paper.pdf", b"%PDF-1.7\n")
    bench.wait("failed")
    assert [bench.field(name).input_value() for name in ("psi_m", "modulation_frequency")] == ["", ""]
    assert "PDF" in bench.view.locator("form > .refusal:first-child").inner_text()


def test_an_array_its_warnings_and_one_channel_by_mouse_and_by_keyboard(bench, url):
    samples = np.array([fringe(tone(1 + each / 4, 400), 1600, 2.2, 16, noise=0.002) for each in range(8)])
    samples[[0, 1, 2, 6]] = 0
    np.save(file := io.BytesIO(), samples.T)
    bench.open(url)
    bench.page.get_by_text("Algorithm and output").click()
    bench.fill(
        psi_m=2.2, samples_per_period=16, sample_rate=8000, sensitivity="1 1 1 1 1 0.5 1 2", unit="<b>,"
    )
    bench.field("model").select_option("basic")
    bench.drop("array.npy", file.getvalue())
    bench.wait()
    bench.field("channel").select_option("all")
    bench.field("share").select_option("modulation")
    bench.wait()
    expect(bench.view.locator(".warnings li")).to_have_count(1)
    expect(bench.view.locator(".warnings li")).to_contain_text("channel_unusable 4 channels: 0 to 2, 6.")
    calls, title = bench.routes(), bench.chart("phase").card.locator("h2")
    expect(title).to_have_text("Measurand · Channel 3")

    rows = bench.view.locator(".rows")
    rows.click(position={"x": 50, "y": 5.9 / 8 * rows.bounding_box()["height"]})
    expect(title).to_have_text("Measurand · Channel 5")
    assert bench.figure("Amplitude, peak") == pytest.approx(2.25 / 0.5, abs=0.02)
    bench.page.keyboard.press("ArrowDown")
    expect(bench.chart("spectrum").card).to_contain_text("no spectrum")
    bench.page.keyboard.press("ArrowDown")
    time, value, *_ = bench.chart("phase").read(0.31)
    assert value == pytest.approx(tone(2.75, 400)(8000 * time) / 2, abs=0.02)
    assert bench.routes() == calls
    assert any("share=modulation" in each for each in bench.requests)
    assert bench.page.locator("main b").count() == 0
    assert bench.fits_a_narrow_window()

    pages = bench.download("Phase (CSV)")
    bench.run_curl()
    (own_heading, *own), (heading, *values) = (
        each.read_text("utf-8").splitlines() for each in (pages, bench.folder / pages.name)
    )
    assert own_heading == heading
    np.testing.assert_allclose(np.loadtxt(own, delimiter=","), np.loadtxt(values, delimiter=","), rtol=1e-9)


def test_a_large_array_gets_only_the_open_channels_spectrum(bench, url):
    samples = np.array([fringe(tone(1 + each / 100, 100), 401, 2.2) for each in range(65)])
    samples[:50] = np.nan
    np.save(file := io.BytesIO(), samples.T)
    bench.open(url)
    bench.page.get_by_label("Type the values").check()
    bench.fill(psi_m=2.2, sample_rate=1000)
    bench.drop("array.npy", file.getvalue())
    bench.wait()
    bench.field("channel").select_option("all")
    bench.wait()
    assert bench.figure("Amplitude, peak") == pytest.approx(1.5, abs=0.01)
    assert bench.routes()[-2:] == ["demodulate", "spectrum"]


_OPEN_ROW = """async ([report, row]) => {
    const load = (name) => import(new URL(name, document.querySelector("script[type=module]").src));
    const { channelOf, selectionOf } = await load("channels.js");
    const { findings } = await load("demodulate-findings.js");
    const own = channelOf({ ...report, phase: Float64Array.from(report.phase) }, row);
    document.querySelector("#demodulate-view .outcome").append(...findings(own, { calibrate: "once" }, {}));
    return [selectionOf(own), [...own.phase]];
}"""


def test_a_beam_opens_with_its_channels_calibration(bench, url):
    pair = known_pair(periods=1)[1] | {"amplitude_fluctuation": 0.04, "leak_error": 0.04}
    pair["effects"] = [{"name": "other_beam", "size": 0.5, "phase_error": 0.1}]
    report = {
        "channels": ["a beam 0", "b beam 0", "b beam 1"],
        "rows": [[0, 0], [1, 0], [1, 1]],
        "calibration": [{}, pair],
        "phase": [0, 1, 2, 3, 4, 5],
        "warnings": [],
    }
    bench.open(url)
    assert bench.page.evaluate(_OPEN_ROW, [report, 2]) == [{"channel": "b", "beam": 1}, [4, 5]]
    assert (bench.figure("Beam 1, on show"), bench.figure("Interfering sine")) == (50, 5)
    assert (bench.figure("Fluctuation of Um"), bench.figure("Error if it is a leak")) == (4, 0.04)
    assert "50 % of the strongest" in bench.view.locator(".bench").inner_text()
