"""The plain fit's Jacobian against finite differences, and `ml` against the plain fit."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from harmophase.likelihood import Likelihood
from harmophase.likelihood.cells import FULL_BAND, LEVEL, PHASE, Cells, Tracks
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import fit, start
from harmophase.likelihood.linearisation import Estimate, filter_margin, linearise
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.model import SignalModel
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CARRIER,
    CROSSTALK,
    DARK,
    DEPTH,
    DRIVE,
    FAMILIES,
    FRINGE,
    HIGHER_LIGHT,
    LIGHT,
    LOW_PASS,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    SPUR,
    THETA,
    Term,
)
from tests.engine.likelihood.direct import instants_within, true_modulation
from tests.living import living
from tests.simulator import PLAIN, TURN
from tests.true_bench import error, rms

TERMS = {
    DRIVE: {2: (0.03, -0.02), 3: (0.01, 0.02)},
    HIGHER_LIGHT: {2: (0.04, 0.02), 4: (-0.01, 0.02)},
    FRINGE: {2: (0.08, -0.05), 3: (0.02, 0.03)},
    CROSSTALK: {1: (0.1, 0.2), 3: (-0.03, 0.02)},
    LOW_PASS: {1: (0.2,), 2: (0.015,)},
    AC_COUPLING: {1: (0.03,)},
}
MODELS = {"basic": (), **{family.name: (family,) for family in FAMILIES}, "all": FAMILIES}
STEP = 1e-6


def model_of(hardware):
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE]] = hardware.psi_m, hardware.theta, TURN / hardware.period
    values[[OFFSET, AMPLITUDE]] = hardware.offset, 1
    return SignalModel(values)


def operating_point(families, period):
    """Two stretches with a gap, and an estimate in which nothing is 0 that could hide a factor."""
    rng, layout = np.random.default_rng(0), Layout.of(period, 64, 10**6, periods=8)
    terms = {Term(family, order): value for family in families for order, value in TERMS[family].items()}
    model = model_of(replace(PLAIN, period=period)).with_terms(terms)
    model.values[LIGHT], model.values[[AMPLITUDE, DARK, PSI_RATE]] = (0.1, -0.06), (0.9, -0.2, 1e-5)
    for term, value in terms.items():
        model.values[model.places[term]] = value
    samples = replace(PLAIN, period=period).record(periods=40)[:: layout.stride][: 2 * layout.length]
    usable = np.ones((2, layout.length), dtype=bool)
    usable[1, 90:97] = False
    stretches = Stretches(layout, np.array([-700.0, 311.0]), samples.reshape(2, -1), usable)
    phase = np.array([[0.4], [2.0]]) + 0.3 * PHASE.centres(layout.count)
    # Behind AC coupling, Um's column is exact only while the levels are steady.
    levels = rng.normal(0, 0 if AC_COUPLING in families else 0.03, (2, 2, LEVEL.size(layout.count)))
    own = np.zeros((2, len(BASIC)))
    own[:, [PSI, THETA]] = rng.normal(0, 0.05, (2, 2))
    if LOW_PASS in families:
        stretches = stretches.without_ends(filter_margin(stretches))
    return stretches, Estimate(model, Tracks(phase, *levels), own)


def with_constant_moved(estimate, place, step):
    model, values = estimate.model, estimate.model.values.copy()
    values[place] += step
    # The detector's corners are stated in carrier frequencies, but stay where they are in hertz.
    faster = values[RATE] / model.values[RATE]
    for term, where in model.places.items():
        values[where] *= faster ** {LOW_PASS: term.order, AC_COUPLING: -1}.get(term.family, 0)
    return replace(estimate, model=replace(model, values=values))


def with_track_moved(estimate, track, step):
    moved = (each + step * (number == track) for number, each in enumerate(estimate.tracks))
    return replace(estimate, tracks=Tracks(*moved))


@pytest.mark.parametrize("period", [12.3, 32.37, 150.7], ids=["oversampled", "usual", "strided"])
@pytest.mark.parametrize("families", MODELS.values(), ids=MODELS)
def test_the_jacobian_equals_finite_differences(families, period):
    stretches, estimate = operating_point(families, period)
    linear = linearise(stretches, estimate, range(len(estimate.model.values)))
    share = 1e-3 if LOW_PASS in families else 1e-6

    def check(name, found, moved, which, step):
        before, after = (
            linearise(stretches, moved(estimate, which, each), []).columns[-1] for each in (-step, step)
        )
        slope = (before - after) / (2 * step)
        np.testing.assert_allclose(found, slope, rtol=0, atol=share * np.abs(slope).max(), err_msg=name)

    for place, parameter in enumerate(estimate.model.parameters):
        step = STEP / 1000 if place in (RATE, PSI_RATE) else STEP
        check(parameter.name, linear.columns[place], with_constant_moved, place, step)
    for track, name in enumerate(Tracks._fields):
        check(f"the track {name}", linear.slopes[track], with_track_moved, track, STEP)


def test_the_jacobian_with_further_sources_equals_finite_differences():
    stretches, estimate = operating_point((DRIVE, HIGHER_LIGHT), 32.37)
    model = (
        estimate.model.with_source(DEPTH, (2.3, 0.2))
        .with_source(CARRIER, (2.1, 0.5, 0.27))
        .with_source(SPUR, (0.8,))
    )
    quadratures = np.random.default_rng(1).normal(0, 0.3, (6, *estimate.tracks.phase.shape))
    estimate = replace(estimate, model=model, quadratures=tuple(quadratures))
    linear, step = linearise(stretches, estimate, range(len(model.values))), STEP / 100
    moves = [partial(with_constant_moved, estimate, place) for place in range(len(model.values))]
    moves += [
        lambda step, unit=unit: replace(estimate, quadratures=tuple(quadratures + step * unit[:, None, None]))
        for unit in np.eye(6)
    ]
    for found, moved in zip([*linear.columns[:-1], *linear.slopes[3:]], moves, strict=True):
        before, after = (linearise(stretches, moved(each), []).columns[-1] for each in (-step, step))
        slope = (before - after) / (2 * step)
        np.testing.assert_allclose(found, slope, rtol=0, atol=1e-5 * np.abs(slope).max())


def test_ml_gives_the_plain_fits_tracks_on_a_living_record():
    record = living(1, periods=600)
    hardware, samples = record.hardware, record.samples
    modulation, cells = true_modulation(hardware), Cells(hardware.period)
    likelihood = Likelihood(modulation)
    instants = instants_within(likelihood, len(samples))
    quick = likelihood.solve(samples, 0, instants)

    layout = Layout(1, cells, len(samples) // cells.length)
    values = samples[None, : layout.length]
    stretches = Stretches(layout, np.zeros(1), values, np.isfinite(values))
    model = model_of(hardware).with_bench(modulation.bench)
    first = start(stretches, model, np.zeros((1, len(BASIC))), 0.0, fast=False)
    plain = fit(stretches, first, Unknowns(FULL_BAND, shared=()))
    assert plain.settled.all()
    levels = model.values[: len(BASIC)] + plain.estimate.own[0]

    places, tracks = (instants + 0.5) / cells.length, plain.estimate.tracks
    phase = PHASE.at(tracks.phase[0], places)[0]
    # They differ only in that `ml` lets the penalties follow the local information.
    allowed = 0.07 * hardware.noise_limit
    assert rms(error(instants, quick.phase, lambda _: phase)) < allowed
    for found, place, track in (
        (quick.offset, OFFSET, tracks.offset),
        (quick.amplitude, AMPLITUDE, tracks.amplitude),
    ):
        assert rms(found - levels[place] - LEVEL.at(track[0], places)[0]) < allowed
