"""Whatever gave phases in a release gives nearly as many now, as true, and with no new doubt."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from releases import programs
from releases.outcomes import assert_no_worse
from releases.records import PERIODS, SCENES, Scene
from releases.versions import RELEASES, TREE
from tests.conftest import shared  # noqa: F401
from tests.simulator import PLAIN, Hardware

LENGTHS = (3, 8, 20, 30, 32, 45, 70, 140, 280, 450, PERIODS)
"""In periods: from one window of `compensated`, past the least that `ml` took, to where its ends cost 5 %."""
FEW_LENGTHS = (8, 32, 140, 450)
FAULTY = ["every linear fault", "distorted fringe"]
DECIMATIONS = pytest.mark.parametrize("decimate", [1, 4], ids="decimate={}".format)


def calibration_pairs():
    """The release, whose calibration it uses, and whose this tree uses. That one is at least as recent."""
    for number, release in enumerate(RELEASES):
        yield from ((release, maker, maker) for maker in RELEASES[:number])
        yield from ((release, release, maker) for maker in [*RELEASES[number:], TREE])


CALIBRATIONS = pytest.mark.parametrize(
    "pair", list(calibration_pairs()), ids=lambda pair: f"{pair[0]}, calibrated by {pair[2]}"
)


@cache
def record(name, seed=0):
    return SCENES[name].samples(seed=seed)


def cuts(name, lengths):
    return {f"{periods} periods": record(name)[: SCENES[name].count(periods)] for periods in lengths}


def compare(release, tree, scene, program, *arguments, **options):
    runs = [each.start(program, *arguments, **options) for each in (release, tree)]
    assert_no_worse(*(run.result() for run in runs), scene)


def compare_calibrated(versions, pair, name, program, *arguments, served=False, **options):
    """The calibrations come from another record of the same bench."""
    scene, runs = SCENES[name], []
    saved = [
        versions[each].start(programs.calibration, record(name, 1), **scene.nominal) for each in pair[1:]
    ]
    for version, document in zip((versions[pair[0]], versions[TREE]), saved, strict=True):
        url = [version.url] if served else []
        runs.append(version.start(program, *url, *arguments, calibration=document.result(), **options))
    assert_no_worse(*(run.result() for run in runs), scene)


@CALIBRATIONS
@DECIMATIONS
@pytest.mark.parametrize("name", SCENES)
def test_a_record_of_any_length(versions, pair, name, decimate):
    compare_calibrated(versions, pair, name, programs.one_call, cuts(name, LENGTHS), decimate=decimate)


@CALIBRATIONS
@DECIMATIONS
@pytest.mark.parametrize("name", ["plain", *FAULTY])
def test_a_stream_of_any_length(versions, pair, name, decimate):
    compare_calibrated(versions, pair, name, programs.stream, cuts(name, FEW_LENGTHS), decimate=decimate)


def block_sizes(name, decimate):
    """The decimation filter spans 32 values, so no shorter block ever gave one."""
    periods = (12, 36, 60, 200) if decimate == 1 else (45 * decimate, 70 * decimate)
    return [SCENES[name].count(each) for each in periods]


@CALIBRATIONS
@DECIMATIONS
@pytest.mark.parametrize("name", ["plain, fast phase", *FAULTY])
def test_blocks_of_any_size(versions, pair, name, decimate):
    sizes = block_sizes(name, decimate)
    compare_calibrated(versions, pair, name, programs.library_blocks, record(name), sizes, decimate=decimate)


@CALIBRATIONS
@DECIMATIONS
@pytest.mark.parametrize("name", ["plain", "shallow, crosstalk"])
def test_the_guide_s_block_loop_over_http(versions, pair, name, decimate):
    arguments = record(name), [1024, 4096] if decimate == 1 else [10_000]
    compare_calibrated(versions, pair, name, programs.http_blocks, *arguments, served=True, decimate=decimate)


@CALIBRATIONS
@DECIMATIONS
@pytest.mark.parametrize("name", ["plain", "distorted fringe"])
def test_the_command(versions, pair, name, decimate):
    compare_calibrated(versions, pair, name, programs.command_call, cuts(name, (32, 280)), decimate=decimate)


@pytest.mark.parametrize("name", SCENES)
def test_calibrating_on_the_record_itself(release, tree, name):
    scene = SCENES[name]
    compare(
        release, tree, scene, programs.one_call, cuts(name, (12, 32, 280)), calibrate="once", **scene.nominal
    )


@pytest.mark.parametrize("program", [programs.one_call, programs.stream], ids=["one call", "stream"])
@pytest.mark.parametrize("name", ["plain", "distorted fringe"])
def test_tracking(release, tree, name, program):
    scene = SCENES[name]
    compare(release, tree, scene, program, cuts(name, (140, PERIODS)), calibrate="track", **scene.nominal)


@DECIMATIONS
@pytest.mark.parametrize("name", SCENES)
def test_stated_values(release, tree, name, decimate):
    scene = SCENES[name]
    compare(release, tree, scene, programs.one_call, cuts(name, LENGTHS), decimate=decimate, **scene.nominal)


@DECIMATIONS
@pytest.mark.parametrize("name", ["plain", "plain, fast phase"])
def test_ml_by_name(versions, tree, name, decimate):
    scene = SCENES[name]
    options = scene.nominal | {"algorithm": "ml", "decimate": decimate}
    compare(versions["0.2.0"], tree, scene, programs.one_call, cuts(name, LENGTHS), **options)


@pytest.mark.parametrize("name", ["plain", "distorted fringe"])
def test_a_reference_channel(versions, tree, name):
    scene, release = SCENES[name], versions["0.2.0"]
    saved = release.start(programs.calibration, record(name, 1), reference=scene.drive()).result()
    arguments = cuts(name, LENGTHS), scene.drive()
    compare(release, tree, scene, programs.one_call_with_reference, *arguments, calibration=saved)


@pytest.mark.parametrize("crosstalk", [{}, {1: (0.05, 0.5)}], ids=["plain", "faulty"])
def test_a_long_record_is_not_refused_for_memory(versions, tree, crosstalk):
    scene = Scene(replace(PLAIN, period=20, crosstalk=crosstalk), tone_periods=50_000)
    samples = np.resize(np.round(10_000 * scene.samples(scene.tone_periods)).astype(np.int16), 2**24)
    # Without ψm, the service cannot know beforehand how much context `ml` would take.
    options = {"samples_per_period": 20, "calibrate": "once", "decimate": 2000}
    runs = [
        each.start(programs.http_call, each.url, {"2^24 samples": samples}, **options)
        for each in (versions["0.1.0"], tree)
    ]
    assert_no_worse(*(run.result() for run in runs), scene)


def test_the_block_loop_on_a_measured_recording(release, tree, shared):  # noqa: F811
    file = (shared / "recordings/eom_vibration.csv").read_bytes()
    samples = np.array(file.split(), float)
    runs = []
    for each in (release, tree):
        saved = each.start(programs.http_calibration, each.url, file, sample_rate=200e3).result()
        runs.append(each.start(programs.http_blocks, each.url, samples, [1024], calibration=saved))
    assert_no_worse(*(run.result() for run in runs))


UNCLIPPED = {
    "noisy": (Scene(replace(PLAIN, period=20, offset=0, noise=0.003)), 100, 300),
    "quiet, N = 4": (Scene(Hardware(4, 1.9, 0, offset=0, noise=0), amplitude=0.3, mean=1.1), 60, 300),
    "quiet, still": (Scene(Hardware(32.37, 1.87, 0, offset=0, noise=0), amplitude=0, mean=-1.5), 30, 100),
}
"""The scene, Um in codes, and the periods. Without noise, a crest piles samples up on one code."""


@pytest.mark.parametrize("name", UNCLIPPED)
def test_unclipped_bytes_get_no_warning(release, tree, name):
    scene, size, periods = UNCLIPPED[name]
    records = {
        f"offset {offset:.2f}": np.round(offset + size * scene.samples(periods, seed)).astype(np.uint8)
        for seed, offset in enumerate(127 + np.arange(24) / 25)
    }
    compare(release, tree, None, programs.one_call, records, **scene.nominal)
