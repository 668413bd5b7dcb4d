import doctest
from pathlib import Path


def test_the_examples_in_the_guide_run_as_printed():
    guide = Path(__file__).resolve().parents[3] / "docs" / "error-analysis.md"
    outcome = doctest.testfile(str(guide), module_relative=False, encoding="utf-8")
    assert outcome.attempted
    assert not outcome.failed
