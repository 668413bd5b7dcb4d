"""Splitting, gaps, damage and sample types."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from harmophase.likelihood import Likelihood
from tests.engine.likelihood.direct import estimate, in_blocks, instants_within, true_modulation
from tests.simulator import PLAIN, TURN
from tests.true_bench import ALL_FAULTS, error, fast_tone


def whole(likelihood, samples, **options):
    return likelihood.solve(samples, 0, instants_within(likelihood, len(samples)), **options).phase


@pytest.mark.parametrize(
    ("hardware", "phase"),
    [
        (PLAIN, fast_tone(PLAIN, 50, 100)),
        (ALL_FAULTS, fast_tone(PLAIN, 10, 100)),
        (replace(ALL_FAULTS, noise=0.1), None),
        (replace(PLAIN, noise=1), None),
        (replace(PLAIN, period=4, psi_m=1.9), None),
        (replace(PLAIN, period=6.6666, psi_m=0.5), None),
    ],
)
def test_blocks_equal_one_call(hardware, phase):
    likelihood, samples = Likelihood(true_modulation(hardware)), hardware.record(phase, 300)
    assert in_blocks(likelihood, samples, 25) == pytest.approx(whole(likelihood, samples), abs=1e-6)


def test_blocks_of_a_faint_signal_equal_one_call():
    hardware = replace(PLAIN, period=16, psi_m=2, noise=0.9)
    likelihood, samples = Likelihood(true_modulation(hardware), 20), hardware.record(None, 900)
    assert in_blocks(likelihood, samples, 5) == pytest.approx(whole(likelihood, samples), abs=1e-6)


def test_tiles_and_threads_continue_the_turns():
    phase = lambda index: 0.8 * index / PLAIN.period  # noqa: E731
    likelihood, samples = Likelihood(true_modulation(PLAIN)), PLAIN.record(phase, 18_000)
    found = whole(likelihood, samples, threads=2)
    assert np.abs(error(instants_within(likelihood, len(samples)), found, phase)).max() < 2e-3


def blas_threads_while_ml_runs():
    def threads(_=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    likelihood, samples = Likelihood(true_modulation(PLAIN)), PLAIN.record(None, 3000)
    whole(likelihood, samples)
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(3) as pool:
        running = [pool.submit(whole, likelihood, samples) for _ in range(6)]
        return [threads(each.result()) for each in running]


def test_ml_on_several_threads_leaves_the_setting_of_blas_alone():
    # The setting belongs to the process, and after the tests that run a service in it, it stays at 1.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        assert fresh.submit(blas_threads_while_ml_runs).result() == [{2}] * 6


def test_the_first_phase_is_within_half_a_turn_of_zero_or_of_the_previous():
    likelihood, samples = Likelihood(true_modulation(PLAIN)), PLAIN.record(lambda index: 0 * index + 3.5, 40)
    assert whole(likelihood, samples)[0] == pytest.approx(3.5 - TURN, abs=1e-3)
    assert whole(likelihood, samples, previous_phase=1000.0)[0] == pytest.approx(3.5 + 159 * TURN, abs=1e-3)


def test_a_block_far_into_a_record():
    start = 10**12 + 7
    turns = float(Fraction(start) / Fraction(PLAIN.period) % 1)
    samples = replace(PLAIN, theta=PLAIN.theta + TURN * turns).record(None, 200)
    likelihood = Likelihood(true_modulation(PLAIN))
    instants = instants_within(likelihood, len(samples))
    assert (
        np.abs(error(instants, likelihood.solve(samples, start, instants).phase, PLAIN.tone())).max() < 2e-3
    )


@pytest.mark.parametrize(("hardware", "tolerance"), [(PLAIN, 5e-3), (ALL_FAULTS, 0.05)])
@pytest.mark.parametrize("gap", [1, 40, 150, 700])
def test_a_gap_voids_only_the_phases_near_it(hardware, tolerance, gap):
    samples = hardware.record(None, 300)
    samples[4000 : 4000 + gap] = np.nan
    index, found = estimate(hardware, samples)
    void = np.isnan(found.phase)
    distance = np.abs(index - 4000 - gap / 2) - gap / 2
    assert void[distance < 0.4 * hardware.period].all()
    assert not void[distance > 1.2 * hardware.period].any()
    assert all((np.isnan(values) == void).all() for values in vars(found).values())
    assert np.nanmax(np.abs(error(index, found.phase, hardware.tone()))) < tolerance
    likelihood = Likelihood(true_modulation(hardware))
    assert in_blocks(likelihood, samples, 45) == pytest.approx(found.phase, abs=1e-6, nan_ok=True)


def test_a_fast_phase_keeps_its_turns_through_a_short_gap():
    phase = fast_tone(PLAIN, 20, 200)
    samples = PLAIN.record(phase, 300)
    samples[3200:3265] = np.inf
    index, found = estimate(PLAIN, samples)
    assert np.nanmax(np.abs(error(index, found.phase, phase))) < 5e-3
    likelihood = Likelihood(true_modulation(PLAIN))
    assert in_blocks(likelihood, samples, len(index)) == pytest.approx(found.phase, abs=1e-6, nan_ok=True)


def test_a_held_value_is_a_gap():
    held, missing = PLAIN.record(None, 100), PLAIN.record(None, 100)
    held[1500:1540], missing[1500:1540] = held[1500], np.nan
    np.testing.assert_array_equal(estimate(PLAIN, held)[1].phase, estimate(PLAIN, missing)[1].phase)


@pytest.mark.parametrize("value", [0.0, 7.3, np.nan])
def test_a_dead_channel_has_no_phase(value):
    assert np.isnan(estimate(PLAIN, np.full(3000, value))[1].phase).all()


@pytest.mark.parametrize("height", [3, 1e12, 1e100])
def test_a_spike_shows_in_the_misfit_and_spoils_only_its_neighbours(height):
    samples = PLAIN.record(None, 300)
    samples[5000:5004] += height
    index, found = estimate(PLAIN, samples)
    distance = np.abs(index - 5002) / PLAIN.period
    assert found.misfit[distance.argmin()] > 0.1
    wrong = np.angle(np.exp(1j * (found.phase - PLAIN.tone()(index))))
    assert np.abs(wrong[distance > 12]).max() < 2e-3


@pytest.mark.parametrize(
    "convert",
    [
        lambda counts: counts.astype(np.int16),
        lambda counts: counts.astype(">u2"),
        lambda counts: counts.astype(np.float32),
        lambda counts: counts.astype(np.int64) + 2**60,
        lambda counts: counts + 1e11,
        lambda counts: counts * 1e-300,
        lambda counts: counts * 1e303,
    ],
)
def test_type_scale_and_offset_change_nothing(convert):
    counts = np.rint(PLAIN.record(None, 100) * 10_000)
    assert estimate(PLAIN, convert(counts))[1].phase == pytest.approx(
        estimate(PLAIN, counts)[1].phase, abs=1e-6
    )
