"""The maximum-likelihood phase against the simulator's true one, given the bench's true values."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase.demodulation.decimation import Decimator
from harmophase.drift import Drift
from harmophase.likelihood import KnownLevels, Likelihood
from harmophase.likelihood.band import Band
from harmophase.likelihood.cells import PHASE, Cells
from harmophase.likelihood.fit import start
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.model import SignalModel
from harmophase.model.parameters import BASIC, PSI, RATE, THETA
from harmophase.modulation import Modulation
from tests.engine.likelihood.direct import estimate, instants_within, true_modulation
from tests.simulator import PLAIN, SINGLE_FAULTS, TURN, random_hardware
from tests.true_bench import ALL_FAULTS, edges, error, fast_tone, rms

IN_THE_MODEL = {name: hardware for name, (_, hardware) in SINGLE_FAULTS.items() if not hardware.square_law}
UNUSUAL = {
    "N 4": replace(PLAIN, period=4, psi_m=1.9, theta=0),
    "N 8 behind a low-pass, aliased": replace(PLAIN, period=8, psi_m=2, poles=(-6.0,)),
    "N 1250 behind a filter": replace(PLAIN, period=1250, psi_m=58, poles=(-200.0,), ac_coupling=0.02),
    "ψm 100": replace(PLAIN, period=420.3, psi_m=100),
    "dim fringes, AC-coupled": replace(PLAIN, offset=20, dark=-3, light={1: (0.15, 1.0)}, ac_coupling=0.03),
}


def errors(hardware, phase=None, periods=400, **options):
    phase = phase or hardware.tone()
    index, found = estimate(hardware, hardware.record(phase, periods), **options)
    return error(index, found.phase, phase), found


@pytest.mark.parametrize("hardware", (IN_THE_MODEL | UNUSUAL).values(), ids=IN_THE_MODEL | UNUSUAL)
def test_each_fault_is_removed_and_the_error_bar_is_true(hardware):
    wrong, found = errors(hardware)
    assert rms(wrong) < 1.25 * hardware.noise_limit
    assert rms(wrong) == pytest.approx(rms(found.standard_error), rel=0.2)
    assert rms(found.misfit) == pytest.approx(hardware.noise, rel=0.1)
    assert found.amplitude == pytest.approx(1, abs=0.01)
    assert found.offset == pytest.approx(hardware.offset + hardware.dark, rel=0.01)


@pytest.mark.parametrize("psi_m", [1.8, 2.63])
def test_sawtooth_fringes_reach_the_limit(psi_m):
    hardware = replace(
        PLAIN, period=64.3, psi_m=psi_m, fringe={k: (0.8 / k, 1.57 * (k - 1)) for k in range(2, 8)}
    )
    assert rms(errors(hardware, hardware.tone(4), 250)[0]) < 1.25 * hardware.noise_limit


def test_random_benches_with_every_fault():
    rng = np.random.default_rng(1)
    for hardware in [random_hardware(rng) for _ in range(12)]:
        assert rms(errors(hardware, periods=250)[0]) < 1.35 * hardware.noise_limit


@pytest.mark.parametrize("hardware", [PLAIN, ALL_FAULTS])
def test_without_noise_little_error_is_left(hardware):
    assert rms(errors(replace(hardware, noise=0))[0]) < 1e-5


@pytest.mark.parametrize(("period", "psi_m", "gain"), [(3, 1.5, 2.2), (32, 0.5, 8.5), (6.6666, 0.5, 8.5)])
def test_a_weak_quadrature_costs_only_noise(period, psi_m, gain):
    """`gain` is what a linear fit to one period loses against the limit."""
    hardware = replace(PLAIN, period=period, psi_m=psi_m)
    assert rms(errors(hardware)[0]) < 1.2 * gain * hardware.noise_limit


@pytest.mark.parametrize(
    ("hardware", "rate", "periods"),
    [
        (PLAIN, 2.5, 200),
        (PLAIN, 2.5, 7.7),
        (PLAIN, 10, 20),
        (PLAIN, 50, 50),
        (PLAIN, 75, 50),
        (replace(PLAIN, psi_m=1.2), 10, 100),
        (replace(PLAIN, noise=0.3), 20, 100),
        (ALL_FAULTS, 10, 100),
    ],
)
def test_a_fast_tone_is_followed(hardware, rate, periods):
    wrong, found = errors(hardware, fast_tone(hardware, rate, periods), 300)
    assert rms(wrong) < 1.4 * hardware.noise_limit
    assert found.rate.max() == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize("rate", [4, 6, -6, 9])
def test_an_edge_slips_no_turn(rate):
    wrong, _ = errors(PLAIN, edges(PLAIN, rate, every=40.3))
    # The band limit rounds each corner by about rate ÷ (2π² · 0.55).
    assert np.abs(wrong).max() < 0.12 * abs(rate)
    assert np.median(np.abs(wrong)) < 4 * PLAIN.noise_limit


@pytest.mark.parametrize("noise", [2, 4])
def test_a_faint_signal_is_averaged_first(noise):
    hardware = replace(PLAIN, noise=noise)
    wrong, found = errors(hardware, periods=5000, decimate=50)
    assert np.abs(wrong).max() < np.pi / 2
    assert rms(Decimator(50)(wrong[None])) < 1.3 * hardware.noise_limit / np.sqrt(50)
    assert rms(wrong) == pytest.approx(rms(found.standard_error), rel=0.25)


@pytest.mark.parametrize("noise", [1e-3, 1.3, 1.7])
def test_decimation_does_not_average_away_a_fast_signal(noise):
    hardware = replace(PLAIN, noise=noise)
    wrong, _ = errors(hardware, hardware.tone(3, 20), 1500, decimate=50)
    assert rms(wrong) < 1.3 * hardware.noise_limit


@pytest.mark.parametrize("hardware", [PLAIN, ALL_FAULTS])
def test_the_light_may_drift(hardware):
    phase = hardware.tone()
    clean = replace(hardware, noise=0).record(phase, 600)
    fading = 1 + 0.5 * np.sin(np.linspace(0, 4, len(clean)))
    noise = np.random.default_rng(0).normal(0, hardware.noise, len(clean))
    index, found = estimate(hardware, clean * fading + noise)
    assert rms(error(index, found.phase, phase)) < 1.3 * hardware.noise_limit
    assert found.amplitude == pytest.approx(fading[index.astype(int)], rel=0.005)


def test_a_drift_replaces_the_modulation():
    index = np.arange(15_000.0)
    psi_m, theta, phase = 2.4 + index / 30_000, 0.3 + index / 2_000, PLAIN.tone()
    samples = 2 + np.cos(phase(index) + psi_m * np.sin(TURN * index / PLAIN.period + theta))
    ends = [0, -1]
    drift = Drift(index[ends], psi_m[ends], theta[ends], np.full(2, PLAIN.period), np.zeros(2, bool))
    likelihood = Likelihood(Modulation(2.63, 1.0, PLAIN.period), drift=drift)
    instants = instants_within(likelihood, len(samples))
    assert rms(error(instants, likelihood.solve(samples, 0, instants).phase, phase)) < 1e-5


class TestRoughAndShallow:
    """Sawtooth fringes and crosstalk that the model is not told of, as optical feedback gives them."""

    hardware = replace(
        PLAIN,
        period=62.5,
        psi_m=1.2,
        noise=0.3,
        fringe={2: (0.45, 1.2), 3: (0.25, 2.4)},
        crosstalk={1: (0.3, 0.2), 2: (0.2, 1.0)},
    )
    phase = staticmethod(hardware.tone(17, 500))

    def worst_error(self, hardware, levels):
        likelihood = Likelihood(true_modulation(hardware.without_faults()), levels=levels)
        samples = hardware.record(self.phase, 1000)
        instants = instants_within(likelihood, len(samples))
        return np.abs(error(instants, likelihood.solve(samples, 0, instants).phase, self.phase)).max()

    def test_the_calibrations_offset_keeps_the_turns(self):
        assert self.worst_error(self.hardware, None) > np.pi
        assert self.worst_error(self.hardware, KnownLevels(1.5, 1.0, residual=0.5)) < 1.5

    def test_stray_harmonics_are_not_taken_for_a_fast_phase(self):
        hardware = replace(self.hardware, crosstalk={2: (0.5, 1.0), 3: (0.3, 0.0)})
        found = estimate(hardware.without_faults(), hardware.record(self.phase, 500))[1]
        assert np.abs(found.rate).max() < TURN

    def test_an_offset_that_the_samples_contradict_is_given_up(self):
        clean = replace(self.hardware.without_faults(), noise=1e-3)
        assert self.worst_error(clean, KnownLevels(5.0, 1.0, residual=0.5)) < 0.01

    @pytest.mark.parametrize(
        ("psi_m", "mirror", "noise"), [(1.0, 0.4, 0.08), (1.2, 0.5, 1e-3), (1.8, 0.5, 0.08)]
    )
    def test_it_carries_a_cavity_through_its_dark_fringe(self, psi_m, mirror, noise):
        hardware = replace(PLAIN, period=62.5, psi_m=psi_m, mirror=mirror, noise=noise)
        likelihood = Likelihood(true_modulation(hardware), levels=KnownLevels(1.5, 1.0, noise))
        samples = hardware.record(self.phase, 400)
        instants = instants_within(likelihood, len(samples))
        assert (
            rms(error(instants, likelihood.solve(samples, 0, instants).phase, self.phase))
            < 4 * hardware.noise_limit
        )

    def test_a_good_calibration_holds_nothing(self):
        clean = replace(self.hardware.without_faults(), noise=1e-3)
        assert self.worst_error(clean, KnownLevels(1.9, 1.0, residual=0.05)) < 0.01


@pytest.mark.parametrize(("period", "psi_m"), [(32.37, 2.63), (4, 1.9), (100, 1.2)])
@pytest.mark.parametrize("working_point", [0.1, 0.9, 1.7])
def test_the_stated_response_is_that_of_a_small_tone(period, psi_m, working_point):
    hardware = replace(PLAIN, period=period, psi_m=psi_m, noise=0)
    likelihood = Likelihood(true_modulation(hardware))
    for frequency in np.array([0.1, 0.37, 0.4]) / period:
        samples = hardware.record(hardware.tone(0.01, 1 / (frequency * period), working_point), 120)
        instants = instants_within(likelihood, len(samples))
        phase = likelihood.solve(samples, 0, instants).phase
        angle = TURN * frequency * instants
        tone = np.linalg.lstsq(np.stack([np.sin(angle), np.cos(angle), np.ones_like(angle)], 1), phase)[0]
        gain = likelihood.response(np.array([frequency]), phase)[0]
        assert np.hypot(*tone[:2]) / gain == pytest.approx(0.01, rel=0.005)


def test_a_slow_tone_needs_no_correction_however_distorted_the_fringe():
    hardware = replace(
        PLAIN, period=20, psi_m=1.1, fringe={2: (0.5, 1.2), 3: (0.3, 2.4)}, drive={2: (0.25, 1.0)}
    )
    gain = Likelihood(true_modulation(hardware)).response(
        np.array([0, 0.002, 0.03]) / 20, np.linspace(0, TURN, 99)
    )
    assert gain == pytest.approx(1, abs=2e-3)


def test_short_stretches_get_a_first_phase_at_any_rate():
    layout = Layout(stride=1, cells=Cells(PLAIN.period), count=5)
    index = np.arange(layout.length)
    rates = np.array([0, 1.5, -4, 12, 40])[:, None]
    phases = 0.7 + rates * index / PLAIN.period
    shift = PLAIN.psi_m * np.sin(TURN * index / PLAIN.period + PLAIN.theta)
    samples, values = 5 + 2 * np.cos(phases + shift), np.zeros(len(BASIC))
    values[[PSI, THETA, RATE]] = PLAIN.psi_m, PLAIN.theta, TURN / PLAIN.period
    stretches = Stretches(layout, np.zeros(len(rates)), samples, np.isfinite(samples))
    first = start(stretches, SignalModel(values), np.zeros((len(rates), len(BASIC))), 0.0, fast=True)
    found = PHASE.at(first.tracks.phase, (index + 0.5) / layout.cells.length)[0]
    wrong = (found - phases)[:, 40:-40]
    assert np.abs(wrong - TURN * np.rint(wrong[:, :1] / TURN)).max() < 0.3


@pytest.mark.parametrize("rate", [10, 20])
def test_a_rate_that_turns_within_eight_periods_is_followed(rate):
    assert rms(errors(PLAIN, fast_tone(PLAIN, rate, 8), 200)[0]) < 1.4 * PLAIN.noise_limit


def test_mere_noise_is_fitted_in_one_band_only(monkeypatch):
    fitted, original = [], Band.estimate
    monkeypatch.setattr(
        Band, "estimate", lambda band, *more: fitted.append(band.narrowing) or original(band, *more)
    )
    likelihood, samples = (
        Likelihood(Modulation(1.9, 0, 4), 256),
        np.random.default_rng(0).integers(0, 2, 60_000),
    )
    likelihood.solve(samples, 0, instants_within(likelihood, len(samples)))
    assert fitted == [128]
