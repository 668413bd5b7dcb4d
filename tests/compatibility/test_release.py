"""A program written against a release keeps working, and what that release stored still opens.

`released/` holds what each release offered and returned. Additions pass; a removal or a changed value fails.
"""

import json
import re

import numpy as np
import pytest

import harmophase
from tests.compatibility import bench_calls, calls, surface
from tests.compatibility.calls import EXACT, FITTED, RELEASED, STORED, flatten

CALLS = calls.CALLS | bench_calls.CALLS
RELEASES = sorted(folder.name for folder in RELEASED.iterdir())
RESULTS = {
    name: values
    for release in RELEASES
    for name, values in json.loads((RELEASED / release / "results.json").read_text("utf-8")).items()
}
FIT_QUALITY = re.compile(r"\.(uncertainty|residual|intensity\w*\.phase)")
"""A better fit may change these, and the phase of a light that is not modulated means nothing."""


@pytest.fixture(scope="module")
def facts():
    return surface.facts()


@pytest.fixture(params=RELEASES)
def offered(request):
    return set((RELEASED / request.param / "surface.txt").read_text("utf-8").splitlines())


def test_every_name_keyword_route_field_and_option_is_still_offered(facts, offered):
    # A default may become None, which stands for "as before, unless another argument implies a value".
    lost = {
        fact
        for fact in offered - facts
        if " has " not in fact or f"{fact.partition('=')[0]}=None" not in facts
    }
    assert sorted(fact for fact in lost if " needs " not in fact) == []


def test_no_call_needs_a_new_argument(facts, offered):
    # The client's keywords used to be required by the service instead.
    known = {fact.partition(" takes ")[0] for fact in offered} | {
        " ".join(fact.split()[:3]) for fact in offered if fact.startswith("$")
    }
    demands = [fact.partition(" needs ") for fact in facts - offered if " needs " in fact]
    by_service = {"Client.tolerance needs max_error", "Client.synthesize needs psi_m"}
    new = {"".join(each) for each in demands if each[0] in known}
    assert sorted(fact for fact in new if fact.rpartition("client.")[2] not in by_service) == []


def agree(released, now, tolerance):
    if isinstance(released, bool | str | None) or isinstance(now, bool | str | None):
        return released == now
    same_shape = np.shape(released) == np.shape(now)
    return same_shape and np.allclose(now, released, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_it_gave(name, url):
    function, tolerance = CALLS[name]
    now = flatten(function(url))
    assert sorted(RESULTS[name].keys() - now.keys()) == []
    changed = {
        path: (released, now[path])
        for path, released in RESULTS[name].items()
        if not agree(released, now[path], tolerance)
        and not (tolerance == FITTED and FIT_QUALITY.search(path))
    }
    assert changed == {}


def test_a_stored_calibration_is_saved_again_with_every_value():
    stored = flatten(json.loads((STORED / "calibration.json").read_text("utf-8")))
    again = flatten(harmophase.Calibration.load(STORED / "calibration.json").to_dict())
    assert stored[".version"] == 1
    assert [path for path in stored if path not in again or not agree(stored[path], again[path], EXACT)] == []
