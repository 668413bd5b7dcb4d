"""Runs the code of a release's manual and examples, in the process of one version."""

import ast
import doctest
import io
import json
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import harmophase
from releases.outcomes import Outcome
from releases.programs import command, of_reply, of_result

DOCUMENTED_URL = "http://127.0.0.1:8000"
_NUMBER = re.compile(r"\d+(?:\.(\d+))?")
_PRINTS_AN_ESTIMATE = re.compile(r"uncertainty|warning\.ranges|effect\.|thd_db\)")
_ESTIMATE_SHARE = 0.05
"""A better fit may move an estimate by this share, or by one in its last printed digit."""


@contextmanager
def _folder_with(files):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, content in files.items():
            Path(name).write_bytes(content)
        yield


def example(source, url):
    """What a script prints."""
    with (
        _folder_with({}),
        patch.object(sys, "argv", ["example", url]),
        redirect_stdout(io.StringIO()) as text,
    ):
        exec(source, {"__name__": "__main__"})
    return text.getvalue()


class _Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        if not optionflags & _ESTIMATE:
            return super().check_output(want, got, optionflags)
        return _NUMBER.sub("#", want) == _NUMBER.sub("#", got) and all(
            abs(float(now[0]) - float(then[0]))
            <= max(_ESTIMATE_SHARE * float(then[0]), 1.01 * 10 ** -len(then[1] or ""))
            for then, now in zip(_NUMBER.finditer(want), _NUMBER.finditer(got), strict=True)
        )


_ESTIMATE = doctest.register_optionflag("ESTIMATE")


def transcript(page):
    """Runs a page's `>>>` lines. Gives a report of those that print otherwise, and the files written."""
    # The reference's examples come from docstrings, which see these names.
    names = {"np": np} | {name: getattr(harmophase, name) for name in harmophase.__all__}
    test = doctest.DocTestParser().get_doctest(page.replace("```", ""), names, "page", None, 0)
    for each in test.examples:
        each.options[_ESTIMATE] = bool(_PRINTS_AN_ESTIMATE.search(each.source))
    report = io.StringIO()
    with _folder_with({}):
        doctest.DocTestRunner(_Checker(), verbose=False).run(test, out=report.write)
        return report.getvalue(), _files()


def snippets(blocks, url, variables):
    """Runs a page's other Python blocks. Gives the outcome of each statement that makes a phase."""
    namespace, outcomes = {"harmophase": harmophase, **variables}, {}
    with _folder_with({}), redirect_stdout(io.StringIO()):
        for statement in ast.parse("\n".join(blocks)).body:
            source, before = ast.unparse(statement), dict(namespace)
            code = f"_ = {source}" if isinstance(statement, ast.Expr) else source
            exec(code.replace(DOCUMENTED_URL, url), namespace)
            for name, value in namespace.items():
                if isinstance(value, harmophase.Demodulation) and value is not before.get(name):
                    outcomes[source] = of_result(value)
    return outcomes


def command_line(line, url, files, sample_rate):
    """Runs a `harmophase` or `curl` line beside these files. Gives its outcome and the files then."""
    program, *arguments = shlex.split(line.replace(DOCUMENTED_URL, url))
    with _folder_with(files):
        outcome = _curl(arguments) if program == "curl" else _harmophase(arguments)
        if "-o" in arguments and not outcome.refusal:
            outcome = _with_phase(outcome, Path(arguments[arguments.index("-o") + 1]), sample_rate)
        return outcome, _files()


def _files():
    return {path.as_posix(): path.read_bytes() for path in sorted(Path().rglob("*")) if path.is_file()}


def _harmophase(arguments):
    code, _, errors = command(*arguments)
    if code:
        return Outcome(refusal=f"exit code {code} ({errors.strip()})")
    return Outcome(warnings=frozenset(re.findall(r"^warning \((\w+)\)", errors, re.M)))


def _curl(arguments):
    headers = ["--write-out", "%{stderr}%{http_code} %header{x-harmophase-warnings}"]
    done = subprocess.run(["curl", "--silent", *headers, *arguments], capture_output=True, text=True)
    status, _, warnings = done.stderr.partition(" ")
    if status != "200":
        return Outcome(refusal=f"status {status} {done.stdout}")
    if done.stdout:
        return of_reply(json.loads(done.stdout))
    return Outcome(warnings=frozenset(re.findall(r"\w+", warnings)))


def _with_phase(outcome, path, sample_rate):
    if path.suffix == ".npz":
        with np.load(path) as file:
            return of_reply(json.loads(file["document"].item()) | {"phase": file["phase"]})
    if path.suffix == ".csv" and "phase" in (text := path.read_text("utf-8")).partition("\n")[0]:
        columns = np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1, ndmin=2).T
        if len(columns) == 2:
            return replace(outcome, index=columns[0] * sample_rate, phase=columns[1])
    return outcome
