"""Many channels in one call: each as it is alone, one modulation for all, and a bad one that spoils none."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from harmophase import (
    Calibrations,
    HarmophaseError,
    StreamDemodulator,
    calibrate_channels,
    demodulate,
    join,
    spectrum,
)
from tests.arrays import sensor_array
from tests.signals import codes, fringe, tone
from tests.simulator import PLAIN, TURN, phase_error, warming
from tests.true_bench import ALL_FAULTS, rms, true_values

SHARED = {"calibrate": "once", "share": "modulation"}
FOUR = replace(PLAIN, period=4, psi_m=1.9, theta=0.05)
NOMINAL = {"psi_m": 2, "theta": 0, "samples_per_period": 4}


def troubled(period):
    """Channels of every scale, each with a trouble of its own."""
    rows = [
        fringe(tone(2, 90 * period, n), round(300 * period), 2.1, period, noise=2e-3, seed=n)
        for n in range(10)
    ]
    middle, half = round(150 * period), round(period / 2)
    rows[1][middle] += 5
    rows[2][middle : middle + 9] = np.nan
    rows[3][:] = 2
    rows[4] = np.minimum(rows[4], 2.8)
    rows[5][middle:-half] = rows[5][middle + half :]
    rows[6] = fringe(tone(2, 90 * period), len(rows[0]), 2.3, period, noise=2e-3)
    rows[7], rows[8] = rows[7] * 1e-140, rows[8] + 1e9
    return np.array(rows)


@pytest.mark.parametrize(
    ("algorithm", "period", "decimate"),
    [("4+1", 4, 1), ("compensated", 16.3, 1), ("pgc", 16, 3), ("ml", 12, 1)],
)
def test_each_channel_equals_what_it_gives_alone(algorithm, period, decimate):
    options = {"psi_m": 2.1, "samples_per_period": period, "algorithm": algorithm, "decimate": decimate}
    options["include"] = ["amplitude", "uncertainty"]
    samples = troubled(period)
    together = demodulate(samples, **options)
    assert len({each.channel for each in together.warnings} - {None}) == 6
    for number, row in enumerate(samples):
        alone = demodulate(row, **options)
        np.testing.assert_allclose(
            together.phase[number], alone.phase, rtol=0, atol=1e-6 if number == 8 else 1e-10
        )
        np.testing.assert_allclose(together.amplitude[number], alone.amplitude, rtol=1e-5)
        np.testing.assert_allclose(together.uncertainty[number], alone.uncertainty, rtol=0.01)
        own = [(each.code, each.ranges) for each in together.warnings if each.channel in (number, None)]
        assert own == [(each.code, each.ranges) for each in alone.warnings]


def test_a_stream_of_many_channels_equals_one_call():
    samples, options = troubled(16), {"psi_m": 2.1, "samples_per_period": 16}
    stream = StreamDemodulator(**options)
    joined, whole = (
        join([*map(stream.push, np.array_split(samples, 23, axis=1)), stream.finish()]),
        demodulate(samples, **options),
    )
    np.testing.assert_allclose(joined.phase, whole.phase, rtol=0, atol=1e-6)
    assert {(each.code, each.channel) for each in joined.warnings} == {
        (each.code, each.channel) for each in whole.warnings
    }


def against_true_values(array, result):
    alone = [
        demodulate(row, **true_values(each)) for row, each in zip(array.samples, array.hardware, strict=True)
    ]
    oracle = [
        rms(phase_error(each.index, each.phase, phase))
        for each, phase in zip(alone, array.phases, strict=True)
    ]
    return array.errors(result) / oracle


ARRAYS = {
    "plain": ({"channels": 12, "dead": [0]}, {}),
    "N = 4": ({"channels": 8, "bench": FOUR, "periods": 2000}, NOMINAL),
    "N = 4 and all still": ({"channels": 8, "bench": FOUR, "moving": 0, "periods": 2000}, NOMINAL),
    "all faults": ({"channels": 4, "bench": ALL_FAULTS, "periods": 300}, {}),
    "own fringes": ({"channels": 5, "own": lambda rng: {"fringe": {2: (0.05, rng.uniform(0, TURN))}}}, {}),
    "own delays": ({"channels": 4, "own": lambda rng: {"theta": rng.uniform(0.2, 0.4)}}, {}),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_still_channels_get_the_modulation_and_the_sign_of_the_others(name):
    made, nominal = ARRAYS[name]
    array = sensor_array(**made)
    result = demodulate(array.samples, **SHARED, **nominal)
    ratios = against_true_values(array, result)
    assert np.flatnonzero(np.isnan(ratios)).tolist() == made.get("dead", [])
    assert np.nanmax(ratios) < 1.2
    assert len(array.signs(result)) == 1


@pytest.mark.parametrize("share", ["none", "frequency", "modulation"])
def test_a_bad_channel_keeps_its_place_and_is_named(share):
    array = sensor_array(5, moving=5, periods=200)
    array.samples[0], array.samples[3] = 4095, np.nan
    result = demodulate(array.samples, calibrate="once", share=share, include=["amplitude", "uncertainty"])
    assert [each.channel for each in result.warnings if each.code == "channel_unusable"] == [0, 3]
    for values in (result.phase, result.amplitude, result.uncertainty):
        assert (
            np.isnan(values).all(axis=1).tolist() == np.isnan(values).any(axis=1).tolist() == [1, 0, 0, 1, 0]
        )
    assert np.nanmax(array.errors(result)) < 1.5 * PLAIN.noise_limit


@pytest.mark.parametrize("share", ["none", "modulation"])
def test_only_an_array_without_a_usable_channel_is_refused(share):
    with pytest.raises(HarmophaseError, match="No channel is usable") as refusal:
        calibrate_channels(np.ones((3, 2000)), share=share)
    assert refusal.value.code == "no_signal"


def test_a_shared_calibration_is_saved_and_serves_blocks_and_streams(tmp_path):
    samples = sensor_array(6, dead=[2], periods=300).samples
    found = calibrate_channels(samples, share="modulation")
    found.save(tmp_path / "array.json")
    loaded = pickle.loads(pickle.dumps(Calibrations.load(tmp_path / "array.json")))
    assert loaded == found
    assert [each.is_usable for each in loaded] == [True, True, False, True, True, True]
    whole = demodulate(samples, calibration=found)
    blocks = [demodulate(samples[:, :4000], calibration=loaded, start_index=0)]
    for _ in ("the rest", "the last periods, which `ml` held back"):
        onward = {"start_index": blocks[-1].next_index, "previous_phase": blocks[-1].last_phase}
        blocks.append(demodulate(samples[:, blocks[-1].next_index :], calibration=loaded, **onward))
    stream = StreamDemodulator(calibration=loaded)
    for joined in (
        join(blocks),
        join([*map(stream.push, np.array_split(samples, 9, axis=1)), stream.finish()]),
    ):
        np.testing.assert_allclose(joined.phase, whole.phase, rtol=0, atol=1e-6)
        assert "channel_unusable" in codes(joined)


def test_still_channels_follow_the_drift_that_a_lively_one_shows():
    phases, depth = [FOUR.tone(size, 150, 0.9) for size in (0.01, 3, 0.01)], warming(0.03, 80_000)
    samples = [FOUR.record(each, 20_000, seed, depth=depth) for seed, each in enumerate(phases)]
    result = demodulate(samples, calibrate="track", share="modulation", **NOMINAL)
    errors = [rms(phase_error(result.index, *each)) for each in zip(result.phase, phases, strict=True)]
    assert max(errors) < 2 * FOUR.noise_limit
    assert "tracking_held" not in codes(result)


def test_a_reference_serves_a_shared_modulation():
    array = sensor_array(4, periods=300)
    drive = np.sin(TURN * np.arange(array.samples.shape[1]) / PLAIN.period - 0.4)
    result = demodulate(array.samples, reference=drive, start_index=777, **SHARED)
    assert [each.theta for each in result.calibrations] == pytest.approx([0.7] * 4, abs=1e-3)
    assert all(each.from_reference and not each.effects for each in result.calibrations)


def test_the_measurand_is_the_phase_in_the_users_unit():
    samples = [fringe(tone(0.2, 400), 8001, 2.1, noise=1e-4)] * 2
    result = demodulate(samples, psi_m=2.1, sensitivity=[0.5, -4], unit="Pa", include=["measurand"])
    np.testing.assert_allclose(result.measurand, result.phase * [[2], [-0.25]])
    found = spectrum(result, channel=1)
    np.testing.assert_allclose(found.measurand_asd, found.asd / 4)
    assert found.unit == result.unit == "Pa"


@pytest.mark.parametrize(
    "wrong", [{"sensitivity": 0}, {"sensitivity": [1, 2, 3]}, {"unit": "Pa"}, {"include": ["measurand"]}]
)
def test_a_sensitivity_that_cannot_serve_is_refused(wrong):
    with pytest.raises(HarmophaseError) as refusal:
        demodulate(np.ones((2, 100)), psi_m=2, **wrong)
    assert refusal.value.parameter == "sensitivity"
