"""Each release's client and examples against this tree's service, and this tree's client against theirs."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from releases import manual, programs
from releases.outcomes import ERROR_GROWTH, KEPT_SHARE, assert_no_worse, rms_without_turns
from releases.records import SCENES, Scene

BENCHES = ["plain", "distorted fringe"]
SHORT = 400
"""Periods. In seven blocks, `ml` can still run on each."""
RECORD = SCENES["plain"].samples(SHORT)
METHODS = {
    "analytic_error": ((), {"psi_m": [1.0, 2.2], "delta_psi": 0.01}, "error"),
    "simulated_error": ((), {"psi_m": [1.0, 2.2], "delta_theta": 0.02}, "error"),
    "recommend": ((), {"max_error": 0.02, "delta_psi": 0.01, "noise": 0.002}, "best_psi_m"),
    "tolerance": ((), {"psi_m": 1.5, "max_error": 1e-3}, "delta_psi"),
    "synthesize": ((), {"psi_m": 2.0, "n_samples": 64, "phi0": 0.4}, "samples"),
    "spectrum": ((RECORD,), SCENES["plain"].nominal, "frequency"),
    "inspect": ((b"u\n1\n2\n3\n4\n",), {}, "n_samples"),
    "algorithms": ((), {}, "guard_band"),
    "health": ((), {}, "api_key_required"),
}
"""The client's other methods of 0.1.0: their arguments, keywords, and a field of the reply to compare."""


def service_for(release, tree):
    """0.1.0's client cannot be told from 0.2.0's, so the operator must say that it reads only version 1."""
    return tree.serve(calibration_version=1) if release.name == "0.1.0" else tree.serve()


def compare_clients(name, then, now):
    scene = SCENES[name]
    runs = [
        client.start(programs.client_calls, service.url, scene.samples(SHORT), scene.nominal)
        for client, service in (then, now)
    ]
    assert_no_worse(*(run.result() for run in runs), scene)


@pytest.mark.parametrize("name", BENCHES)
def test_a_released_client_gets_phases_from_this_service(release, tree, name):
    compare_clients(name, (release, release), (release, service_for(release, tree)))


def test_on_a_plain_bench_the_first_client_needs_no_setting(versions, tree):
    release = versions["0.1.0"]
    compare_clients("plain", (release, release), (release, tree))


@pytest.mark.parametrize("name", BENCHES)
def test_this_client_gets_phases_from_a_released_service(release, tree, name):
    compare_clients(name, (release, release), (tree, release))


@pytest.mark.parametrize("name", BENCHES)
def test_client_and_service_may_both_be_upgraded(release, tree, name):
    compare_clients(name, (release, release), (tree, tree))


def test_a_released_client_reads_the_calibration_of_a_record_with_a_ghost(release, tree):
    scene = SCENES["plain"]
    ghost = replace(scene.hardware, psi_m=2 * scene.hardware.psi_m, noise=0, offset=0)
    samples = RECORD + 0.03 * Scene(ghost, 2.0, 130.0).samples(SHORT)
    url = service_for(release, tree).url
    outcome = release.start(programs.client_once, url, samples, scene.nominal).result()
    assert "calibration_reduced" in outcome.warnings
    # The phase has the whole fit. The ghost would leave 0.02 rad.
    assert rms_without_turns(outcome.phase - scene.truth(outcome.index)) < 0.002


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("upgraded", ["client", "service"])
def test_the_other_methods_give_the_same(release, tree, upgraded, method):
    arguments, keywords, field = METHODS[method]
    then, now = (
        client.start(programs.client_method, service.url, method, *arguments, keywords=keywords).result()
        for client, service in (
            (release, release),
            (tree, release) if upgraded == "client" else (release, tree),
        )
    )
    assert "refusal" not in now, now
    np.testing.assert_allclose(now[field], then[field], rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "arguments", "keywords"),
    [("weights", (), {"psi_m": 2.0}), ("report", (b"u\n" + b"1\n2\n3\n2\n" * 50,), {"psi_m": 1.9})],
    ids=["weights", "report"],
)
def test_a_route_that_came_later_says_that_the_service_is_too_old(
    versions, tree, method, arguments, keywords
):
    reply = tree.start(programs.client_method, versions["0.1.0"].url, method, *arguments, keywords=keywords)
    assert re.search(r"too[ _]old|older|[uU]pgrade", json.dumps(reply.result()))


@pytest.mark.parametrize("upgraded", ["client", "service", "both"])
def test_the_examples(release, tree, upgraded):
    client, service = (tree if upgraded in (part, "both") else release for part in ("client", "service"))
    examples = sorted((release.folder / "examples").glob("*.py"))
    assert examples
    for example in examples:
        runs = [
            each.start(manual.example, example.read_text("utf-8"), served.url)
            for each, served in ((release, release), (client, service))
        ]
        then, now = (run.result() for run in runs)
        # The examples know their true phase, and print their error against it.
        errors, counts, warnings = (
            [re.findall(pattern, text) for text in (then, now)]
            for pattern in (r"RMS error (\S+)", r"(\d+) phases", r"warning \((\w+)|'(\w+)'")
        )
        assert float(errors[1][-1]) <= ERROR_GROWTH * float(errors[0][-1]), now
        assert max(map(float, errors[1])) <= ERROR_GROWTH * max(map(float, errors[0])), now
        assert sum(map(int, counts[1])) >= KEPT_SHARE * sum(map(int, counts[0])), now
        assert set(warnings[1]) <= set(warnings[0]), now
