"""The workbench and /docs in a real headless Chromium."""

import base64
import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.servers import serving
from tests.signals import fringe, tone

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "Chromium is not installed, so the page is untested"
        )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page that must end with no console error, and with no request to another host."""
    errors, addresses = [], []
    opened = browser.new_page()
    opened.provoked = ()
    opened.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    opened.on("pageerror", lambda error: errors.append(str(error)))
    opened.on("request", lambda request: addresses.append(request.url))
    yield opened
    opened.close()
    # The browser itself logs each refusal.
    assert [
        text for text in errors if not any(f"status of {status}" in text for status in opened.provoked)
    ] == []
    assert [each for each in addresses if not each.startswith(("http://127.0.0.1:", "blob:", "data:"))] == []


def finished(page, view="demodulate", state="done", words=""):
    status = page.locator(f"#{view}-view .status")
    expect(status).to_contain_text(words or {"demodulate": "Done", "design": "analysed"}[view])
    expect(status).to_have_attribute("data-state", state)
    return page.locator(f"#{view}-view")


def drop(page, name, content):
    transfer = page.evaluate_handle(
        """([name, content]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
            return transfer;
        }""",
        [name, base64.b64encode(content).decode()],
    )
    page.dispatch_event(".drop", "drop", {"dataTransfer": transfer})


def figure(view, name):
    return float(view.locator(f"dt:text-is('{name}') + dd strong").inner_text().split()[0])


def drawn(view):
    images = view.locator(".plot:not(.stale) img")
    return images.evaluate_all("all => Promise.all(all.map((image) => image.decode().then(() => image.alt)))")


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value.path()


def test_the_example_by_keyboard_with_its_downloads_and_its_curl_call(page, url, tmp_path):
    page.goto(url)
    for _ in range(10):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == "example":
            break
    page.keyboard.press("Enter")
    view = finished(page)
    assert (figure(view, "Frequency"), figure(view, "Amplitude, peak")) == pytest.approx((120, 6), abs=0.02)
    assert len(drawn(view)) == 3

    assert json.loads(downloaded(page, "Calibration (JSON)").read_text())["psi_m"] == pytest.approx(
        2.53, abs=2e-3
    )
    table = np.loadtxt(downloaded(page, "Phase (CSV)"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1], 6 * np.sin(2 * np.pi * 120 * table[:, 0]), atol=0.03)
    subprocess.run(["bash", "-ec", view.locator(".curl pre").inner_text()], cwd=tmp_path, check=True)
    (written,) = tmp_path.glob("*phase.csv")
    np.testing.assert_allclose(np.loadtxt(written, delimiter=",", skiprows=1), table, atol=1e-9)


@pytest.mark.parametrize("source", ["measured", "synthetic"])
def test_a_bare_column_and_its_sample_rate_show_the_vibration(page, url, request, source):
    if source == "measured":
        content = (request.getfixturevalue("shared") / "recordings/eom_vibration.csv").read_bytes()
    else:
        content = "\n".join(
            map(str, fringe(tone(8.8, 5000), 50_000, 1.38, 50.008, 0.46, noise=0.05))
        ).encode()
    page.goto(url)
    drop(page, "vibration.csv", content)
    page.fill("#demodulate-sample_rate", "200000")
    expect(page.locator(".tone")).to_contain_text(" Hz")
    view = finished(page)
    assert (figure(view, "Frequency"), figure(view, "Amplitude, peak")) == pytest.approx((40, 8.8), abs=0.2)
    assert len(drawn(view)) == 3
    assert view.locator(".warnings").is_visible() == (source == "measured")


def test_names_stay_text_and_a_refusal_stands_beside_its_field(page, url):
    hostile = "<img src=x onerror=alert(1)>"
    rows = "".join(f"{value},{-value}\n" for value in fringe(tone(3, 400), 2001, 1.9))
    page.goto(url)
    drop(page, f"{hostile}.csv", f"{hostile} a,other\n{rows}".encode())
    finished(page, words="Choose the channel")
    expect(page.locator("#file-name")).to_have_text(f"{hostile}.csv")

    page.provoked = (422,)
    page.get_by_label("Type the values").check()
    page.fill("#demodulate-psi_m", "3.14")
    page.select_option("#demodulate-channel", f"{hostile} a")
    view = finished(page, state="failed", words="3.0915")
    expect(view.locator("[data-parameter=psi_m] .refusal")).to_contain_text("nearest allowed")
    expect(page.locator("#demodulate-psi_m")).to_have_attribute("aria-invalid", "true")
    expect(view.locator(".results")).to_be_hidden()

    page.fill("#demodulate-psi_m", "1.9")
    assert figure(finished(page), "Amplitude, peak") == pytest.approx(3, abs=0.01)
    assert view.locator(".refusal").count() == page.locator("img[src=x]").count() == 0


def cells(view, row):
    return view.locator(f"tr:has(th:has-text('{row}')) td").all_inner_texts()


def test_design_follows_its_inputs_and_a_late_reply_is_ignored(page, url, http):
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.goto(f"{url}/#design")
    view = finished(page, "design")
    assert len(drawn(view)) == 6
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    view.get_by_role("checkbox", name="ols4").uncheck()

    held = []
    page.route("**/v1/recommend*", lambda route: held.append(route), times=1)
    with page.expect_request(lambda request: '"delta_psi":0.02' in (request.post_data or "")):
        page.fill("#design-delta_psi", "0.02")
    expect(view.locator("progress")).to_be_visible()
    page.fill("#design-delta_psi", "0.002")
    finished(page, "design", words="1 algorithm analysed")
    late = http.post("/v1/recommend", json=held[0].request.post_data_json).json()
    held[0].fulfill(json=late)
    page.evaluate("fetch('healthz')")

    asked = held[0].request.post_data_json | {"delta_psi": 0.002}
    best = http.post("/v1/recommend", json=asked).json()["best_psi_m"]
    assert abs(best - late["best_psi_m"]) > 0.05
    assert float(*cells(view, "Best ψm")) == pytest.approx(best, abs=1e-3)


def try_it_out(block):
    block.locator(".opblock-summary-control").click()
    block.get_by_role("button", name="Try it out").click()
    block.get_by_role("button", name="Execute").click()
    expect(block.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")
    block.locator(".opblock-summary-control").click()


def test_every_operation_in_the_docs_can_be_tried(page, url, http):
    page.goto(f"{url}/docs")
    expect(page.locator(".opblock")).to_have_count(len(http.get("/openapi.json").json()["paths"]))
    for block in page.locator(".opblock").all():
        try_it_out(block)


def test_the_key_works_in_the_page_and_in_the_docs(page):
    with serving(api_key="sesame") as url:
        page.provoked = (401,)
        page.goto(url)
        page.get_by_label("API key").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#access .refusal")).to_contain_text("missing or wrong")
        page.get_by_label("API key").fill("sesame")
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Try an example").click()
        assert "$HARMOPHASE_API_KEY" in finished(page).locator(".curl pre").inner_text()
        assert "sesame" not in page.content()

        page.goto(f"{url}/docs")
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".auth-container input").fill("sesame")
        page.locator(".auth-container button.authorize").click()
        page.locator(".auth-container .btn-done").click()
        try_it_out(page.locator(".opblock:has([data-path='/v1/tolerance'])"))
