"""The page when replies are late or missing, behind a prefix, and with a key."""

import re
import time

import pytest
from playwright.sync_api import expect

from harmophase.analysis import recommend
from tests.servers import serving
from tests.service.page.workbench import as_text, number_in, read_phase
from tests.signals import fringe, ramp

KEY = "open-sesame"


@pytest.mark.parametrize("abortable", [True, False])
def test_a_late_reply_never_overwrites_a_newer_one(bench, url, abortable):
    page, held, aborted = bench.page, [], []
    if not abortable:
        # As when the reply is already in the browser at the moment of the abort.
        page.add_init_script("XMLHttpRequest.prototype.abort = () => {}")
    page.on("requestfailed", lambda request: aborted.append(request))
    page.route("**/v1/recommend?*", lambda route: held.append(route), times=1)
    with page.expect_request("**/v1/recommend?*"):
        bench.visit(f"{url}/#design")
    expect(bench.view.get_by_role("progressbar")).to_be_visible()
    page.get_by_label("ols4").uncheck()
    bench.fill(max_error="")
    bench.wait()
    if abortable:
        assert aborted == [held[0].request]
    else:
        asked = len(bench.requests)
        with page.expect_event("requestfinished"):
            held[0].continue_()
        page.wait_for_timeout(300)
        assert [each for each in bench.requests[asked:] if "/v1/" in each] == []
    newer = recommend(algorithm="4+1", delta_psi=0.01, delta_theta=0.01, noise=0.003, phase_rate=0.005)
    assert list(map(number_in, bench.row("Best ψm"))) == [pytest.approx(newer.best_psi_m, abs=1e-3)]
    assert bench.plots() == ["budget-4+1", "error-4+1"]


def test_a_busy_service_is_asked_again_after_retry_after(bench, url):
    bench.provoked = {503}
    times = []

    def busy_once(route):
        times.append(time.monotonic())
        if len(times) == 1:
            route.fulfill(status=503, headers={"Retry-After": "2"}, json={"detail": "Busy."})
        else:
            route.continue_()

    bench.page.route("**/v1/algorithms", busy_once)
    bench.visit(url)
    bench.wait()
    assert times[1] - times[0] >= 2
    assert "pgc" in bench.field("algorithm").text_content()


def test_an_unreachable_service_is_said_plainly(bench):
    bench.provoked = {"ERR_CONNECTION_REFUSED"}
    with serving() as address:
        bench.open(address)
    bench.press("Try an example")
    bench.wait("failed")
    expect(bench.view.locator("form > .refusal:first-child")).to_contain_text("cannot be reached")


def test_behind_a_path_prefix(bench, url):
    def proxy(route):
        route.fulfill(response=route.fetch(url=route.request.url.replace("/lab/", "/", 1)))

    bench.page.route(f"{url}/lab/**", proxy)
    bench.page.route("**/v1/recommend?*", lambda route: None)
    with bench.page.expect_request("**/v1/recommend?*"):
        bench.visit(f"{url}/lab/#design")
    bench.press("Stop")
    bench.wait("stopped")
    bench.page.get_by_role("link", name="Demodulate").click()
    bench.press("Try an example")
    bench.wait()
    assert any(each.endswith("plotly.min.js") for each in bench.requests)
    assert [each for each in bench.requests if not each.startswith(f"{url}/lab/")] == []


def test_a_slow_upload_shows_its_progress_and_can_be_stopped(bench, url):
    bench.open(url)
    network = bench.page.context.new_cdp_session(bench.page)
    network.send("Network.enable")
    slow = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": 100_000}
    network.send("Network.emulateNetworkConditions", slow)
    (path := bench.folder / "long.csv").write_bytes(b"1.5\n" * 1_000_000)
    bench.page.get_by_label("Choose a file").set_input_files(path)
    expect(bench.view.get_by_role("status")).to_contain_text(re.compile(r"[1-9]\d? % sent"))
    assert 0 < bench.view.get_by_role("progressbar").evaluate("(bar) => bar.position") < 1
    expect(bench.view.locator(".status time")).to_have_text(re.compile(r"\d s"))
    with bench.page.expect_event("requestfailed"):
        bench.press("Stop")
    bench.wait("stopped")


def test_the_api_key(bench):
    bench.provoked = {401, 422}
    with serving(api_key=KEY) as address:
        bench.open(address, "failed")
        key = bench.page.get_by_label("API key")
        assert "needs its API key" in bench.refusal_beside(key)
        key.fill("wröng ψ")
        key.press("Enter")
        bench.wait("failed")
        assert "missing or wrong" in bench.refusal_beside(key)
        assert bench.fits_a_narrow_window()
        key.fill(KEY)
        key.press("Enter")
        bench.page.get_by_label("Type the values").check()
        bench.fill(psi_m=1.9)
        bench.drop("still.csv", as_text(fringe(ramp(0, 0.5), 9, 1.9)))
        bench.wait()
        assert KEY not in bench.page.content() + "".join(bench.requests)
        bench.run_curl(HARMOPHASE_API_KEY=KEY)
    assert read_phase(bench.folder / "still-phase.csv")[1] == pytest.approx([0.5, 0.5], abs=1e-5)
