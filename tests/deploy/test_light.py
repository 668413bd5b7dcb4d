"""The light installs of docs/python.md work with only the packages that it names.

All other packages are hidden. With LIGHT_WHEEL set, as by `make light`, each install is made in a new
environment instead.
"""

import os
import re
import subprocess
import sys
import venv
from functools import cache
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT, PROGRAMS = Path(__file__).parents[2], Path(__file__).parent / "light"
INSTALLS = dict(
    re.findall(r"^\| The (\w+) \| `(.*?)` \|", (ROOT / "docs/python.md").read_text("utf-8"), re.M)
)
HIDING = """import runpy, sys
sys.modules.update(dict.fromkeys({hidden}))
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")"""


def with_their_needs(names):
    for name in names:
        yield canonicalize_name(name)
        needs = map(Requirement, requires(name) or ())
        yield from with_their_needs(each.name for each in needs if not each.marker or each.marker.evaluate())


def hiding_all_but(names):
    present = {"harmophase", *with_their_needs(names)}
    hidden = {
        module
        for module, sources in packages_distributions().items()
        if present.isdisjoint(map(canonicalize_name, sources))
    }
    assert {"fastapi", "matplotlib", "psutil", "threadpoolctl"} <= hidden
    return [sys.executable, "-c", HIDING.format(hidden=hidden - sys.stdlib_module_names)]


def installing(names, wheel, folder):
    venv.create(folder)
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet"]
    subprocess.run([*pip, "--constraint", ROOT / "constraints.txt", *names], check=True)
    subprocess.run([*pip, "--no-deps", wheel], check=True)
    size = sum(path.stat().st_size for path in folder.glob("**/site-packages/**/*") if path.is_file())
    print(f"\n{size / 1e6:.0f} MB with {' '.join(names)}")
    return [python, "-I"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a program in one of the light installs."""

    @cache
    def python(install):
        names = INSTALLS[install].split()
        if wheel := os.environ.get("LIGHT_WHEEL"):
            return installing(names, wheel, tmp_path_factory.mktemp(install))
        return hiding_all_but(names)

    return lambda install, *line: subprocess.run([*python(install), *line], capture_output=True, text=True)


def test_the_engine_needs_only_numpy_and_scipy(run):
    assert INSTALLS["engine"] == "numpy scipy"
    done = run("engine", PROGRAMS / "engine.py")
    assert done.returncode == 0, done.stderr


def test_the_client(run, url):
    done = run("client", PROGRAMS / "client.py", url)
    assert done.returncode == 0, done.stderr


def test_the_command_says_what_it_lacks(run):
    done = run("engine", ROOT / "service/harmophase_service/__main__.py", "--help")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert re.search("typer.*needs the full install", done.stderr)
