"""The examples in the manual and in the docstrings run as written, and the links lead somewhere."""

import doctest
import importlib
import json
import os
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
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ">>>" in page.read_text("utf-8") and page not in (REFERENCE, TUTORIAL)],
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


needs_a_shell = pytest.mark.skipif(
    os.name != "posix" or not (shutil.which("curl") and shutil.which("bash")), reason="needs curl and bash"
)


def shell_blocks(page):
    return re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.fixture
def run(url, tmp_path):
    programs = Path(sys.executable).parent

    def in_bash(script):
        script = script.replace("http://127.0.0.1:8000", url).replace(".venv/bin", str(programs))
        variables = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, env=variables)

    return in_bash


@needs_a_shell
def test_the_tutorial(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testfile(str(TUTORIAL), module_relative=False, encoding="utf-8").failed == 0
    (commands,) = shell_blocks(TUTORIAL)
    assert re.search(rb"best_psi_m +2\.9", run(commands))
    for name in ("phase.csv", "served.csv"):
        time, phase = np.loadtxt(name, delimiter=",", skiprows=1).T
        error = phase - 4 * np.sin(2 * np.pi * 50 * (time + 1_234_567 / 200e3))
        assert np.abs(np.angle(np.exp(1j * error))).max() < 2e-3


@needs_a_shell
def test_the_readme_s_commands(run, tmp_path):
    _, first_call, recording = shell_blocks(PAGES[0])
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
