"""A reference channel gives the carrier: one sign, a calibration for every record, and named losses."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import Calibration, HarmophaseError, StreamDemodulator, calibrate, demodulate, join
from tests.signals import codes

TURN = 2 * np.pi
WAVEFORMS = {
    "sine": lambda x: 0.3 + 2 * np.sin(x),
    "square": lambda x: 3.3 * (x % TURN < np.pi),
    "pulse": lambda x: 3.3 * (x % TURN < 0.5),
    "soft pulse": lambda x: 1.6 * np.tanh(8 * (np.cos(x - 0.8) - np.cos(0.8))),
}


def record(
    waveform="sine", period=32.37, theta=0.7, *, periods=1200, wander=1e-3, start=0, psi_drift=0, seed=0
):
    """The detector, the reference and the true phase. The carrier's frequency wanders by that share."""
    index, rng = start + np.arange(round(periods * period)), np.random.default_rng(seed)
    drive = TURN * index / period + 1500 * wander * np.sin(TURN * index / (1500 * period))
    phase = 0.4 + 3 * np.sin(TURN * index / (200 * period))
    psi_m = 2.63 + psi_drift * np.linspace(0, 1, len(index))
    samples = 2 + np.cos(phase + psi_m * np.sin(drive + theta)) + rng.normal(0, 1e-3, len(index))
    return samples, WAVEFORMS[waveform](drive) + rng.normal(0, 0.1, len(index)), phase


def errors(result, phase):
    return np.angle(np.exp(1j * (result.phase - np.interp(result.index, np.arange(len(phase)), phase))))


def over_the_limit(result, phase):
    return np.sqrt(np.mean(errors(result, phase) ** 2)) / (1e-3 * np.sqrt(2 / result.step))


@pytest.fixture(scope="module")
def saved():
    samples, reference, _ = record()
    return Calibration.from_dict(calibrate(samples, reference=reference).to_dict())


@pytest.mark.parametrize(("waveform", "start"), list(zip(WAVEFORMS, [16, 20_016, 48, 7], strict=True)))
def test_every_cut_has_one_sign_and_theta_counts_from_the_reference(waveform, start):
    samples, reference, phase = record(waveform, start=start)
    result = demodulate(samples, reference=reference, calibrate="once")
    assert over_the_limit(result, phase) < 1.3
    assert result.calibration.theta == pytest.approx(0.7, abs=0.01)
    assert codes(result) <= {"leftover_samples"}


@pytest.mark.parametrize("noise", [0.5, 0.8])
def test_theta_counts_from_the_edge_of_a_square_wave_that_must_be_averaged(noise):
    samples, reference, _ = record("square", periods=400, wander=0)
    reference += np.random.default_rng(1).normal(0, noise, len(reference))
    # One sample is 0.19 rad of the carrier.
    assert calibrate(samples, reference=reference).theta == pytest.approx(0.7, abs=0.05)


def test_the_detector_makes_up_for_edges_that_are_rounded_to_a_sample():
    samples, reference, phase = record("square", 32, wander=3e-4)
    assert over_the_limit(demodulate(samples, reference=reference, calibrate="once"), phase) < 1.3


@pytest.mark.parametrize("theta", [np.pi / 2 - 2e-3, np.pi / 2 + 2e-3])
def test_a_quarter_turn_from_the_reference_is_no_toss_of_a_coin(theta):
    samples, reference, phase = record(theta=theta, periods=400)
    assert over_the_limit(demodulate(samples, reference=reference, calibrate="once"), phase) < 1.3


def test_the_place_where_the_signs_part_is_warned_of():
    samples, reference, _ = record(theta=np.pi / 2 + 0.05, periods=400)
    assert "sign_undecided" in codes(calibrate(samples, reference=reference))
    assert not codes(calibrate(samples, reference=reference, theta=1.6))


@pytest.mark.parametrize(("period", "periods"), [(32.37, 20), (32.4, 600), (20.1, 600)])
def test_a_saved_calibration_fits_any_later_record(saved, period, periods):
    samples, reference, phase = record("sine", period, start=777_777, periods=periods, seed=1)
    result = demodulate(samples, reference=reference, calibration=saved)
    assert over_the_limit(result, phase) < 1.4
    assert result.calibration == saved
    assert codes(result) - {"leftover_samples"} == ({"far_from_nominal"} if period < 30 else set())


def test_stated_values_need_no_period():
    samples, reference, phase = record("pulse", start=5)
    assert over_the_limit(demodulate(samples, reference=reference, psi_m=2.63, theta=0.7), phase) < 1.3


def test_neither_a_distorted_drive_nor_a_digital_input_costs_accuracy():
    samples, _, phase = record(wander=0, periods=400)
    drive = TURN * np.arange(len(samples)) / 32.37
    for reference in (np.sin(drive) + 0.1 * np.sin(2 * drive) + 0.05 * np.sin(3 * drive), drive % TURN < 1):
        assert over_the_limit(demodulate(samples, reference=reference, psi_m=2.63, theta=0.7), phase) < 1.2


def test_tracking_follows_psi_m_beside_the_reference():
    samples, reference, phase = record(psi_drift=0.1, periods=2500)
    result = demodulate(samples, reference=reference, calibrate="track")
    assert over_the_limit(result, phase) < 1.3
    assert result.drift.psi_m[-1] == pytest.approx(2.73, abs=1e-3)


def test_a_vibration_is_not_taken_for_the_carrier():
    index = np.arange(20_000)
    drive, phase = TURN * index / 20.3, 6 * np.sin(TURN * index / 2000)
    found = calibrate(2 + np.cos(phase + 0.6 * np.sin(drive + 0.2)), reference=np.sin(drive))
    assert (found.samples_per_period, found.psi_m, found.theta) == pytest.approx((20.3, 0.6, 0.2), abs=1e-4)


@pytest.mark.parametrize(
    ("waveform", "options"),
    [
        ("square", {"psi_m": 2.63, "theta": 0.7}),
        ("pulse", {"psi_m": 2.63, "theta": 0.7, "algorithm": "ml"}),
        ("sine", {"calibrate": "track", "model": "basic"}),
    ],
)
def test_a_stream_equals_one_call(waveform, options):
    samples, reference = (
        np.delete(each, slice(30_000, 30_009)) for each in record(waveform, periods=1500)[:2]
    )
    reference[40_000:42_000] = np.nan
    whole = demodulate(samples, reference=reference, start_index=10**9, **options)
    stream = StreamDemodulator(start_index=10**9, **options)
    cuts = np.sort(np.random.default_rng(0).integers(len(samples), size=40))
    parts = list(map(stream.push, np.split(samples, cuts), np.split(reference, cuts)))
    assert stream.buffered < 800 * 32
    joined = join([*parts, stream.finish()])
    np.testing.assert_allclose(joined.phase, whole.phase, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(joined.drift.index, whole.drift.index)
    assert codes(joined) & codes(whole) >= {"lost_samples", "reference_interrupted"}


def test_stateless_blocks_agree_with_one_call_within_the_noise(saved):
    samples, reference, _ = record(seed=2)
    first = demodulate(samples[:20_000], reference=reference[:20_000], calibration=saved)
    state = {"start_index": first.next_index, "previous_phase": first.last_phase}
    rest = {"samples": samples[first.next_index :], "reference": reference[first.next_index :]}
    joined = join([first, demodulate(**rest, calibration=saved, **state)])
    whole = demodulate(samples, reference=reference, calibration=saved)
    np.testing.assert_allclose(joined.index, whole.index)
    np.testing.assert_allclose(joined.phase, whole.phase, atol=2e-4)
    assert "block_calibrated_alone" in codes(demodulate(**rest, psi_m=2.63, theta=0.7, **state))


@pytest.mark.parametrize(
    ("waveform", "period", "lost"),
    [("sine", 4, 2), ("sine", 32.37, 1), ("square", 20, 10), ("pulse", 32.37, 16)],
)
def test_lost_samples_are_named_and_the_sign_is_kept(waveform, period, lost):
    place = round(500.3 * period)
    whole = record(waveform, period, 0.05, periods=1000, wander=0)
    samples, reference, phase = (np.delete(each, slice(place, place + lost)) for each in whole)
    result = demodulate(samples, reference=reference, psi_m=2.63, theta=0.05, samples_per_period=period)
    assert np.abs(errors(result, phase)[np.abs(result.index - place) > 2 * period]).max() < 0.03
    [(first, last)] = next(each.ranges for each in result.warnings if each.code == "lost_samples")
    assert place - 8 * period < first <= place <= last < place + 8 * period
    assert codes(result) <= {"lost_samples", "leftover_samples"}


def test_an_interrupted_reference_is_warned_of_and_picked_up_again(saved):
    samples, reference, phase = record()
    reference[15_000:20_000] = 0.3
    result = demodulate(samples, reference=reference, calibration=saved)
    [(first, last)] = next(each.ranges for each in result.warnings if each.code == "reference_interrupted")
    assert 14_500 < first <= 15_000
    assert 20_000 <= last < 20_500
    outside = np.abs(errors(result, phase)[(result.index < first - 33) | (result.index > last + 33)])
    # Right beside the gap the carrier is known from one side only.
    assert outside.max() < 0.01
    assert np.quantile(outside, 0.98) < 1e-3


def test_a_reference_with_no_clear_carrier_is_refused():
    samples, reference, _ = record(periods=300)
    noise = np.random.default_rng(0).normal(size=len(samples))
    for wrong in (
        noise,
        noise.cumsum(),
        noise > 2,
        0 * noise,
        np.nan * noise,
        samples,
        np.arange(len(noise)),
    ):
        with pytest.raises(HarmophaseError, match="no clear carrier") as refusal:
            demodulate(samples, reference=wrong + 0, psi_m=2.63)
        assert (refusal.value.code, refusal.value.parameter) == ("no_reference_carrier", "reference")
    for wrong in (reference[1:], [reference, reference], reference + 0j, 3):
        for call in (calibrate, demodulate):
            with pytest.raises(HarmophaseError) as refusal:
                call(samples, reference=wrong, psi_m=2.63)
            assert refusal.value.parameter == "reference"


def test_a_stream_with_a_dead_reference_is_refused_before_it_fills_the_memory():
    stream, noise = StreamDemodulator(psi_m=2, samples_per_period=8), np.random.default_rng(0)
    with pytest.raises(HarmophaseError, match="no clear carrier"):
        [stream.push(*noise.normal(size=(2, 4096))) for _ in range(17)]


def test_the_two_origins_of_theta_are_never_mixed(saved):
    samples, reference, phase = record(periods=300, wander=0, start=16)
    with pytest.raises(HarmophaseError, match="counts from a reference"):
        demodulate(samples, calibration=saved)
    with pytest.raises(HarmophaseError, match="every push"):
        StreamDemodulator(calibration=saved).push(samples)
    plain = replace(saved, theta=0.7 + np.pi, from_reference=False)
    with pytest.raises(HarmophaseError, match="without a reference"):
        demodulate(samples, reference=reference, calibration=plain)
    again = demodulate(samples, reference=reference, calibration=plain, calibrate="once")
    assert over_the_limit(again, phase) < 1.3
