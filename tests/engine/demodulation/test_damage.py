"""Brief damage is found wherever it lies, named, and followed as far as it spoils the phase."""

import numpy as np
import pytest

from harmophase import StreamDemodulator, demodulate
from harmophase.demodulation.notices import MAX_RANGES
from tests.signals import fringe, ramp, tone
from tests.trials import DAMAGE_CODES, covered, deliver, draw, score

SETTINGS = [
    ("4+1", 4),
    ("ols4", 4),
    ("ols", 20),
    ("compensated", 32),
    ("pgc", 16),
    ("robust", 24),
    ("ml", 20),
]


def record(period, periods=600, noise=1e-3, psi_m=2.1):
    phase = tone(2, 230 * period, mean=0.9)
    count = round(periods * period)
    return fringe(phase, count, psi_m, period, noise=noise), phase(np.arange(count))


def options(algorithm="auto", period=4, **more):
    return {"psi_m": 2.1, "samples_per_period": period, "algorithm": algorithm, **more}


def the_warning(result):
    (warning,) = (each for each in result.warnings if each.code != "leftover_samples")
    return warning


def assert_wrong_values_are_covered(result, truth):
    wrong = np.abs(result.phase - np.interp(result.index, np.arange(len(truth)), truth)) > 0.05
    assert wrong.any()
    assert covered(result)[wrong].all()


@pytest.mark.parametrize(("algorithm", "period"), SETTINGS)
@pytest.mark.parametrize("delivery", ["call", "blocks", "stream"])
def test_half_a_period_lost_is_named_and_covers_the_rest(algorithm, period, delivery):
    place = 301 * period + 1
    samples, truth = (np.delete(each, slice(place, place + period // 2)) for each in record(period))
    result = deliver(samples, options(algorithm, period), delivery, np.array([130, 380, 500]) * period)
    warning = the_warning(result)
    ((first, last),) = warning.ranges
    assert (warning.code, warning.channel) == ("lost_samples", 0)
    assert "negated" in warning.message
    assert place - 10 * period < first < place
    assert last >= result.index[-1]
    assert_wrong_values_are_covered(result, truth)


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_a_negation_is_found_where_the_phase_crosses_zero_and_does_not_jump(noise):
    samples = np.delete(fringe(ramp(0.02, -20), 2000, 2.1, noise=noise), [1000, 1001])
    assert the_warning(demodulate(samples, psi_m=2.1)).code == "lost_samples"


@pytest.mark.parametrize("offset", range(-6, 7, 2))
@pytest.mark.parametrize("delivery", ["blocks", "stream"])
def test_a_loss_at_the_seam_of_two_blocks(offset, delivery):
    samples, truth = (np.delete(each, [1201 + offset, 1202 + offset]) for each in record(4))
    assert_wrong_values_are_covered(deliver(samples, options(), delivery, [1201, 1800]), truth)


@pytest.mark.parametrize(("period", "lost"), [(4, 1), (20, 1), (20, 7), (32.37, 3), (200, 2)])
def test_any_other_loss_gives_one_warning(period, lost):
    place = round(300 * period)
    samples = np.delete(record(period)[0], slice(place, place + lost))
    warning = the_warning(demodulate(samples, **options("auto", period)))
    assert warning.code == "lost_samples"
    assert warning.ranges[0][0] == pytest.approx(place, abs=6 * period)


def test_a_reference_keeps_the_sign_and_confines_the_warning():
    samples, truth = record(20)
    drive = np.sin(2 * np.pi * np.arange(len(samples)) / 20)
    samples, truth, drive = (np.delete(each, slice(6003, 6013)) for each in (samples, truth, drive))
    result = demodulate(samples, reference=drive, **options("auto", 20))
    warning = the_warning(result)
    assert (warning.code, "sign is kept" in warning.message) == ("lost_samples", True)
    assert warning.ranges[0][0] < 6003 < warning.ranges[-1][1] < 6400
    assert np.abs(result.phase - truth[result.index.astype(int)])[~covered(result)].max() < 0.01


@pytest.mark.parametrize(("algorithm", "period"), SETTINGS)
@pytest.mark.parametrize(("damage", "words"), [("hold", "hold one value"), ("spike", "spike")])
def test_a_glitch_is_confined_to_its_place(algorithm, period, damage, words):
    (samples, truth), place = record(period), 280 * period + 1
    if damage == "hold":
        samples[place : place + max(6, period)] = samples[place]
    else:
        samples[place : place + max(1, period // 8)] += 3
    result = demodulate(samples, **options(algorithm, period))
    warning = the_warning(result)
    ((first, last),) = warning.ranges
    assert (warning.code, words in warning.message) == ("glitch", True)
    assert place - 15 * period < first < place < last < place + 15 * period
    assert np.abs(result.phase - truth[result.index.astype(int)])[~covered(result)].max() < 0.05


@pytest.mark.parametrize("period", [4, 32])
def test_a_step_of_psi_m_covers_the_rest(period):
    samples, place = record(period)[0], 300 * period
    samples[place:] = record(period, psi_m=2.4)[0][place:]
    warning = the_warning(demodulate(samples, **options("auto", period)))
    assert warning.code == "modulation_step"
    assert warning.ranges == ((pytest.approx(place, abs=5 * period), len(samples) - 1),)


@pytest.mark.parametrize("period", [4, 32])
@pytest.mark.parametrize("speed", np.linspace(4, 2 * np.pi, 8))
def test_an_edge_that_slips_a_turn_covers_the_rest(period, speed):
    def phase(index):
        return 0.7 + speed * np.clip(index / period - 200.3, 0, 3)

    result = demodulate(fringe(phase, 400 * period, 2.1, period, noise=1e-3), **options("auto", period))
    assert_wrong_values_are_covered(result, phase(np.arange(400 * period)))


@pytest.mark.parametrize("algorithm", ["ols", "compensated", "pgc", "ml"])
def test_a_smooth_pulse_is_no_damage(algorithm):
    samples = fringe(lambda i: 0.7 + 2 * np.exp(-((i / 20 - 200) ** 2) / 50), 8000, 2.1, 20, noise=1e-4)
    assert not {each.code for each in demodulate(samples, **options(algorithm, 20)).warnings} & DAMAGE_CODES


@pytest.mark.parametrize(("periods", "lasting"), [(3, False), (150, True)])
def test_turns_are_vouched_for_across_a_short_gap_only(periods, lasting):
    samples = record(4)[0]
    samples[800 : 800 + 4 * periods] = np.nan
    warning = the_warning(demodulate(samples, psi_m=2.1))
    assert (warning.code, warning.ranges[-1][1] == len(samples) - 1) == ("gaps", lasting)
    assert ("off by whole turns" in warning.message) == lasting


@pytest.mark.parametrize("algorithm", ["compensated", "ml"])
@pytest.mark.parametrize("lost", [1, 2])
def test_a_short_gap_that_hides_a_loss_covers_the_rest(algorithm, lost):
    """The phase all but joins up across the gap, and only the modulation behind it has changed."""
    samples = np.delete(record(100)[0], slice(30_000, 30_000 + lost))
    samples[29_950:30_050] = np.nan
    result = demodulate(samples, **options(algorithm, 100))
    assert covered(result, {"gaps", "lost_samples", "modulation_step"})[result.index > 30_050].all()
    assert not covered(result, {"gaps"})[result.index < 29_000].any()


def test_a_loss_behind_hundreds_of_spikes_is_still_covered():
    samples, truth = (np.delete(each, [60_001, 60_002]) for each in record(4, 16_000))
    spikes = np.arange(1001, 56_000, 180)
    samples[spikes] += 3
    assert_wrong_values_are_covered(demodulate(samples, **options()), truth)


@pytest.mark.parametrize("threads", [1, 2])
def test_every_window_of_a_long_record_is_judged(threads):
    samples = np.tile(record(4, 2300)[0], 230)
    # The middle is where two batches meet.
    places = np.sort([len(samples) // 2, *np.random.default_rng(0).integers(100, len(samples) - 100, 200)])
    samples[places] += 3
    result = demodulate(samples, psi_m=2.1, threads=threads, include=["uncertainty"])
    warning = the_warning(result)
    assert len(warning.ranges) <= MAX_RANGES
    assert result.uncertainty[places // 4].min() > 50 * np.median(result.uncertainty)
    assert all(any(first <= place <= last for first, last in warning.ranges) for place in places)


def test_decimation_spreads_the_range_over_its_filter():
    samples, truth = record(4, 3000)
    samples[6000:6030] += 40
    result = demodulate(samples, **options(decimate=4))
    assert_wrong_values_are_covered(result, truth)
    assert covered(result)[np.abs(result.index - 6015) < 16 * result.step].all()


def test_a_stream_warns_soon_and_gives_the_whole_range_at_its_end():
    samples = np.delete(record(4, 5000)[0], [16_001, 16_002])
    stream = StreamDemodulator(psi_m=2.1)
    parts = [*map(stream.push, np.split(samples, range(20, len(samples), 20))), stream.finish()]
    said = [(20 * number, each) for number, part in enumerate(parts) for each in part.warnings]
    (when, _), (_, closing) = (each for each in said if each[1].code != "leftover_samples")
    assert 16_000 <= when < 16_000 + 4 * 40
    assert closing.ranges == ((pytest.approx(16_000, abs=20), len(samples) - 1),)


@pytest.mark.parametrize("value", [1e20, 1e300, -1.7e308])
@pytest.mark.parametrize("place", [0, 1000, -1])
def test_one_absurd_sample_spoils_only_its_windows(value, place):
    samples, truth = record(4, 600.25)
    samples[place] = value
    result = demodulate(samples, psi_m=2.1, include=["uncertainty"])
    assert covered(result)[np.abs(result.index - place % len(samples)) < 3].all()
    assert np.median(result.uncertainty) < 2e-3
    assert np.median(np.abs(np.sin((result.phase - truth[2::4]) / 2))) < 1e-3


def test_a_small_campaign():
    scores = [each for seed in range(100) if (each := score(draw(seed)))]
    undamaged = [each for each in scores if each.trial.damage is None]
    assert len(scores) > 95
    assert not [each.trial.seed for each in scores if each.silently_wrong]
    assert not [
        each.trial.seed for each in undamaged if each.trial.bench == "plain" and each.codes & DAMAGE_CODES
    ]
    assert np.mean([1 / 3 <= each.ratio <= 3 for each in undamaged]) > 0.85


def test_a_step_of_psi_m_in_a_noisy_still_phase_at_four_samples():
    before, behind = (fringe(ramp(0, -1), 2001, psi_m, noise=0.01) for psi_m in (2.66, 2.74))
    result = demodulate(np.concatenate([before[:1000], behind[1000:]]), psi_m=2.66)
    assert_wrong_values_are_covered(result, np.full(2001, -1.0))


@pytest.mark.parametrize("place", range(1000, 1120, 8))
def test_a_negation_of_a_lively_phase(place):
    phase = tone(0.4, 52, mean=0.2)
    samples, truth = fringe(phase, 2000, 1.9, noise=2e-3), phase(np.arange(2000))
    result = demodulate(np.delete(samples, [place, place + 1]), psi_m=1.9)
    assert_wrong_values_are_covered(result, np.delete(truth, [place, place + 1]))
