"""The examples in the manual and in the docstrings run as written, and the links lead somewhere."""

import doctest
import importlib
import json
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import harmophase

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs/python-reference.md"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ">>>" in page.read_text("utf-8") and page != REFERENCE],
    ids=lambda page: page.name,
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0


def test_the_python_reference_is_current():
    made = runpy.run_path(ROOT / "docs/make_python_reference.py")["page"]()
    assert made == REFERENCE.read_text("utf-8"), "Run: python docs/make_python_reference.py"


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(harmophase.__path__, "harmophase.")]
    failed, attempted = np.sum([doctest.testmod(importlib.import_module(name))[:2] for name in names], axis=0)
    assert attempted > 5
    assert failed == 0


@pytest.mark.skipif(not (shutil.which("curl") and shutil.which("bash")), reason="needs curl and bash")
def test_the_readme_s_commands(url, tmp_path):
    _, first_call, recording = re.findall(r"```sh\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)

    def run(script):
        script = script.replace("http://127.0.0.1:8000", url).replace(
            ".venv/bin", str(Path(sys.executable).parent)
        )
        return subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, capture_output=True).stdout

    reply = json.loads(run(first_call))
    assert (reply["phase"], reply["warnings"]) == ([pytest.approx(0.5, abs=1e-3)], [])
    run(recording)
    time, phase = np.loadtxt(tmp_path / "phase.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(phase, 6 * np.sin(2 * np.pi * 40 * time), atol=0.03)
    assert (tmp_path / "phase.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    broken = []
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        if not target.exists():
            broken.append(path)
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            if anchor not in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]:
                broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_engine_imports_no_web_library_and_no_file_reader():
    script = "import sys, harmophase; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "harmophase.demodulation" in loaded
    assert not {"fastapi", "starlette", "pydantic", "httpx", "matplotlib", "harmophase.formats"} & set(loaded)
