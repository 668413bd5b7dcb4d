"""The code in each release's README and manual runs under this tree, as it was printed."""

import io
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from releases import manual
from releases.outcomes import assert_no_worse
from releases.records import Scene
from tests.simulator import PLAIN

SAMPLE_RATE = 200e3
_DOCUMENTED = replace(PLAIN, period=20, psi_m=2.4)
BENCHES = {
    "plain": Scene(_DOCUMENTED),
    "faulty": Scene(replace(_DOCUMENTED, drive={2: (0.03, 0.7)}, crosstalk={1: (0.05, 0.5)})),
}
"""With the values that the manuals state."""
_RUNS = re.compile(r"(?:\.venv/bin/)?(curl |harmophase (?!serve))")
"""The other lines install, build or serve."""
_READS_A_RECORDING = re.compile(r"\b(scope|record)\.csv")
_WRITES_A_PICTURE = re.compile(r"-o (\w+\.(png|svg))")
_PICTURE_MARKS = {"png": b"\x89PNG", "svg": b"<svg"}
_FIGURES = "harmophase figures docs/figures"


def pages(release):
    paths = [release.folder / "README.md", *sorted(release.folder.glob("docs/*.md"))]
    return {path.name: path.read_text("utf-8") for path in paths}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def shell_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line.removeprefix(".venv/bin/") for line in lines if _RUNS.match(line)]


def test_the_transcripts_print_the_same(release, tree):
    found = [page for page in pages(release).values() if ">>>" in page]
    assert len(found) >= 3
    report = "".join(tree.start(manual.transcript, page).result()[0] for page in found)
    assert not report, report


@pytest.mark.parametrize("bench", BENCHES)
def test_the_python_snippets(release, tree, bench):
    scene, ran = BENCHES[bench], 0
    samples, drive = scene.samples(), scene.drive()
    variables = dict.fromkeys(("samples", "detector", "later_detector", "detector_block"), samples)
    variables |= dict.fromkeys(("drive", "later_drive", "drive_block"), drive)
    for name, page in pages(release).items():
        code = [block for block in blocks(page, "python") if ">>>" not in block]
        # The reference's blocks are signatures.
        if code and name != "python-reference.md":
            runs = [each.start(manual.snippets, code, each.url, variables) for each in (release, tree)]
            has_own_samples = any("samples = " in block for block in code)
            assert_no_worse(*(run.result() for run in runs), None if has_own_samples else scene)
            ran += 1
    assert ran >= 2


@cache
def recordings(bench):
    scene = BENCHES[bench]
    samples = scene.samples()
    columns = [np.arange(len(samples)) / SAMPLE_RATE, samples, scene.drive()]
    files = {}
    for name, headings in {"scope.csv": "Time (s),CH1 (V),CH2 (V)", "record.csv": "Time (s),CH1 (V)"}.items():
        table = np.column_stack(columns[: headings.count(",") + 1])
        np.savetxt(file := io.BytesIO(), table, "%.9g", ",", header=headings, comments="")
        files[name] = file.getvalue()
    return files


def compare_lines(release, tree, lines, files, scene=None):
    """Each version's lines read the files that its earlier lines wrote."""
    folders = {release: dict(files), tree: dict(files)}

    def start(version, line):
        named = {name: data for name, data in folders[version].items() if name in line}
        return version.start(manual.command_line, line, version.url, named, SAMPLE_RATE)

    for line in lines:
        if picture := _WRITES_A_PICTURE.search(line):
            # Pictures are slow to draw, and what they must be is known without the release.
            outcome, written = start(tree, line).result()
            assert outcome.refusal is None, line
            assert _PICTURE_MARKS[picture[2]] in written[picture[1]][:500], line
        elif line == _FIGURES:
            written = start(tree, line).result()[1]
            shipped = {f"docs/figures/{path.name}" for path in release.folder.glob("docs/figures/*")}
            assert set() < shipped <= written.keys()
        else:
            runs = [start(each, line) for each in (release, tree)]
            (then, folder_then), (now, folder_now) = (run.result() for run in runs)
            assert_no_worse({line: then}, {line: now}, scene)
            assert folder_then.keys() <= folder_now.keys(), line
            folders[release] |= folder_then
            folders[tree] |= folder_now


def on_a_recording(page):
    """The lines that read the user's recording, or the calibration made from it."""
    lines = shell_lines(page)
    if not any(map(_READS_A_RECORDING.search, lines)):
        return []
    return [line for line in lines if _READS_A_RECORDING.search(line) or "calibration.json" in line]


@pytest.mark.parametrize("bench", BENCHES)
def test_the_command_lines_on_a_recording(release, tree, bench):
    found = [lines for page in pages(release).values() if (lines := on_a_recording(page))]
    assert len(found) >= 4
    for lines in found:
        compare_lines(release, tree, lines, recordings(bench), BENCHES[bench])


def test_the_other_command_lines(release, tree):
    ran = 0
    for page in pages(release).values():
        if lines := [line for line in shell_lines(page) if line not in on_a_recording(page)]:
            # The tutorial's commands read the files that its Python wrote.
            files = tree.start(manual.transcript, page).result()[1]
            compare_lines(release, tree, lines, files)
            ran += 1
    assert ran >= 2
