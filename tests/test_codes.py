"""The source, the catalogue of codes and the manual name the same codes."""

import ast
import re
import runpy
from pathlib import Path

from harmophase.codes import catalogue

ROOT = Path(__file__).parents[1]
SOURCES = [*ROOT.glob("engine/**/*.py"), *ROOT.glob("service/**/*.py")]
CONSTRUCTORS = {
    "ResultWarning": ("warning", 0),
    "HarmophaseError": ("refusal", 0),
    "TooLargeError": ("refusal", 0),
    "Refusal": ("refusal", 1),
}
"""Their kind, and the place of the code among their arguments."""
FROM_THE_HTTP_STATUS = {"method_not_allowed"}


def codes_given(path):
    """(code, kind) wherever the file gives a literal or a named constant as a code."""
    tree = ast.parse(path.read_text("utf-8"))
    constants = {}
    for node in tree.body:
        if isinstance(node, ast.Assign):
            names, values = (getattr(each, "elts", [each]) for each in (node.targets[0], node.value))
            constants |= {ast.unparse(name): value for name, value in zip(names, values, strict=False)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in CONSTRUCTORS:
            kind, place = CONSTRUCTORS[ast.unparse(node.func)]
            code = constants.get(ast.unparse(node.args[place]), node.args[place])
            if isinstance(code, ast.Constant):
                yield code.value, kind


def test_every_code_in_the_source_is_in_the_catalogue_as_its_kind():
    given = {pair for path in SOURCES for pair in codes_given(path)}
    listed = {(code, kind) for code, entry in catalogue().items() for kind in entry.kinds}
    assert {("gaps", "warning"), ("calibration_drift", "warning"), ("busy", "refusal")} <= given
    assert given - listed == set()


def test_the_catalogue_has_no_code_that_nothing_gives():
    text = "".join(path.read_text("utf-8") for path in [*SOURCES, ROOT / "deploy/nginx.conf"])
    assert catalogue().keys() - set(re.findall(r'"(\w+)"', text)) == FROM_THE_HTTP_STATUS


def test_the_manual_s_page_is_the_catalogue():
    made = runpy.run_path(ROOT / "docs/make_codes_page.py")["page"]()
    assert made == (ROOT / "docs/codes.md").read_text("utf-8"), "Run: python docs/make_codes_page.py"
