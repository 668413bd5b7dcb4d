"""The API's description at /docs, in a browser."""

from playwright.sync_api import expect

from tests.servers import serving


def try_out(bench, operation):
    """The status that an operation's example gets."""
    block = bench.page.locator(f".opblock[id$='-{operation}']")
    for control in (".opblock-summary-control", ".try-out__btn", ".execute"):
        # A pointer would wait for each panel's animation to end.
        block.locator(control).dispatch_event("click")
    status = block.locator(".live-responses-table tbody .response-col_status").inner_text()
    block.locator(".opblock-summary-control").dispatch_event("click")
    return status


def test_try_it_out_on_every_operation(bench, url, http):
    paths = http.get("/openapi.json").json()["paths"]
    operations = [operation["operationId"] for path in paths.values() for operation in path.values()]
    bench.visit(f"{url}/docs")
    expect(bench.page.locator(".opblock")).to_have_count(len(operations))
    assert {name: try_out(bench, name) for name in operations} == dict.fromkeys(operations, "200")


def test_authorize(bench):
    bench.provoked = {401}
    with serving(api_key="sesame") as address:
        bench.visit(f"{address}/docs")
        assert try_out(bench, "algorithms") == "401"
        bench.press("Authorize")
        dialog = bench.page.locator(".modal-ux")
        dialog.locator("input").fill("sesame")
        dialog.locator("button.authorize").click()
        dialog.locator("button.btn-done").click()
        assert try_out(bench, "tolerance") == "200"
