"""Further beams, spurs and drives that are no sine, against the independent simulator."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from harmophase import Calibration, HarmophaseError, StreamDemodulator, calibrate, demodulate, join
from tests.beams import WAVES, mixed, shaped
from tests.signals import codes
from tests.simulator import TURN, Hardware, warming

FIRST = Hardware(32.37, 2.8, offset=1.2)
FAULTY = replace(FIRST, drive={2: (0.02, 1.0)}, light={1: (0.05, 1.0)})
SOURCES = {
    "a ghost on a faulty bench": ([(1, FAULTY), (0.03, replace(FAULTY, psi_m=6.1, theta=0.35))], (0, 1)),
    "two depths": (
        [(0.7, replace(FIRST, period=48.37)), (1, replace(FIRST, period=48.37, psi_m=11))],
        (0, 1),
    ),
    "two carriers and a spur": ([(1, FIRST), (0.6, replace(FIRST, period=23.6, psi_m=2.4))], (0.04, 6.4)),
}


@cache
def found(name):
    beams, spur = SOURCES[name]
    record = mixed(np.random.default_rng(1), beams, 500, spur)
    return record, calibrate(record.samples)


@pytest.mark.parametrize("name", SOURCES)
def test_each_beam_is_found_and_freed_of_the_others(name):
    record, calibration = found(name)
    for beam, true, size in zip(
        (calibration, *calibration.beams), record.hardware, record.amplitudes, strict=True
    ):
        measured = beam.psi_m, beam.theta, beam.samples_per_period, beam.amplitude
        assert measured == pytest.approx((true.psi_m, true.theta, true.period, size), rel=0.01)
    size, frequency = SOURCES[name][1]
    spurs = [
        value for each in calibration.interference for value in (each.amplitude, each.samples_per_period)
    ]
    assert spurs == pytest.approx([size, FIRST.period / frequency] * bool(size), rel=0.01)
    assert {each.name for each in calibration.effects} == {
        "other_beam",
        *["interference"] * bool(size),
        *record.hardware[0].faults,
    }

    result = demodulate(record.samples, calibration=calibration, beam="all")
    errors = np.array(record.errors(result))
    assert errors.max() < 1.6
    limits = [each.noise_limit / size for each, size in zip(record.hardware, record.amplitudes, strict=True)]
    np.testing.assert_allclose(result.phase_uncertainty, errors * limits, rtol=0.5)
    assert set(codes(result)) <= {"leftover_samples"}
    np.testing.assert_allclose(demodulate(record.samples, calibration=calibration).phase, result.phase[0])


@pytest.mark.parametrize("name", ["a ghost on a faulty bench", "two carriers and a spur"])
def test_blocks_and_streams_of_beams_equal_one_call(name):
    record, calibration = found(name)
    samples, options = (
        record.samples,
        {"calibration": Calibration.from_dict(calibration.to_dict()), "beam": [1, 0]},
    )
    whole, stream = demodulate(samples, start_index=0, **options), StreamDemodulator(**options)
    first = demodulate(samples[:11_000], start_index=0, **options)
    second = demodulate(
        samples[first.next_index :], start_index=first.next_index, previous_phase=first.last_phase, **options
    )
    streamed = join([*map(stream.push, np.array_split(samples, 7)), stream.finish()])
    for joined in (join([first, second]), streamed):
        np.testing.assert_allclose(joined.phase[:, : whole.phase.shape[1]], whole.phase, rtol=0, atol=2e-5)


def test_an_older_format_drops_the_beams_and_says_so():
    record, calibration = found("a ghost on a faulty bench")
    older = calibration.limited_to(2)
    assert (calibration.version, older.version, calibration.limited_to(1).version) == (3, 2, 1)
    assert older.bench == calibration.bench
    assert "beams" not in older.to_dict()
    assert "further beams" in older.warnings[-1].message
    # What the effect promises is what leaving the ghost in costs.
    promised = next(each.phase_error for each in calibration.effects if each.name == "other_beam")
    left = record.errors(demodulate(record.samples, calibration=older))[0] * FIRST.noise_limit
    assert left == pytest.approx(promised, rel=0.5)


def test_a_beam_that_is_not_there_is_refused():
    record, calibration = found("two depths")
    with pytest.raises(HarmophaseError, match="only 2 are known"):
        demodulate(record.samples, calibration=calibration, beam=2)


def test_a_gap_stays_where_it_is():
    record, calibration = found("two depths")
    samples = record.samples.copy()
    samples[12_000:12_030] = np.nan
    result = demodulate(samples, calibration=calibration, beam="all")
    assert 0 < np.isnan(result.phase).sum(axis=1).max() <= 6
    assert max(record.errors(result)) < 2


def test_beams_are_tracked_with_their_modulator():
    beams = [(1, FIRST), (0.05, replace(FIRST, psi_m=7))]
    record = mixed(np.random.default_rng(2), beams, 1200, depth=warming(0.01, 40_000))
    assert max(record.errors(demodulate(record.samples, calibrate="track", beam="all"))) < 1.5


def test_a_leak_is_reported_with_the_error_that_it_means():
    record = mixed(np.random.default_rng(3), [(1, FIRST), (0.02, FIRST)], 1500)
    result = demodulate(record.samples, calibrate="once")
    assert not result.calibration.beams
    assert result.calibration.leak_error == pytest.approx(
        record.errors(result)[0] * FIRST.noise_limit, rel=0.3
    )


def test_beams_that_are_too_alike_are_named():
    record = mixed(np.random.default_rng(4), [(1, FIRST), (0.7, replace(FIRST, psi_m=3.4))], 500)
    assert any("too alike" in each.message for each in demodulate(record.samples, calibrate="once").warnings)


def test_a_triangle_is_a_drive_like_any_other():
    hardware = replace(FIRST, period=48.37, drive=shaped(WAVES["triangle"]))
    record = mixed(np.random.default_rng(5), [(1, hardware)], 400)
    result = demodulate(record.samples, calibrate="once")
    assert (result.calibration.psi_m, result.calibration.theta) == pytest.approx((2.8, 0.3), abs=1e-3)
    highest = [each.bench.drive[-1].order for each in (result.calibration.limited_to(2), result.calibration)]
    assert highest[0] == 31 < highest[1]
    assert record.errors(result)[0] < 1.2


def test_a_square_drive_is_refused_by_name():
    index = np.arange(6000)
    shift = np.sign(np.sin(TURN * index / 48.37))
    with pytest.raises(HarmophaseError, match="square drive"):
        calibrate(2 + np.cos(3 * np.sin(index / 900) + shift), samples_per_period=48.37)
