"""The benchmarks' verdict reaches their exit status."""

import ast
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import Row, conclude, medians

MET, MISSED, FIGURE = Row("a", "1", "≤ 2", np.True_), Row("b", "3", "≤ 2", np.False_), Row("c", "4")
SOURCES = {each.stem: each.read_text("utf-8") for each in Path(__file__).parents[1].glob("benchmarks/*.py")}
PROGRAMS = sorted(name for name, text in SOURCES.items() if '== "__main__"' in text)
PEERS = {"baselines"}
"""Programs that a benchmark starts, and that measure nothing themselves."""


@pytest.mark.parametrize(
    ("groups", "status"),
    [([[MET, FIGURE]], 0), ([[MISSED], [MET]], 1), ([[MET], [MET, MISSED]], 1), ([[FIGURE]], 1), ([], 1)],
)
def test_a_miss_or_no_check_at_all_fails(groups, status, capsys):
    with pytest.raises(SystemExit) as ended:
        conclude(*groups)
    assert ended.value.code == status
    assert ("MISSED" in capsys.readouterr().out) == any(MISSED in group for group in groups)


def test_a_target_needs_a_verdict():
    with pytest.raises(ValueError, match="both a target and a verdict"):
        Row("a", "1", "≤ 2")


@pytest.mark.parametrize("name", [name for name in PROGRAMS if name not in PEERS])
def test_every_benchmark_ends_in_the_harness(name):
    calls = {
        ast.unparse(node.func) for node in ast.walk(ast.parse(SOURCES[name])) if isinstance(node, ast.Call)
    }
    assert "conclude" in calls


def test_calls_are_timed_in_turns_after_one_round_to_warm_up():
    costs, spent = iter([50, 70, 1, 10, 2, 30, 9, 20]), []

    def call():
        spent.append(next(costs))

    assert medians(call, call, repeats=3, clock=lambda: sum(spent)) == [2, 20]
