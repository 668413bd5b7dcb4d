"""Short records and short blocks keep their phases under `ml`, and long blocks equal one call."""

from functools import cache
from itertools import cycle

import numpy as np
import pytest

from harmophase import HarmophaseError, StreamDemodulator, calibrate, demodulate, join
from tests.signals import codes
from tests.simulator import PLAIN
from tests.true_bench import ALL_FAULTS, delay, error, rms, stated

AUTO = stated(ALL_FAULTS) | {"algorithm": "auto"}
LINEAR = stated(ALL_FAULTS) | {"algorithm": "compensated"}


@cache
def record(periods):
    return ALL_FAULTS.record(None, periods)


def misses(result):
    return error(result.index - delay(ALL_FAULTS), result.phase, PLAIN.tone())


def in_blocks(samples, sizes, **options):
    """The loop of the API guide, with blocks of so many periods in turn."""
    parts, start, previous = [], 0, None
    for size in cycle(sizes):
        block = samples[start : start + round(size * PLAIN.period)]
        try:
            parts.append(demodulate(block, start_index=start, previous_phase=previous, **options))
        except HarmophaseError as refusal:
            if refusal.code != "too_few_samples":
                raise
            return join(parts)
        start, previous = parts[-1].next_index, parts[-1].last_phase


@pytest.mark.parametrize("periods", [3, 5, 12, 28.5, 32, 100, 300, 400])
def test_a_record_of_any_length_gives_nearly_as_many_phases_as_a_linear_algorithm(periods):
    samples = record(400)[: round(periods * PLAIN.period)]
    result, stream = demodulate(samples, **AUTO), StreamDemodulator(**AUTO)
    assert result.algorithm == "ml"
    assert len(result.phase) >= 0.95 * len(demodulate(samples, **LINEAR).phase)
    assert rms(misses(result)) < rms(misses(demodulate(samples, **LINEAR))) + 3 * PLAIN.noise_limit
    assert set(codes(result)) <= {"leftover_samples"}
    joined = join([*map(stream.push, np.array_split(samples, 7)), stream.finish()])
    np.testing.assert_allclose(joined.phase, result.phase, atol=1e-6, rtol=0)


@pytest.mark.parametrize("sizes", [[4], [20.5], [28.5], [29.5], [31], [70], [90, 5], [60, 20], [6, 45]])
@pytest.mark.parametrize("periods", [120, 400])
def test_blocks_of_any_size_give_the_phases_of_the_whole_record(sizes, periods):
    result, linear = in_blocks(record(periods), sizes, **AUTO), demodulate(record(periods), **LINEAR)
    assert 0.95 * len(linear.phase) <= len(result.phase) <= len(linear.phase)
    assert rms(misses(result)) < rms(misses(linear))
    assert set(codes(result)) <= {"leftover_samples"}


@pytest.mark.parametrize(
    ("periods", "size", "decimate"),
    [(120, 35, 1), (120, 70, 1), (200, 60, 1), (400, 70, 1), (640, 280, 4), (900, 330, 5)],
)
def test_a_loop_that_stops_with_the_record_s_end_keeps_its_phases(periods, size, decimate):
    samples, length = record(900)[: round(periods * PLAIN.period)], round(size * PLAIN.period)
    parts, start = [demodulate(samples[:length], decimate=decimate, **AUTO)], 0
    while start + length < len(samples):
        start = parts[-1].next_index
        onward = {"start_index": start, "previous_phase": parts[-1].last_phase}
        parts.append(demodulate(samples[start : start + length], decimate=decimate, **onward, **AUTO))
    result, linear = join(parts), demodulate(samples, decimate=decimate, **LINEAR)
    assert 0.95 * len(linear.phase) <= len(result.phase) <= len(linear.phase)
    assert rms(misses(result)) < 2 * PLAIN.noise_limit


@pytest.mark.parametrize(("periods", "size", "decimate"), [(120, 35, 1), (400, 70, 1), (900, 330, 5)])
def test_blocks_that_hold_the_context_equal_one_call(periods, size, decimate):
    result = in_blocks(record(periods), [size], decimate=decimate, **AUTO)
    whole = demodulate(record(periods), decimate=decimate, **AUTO)
    assert result.first_index == whole.first_index
    np.testing.assert_allclose(result.phase, whole.phase, atol=1e-6, rtol=0)


def test_short_decimated_blocks_keep_their_phases():
    result = in_blocks(record(900), [180], decimate=5, **AUTO)
    assert len(result.phase) == len(demodulate(record(900), decimate=5, **LINEAR).phase)
    assert rms(misses(result)) < 2 * PLAIN.noise_limit


def test_version_1_holds_the_basic_model_nearest_to_the_bench():
    full, basic = (calibrate(record(900), model=model) for model in ("auto", "basic"))
    reduced = full.limited_to(1)
    assert (full.version, reduced.version, reduced.to_dict()["version"]) == (2, 1, 1)
    assert "calibration_reduced" in codes(reduced)
    assert full.limited_to(2) is full
    spreads = [np.std(misses(demodulate(record(900), calibration=each))) for each in (reduced, basic)]
    assert spreads[0] < 1.1 * spreads[1]


def test_version_1_counts_theta_from_index_0_in_place_of_the_reference():
    samples, index = PLAIN.record(None, 600)[50:], np.arange(50, round(600 * PLAIN.period))
    drive = np.sin(2 * np.pi * index / PLAIN.period - 0.6)
    reduced = calibrate(samples, reference=drive, start_index=50).limited_to(1)
    assert not reduced.from_reference
    assert reduced.theta == pytest.approx(PLAIN.theta, abs=1e-3)
