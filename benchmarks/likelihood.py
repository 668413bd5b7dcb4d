"""Measure `algorithm=ml` against its targets. Exits with 1 if any is missed.

python -m benchmarks.likelihood [accuracy|speed] [--seed N] [--cases N]

Errors are RMS ÷ the noise limit (σ/Um) √(2/N), at N = 32.37, ψm = 2.63 and σ/Um = 1e-3 unless stated. With
stated values nothing is left free but whole turns; blind, the sign, a constant and a delay are. The speed
is compared with the extended Kalman filter of the DeepFMKit package, which the `bench` extra installs.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.harness import Row, conclude, medians
from benchmarks.harness import hardware as machine
from harmophase import HarmophaseError, StreamDemodulator, demodulate, spectrum
from tests.simulator import PLAIN, SINGLE_FAULTS, phase_error, random_hardware
from tests.true_bench import ALL_FAULTS, delay, edges, error, fast_tone, rms, stated

LONG_RECORD = 4_000_000
DECIMATED_BAND = 0.78
"""The decimator's two-sided noise bandwidth ÷ its output rate."""


def errors(hardware, phase, seed, *, periods=2000, blind=False, **options):
    samples = hardware.record(phase, periods, seed)
    if blind:
        try:
            result = demodulate(samples, calibrate="once", **options)
        except HarmophaseError as refusal:
            print(f"refused: {refusal.code}", file=sys.stderr)
            return np.array([np.inf])
        return phase_error(result.index, result.phase, phase)
    result = demodulate(samples, **stated(hardware), **options)
    return error(result.index - delay(hardware), result.phase, phase)


def ratio_row(name, ratios, most=1.5):
    return Row(name, f"{np.median(ratios):.2f}, worst {max(ratios):.2f}", f"≤ {most}", max(ratios) <= most)


def true_benches(seed, cases):
    single = [hardware for _, hardware in SINGLE_FAULTS.values() if not hardware.square_law]
    random = np.random.default_rng(seed)
    for name, benches, most in (
        (f"{len(single)} single faults, stated", single, 1.3),
        (
            f"{10 * cases} benches with all faults, stated",
            [random_hardware(random) for _ in range(10 * cases)],
            1.5,
        ),
    ):
        ratios = [rms(errors(each, each.tone(), seed, periods=600)) / each.noise_limit for each in benches]
        yield ratio_row(name, ratios, most)


def variants(seed, cases):
    """The plain bench at random θ, each with its own seed."""
    random = np.random.default_rng(seed)
    return [(replace(PLAIN, theta=random.uniform(-np.pi, np.pi)), seed + case) for case in range(cases)]


def fast(seed, cases):
    for rate, blind in ((2.5, True), (10, True), (2.5, False), (10, False), (20, False), (50, False)):
        ratios = [
            rms(errors(each, fast_tone(each, rate, (200, 50)[own % 2]), own, periods=1000, blind=blind))
            / each.noise_limit
            for each, own in variants(seed, cases)
        ]
        yield ratio_row(f"a tone that peaks at {rate} rad a period, {'blind' if blind else 'stated'}", ratios)
    worst = max(
        np.abs(errors(each, edges(each, every=40.37), own, periods=1000)).max()
        for each, own in variants(seed, cases)
    )
    yield Row(
        "edges of 6 rad a period for three periods", f"at most {worst:.2f} rad", "no slip", worst < np.pi
    )


def faint(seed, cases):
    for noise in (2, 4):
        ratios = [
            rms(errors(replace(each, noise=noise), each.tone(), own, periods=8000, decimate=50))
            / (replace(each, noise=noise).noise_limit * np.sqrt(DECIMATED_BAND / 50))
            for each, own in variants(seed, cases)
        ]
        yield ratio_row(f"σ/Um = {noise}, decimate=50, ÷ the limit for that band", ratios)


def small_tones(seed):
    misses = []
    for frequency in (0.1, 0.25, 0.37, 0.4):
        for working_point in (0.0, 0.8, 1.6):
            samples = PLAIN.record(PLAIN.tone(0.03, 1 / frequency, working_point), 2000, seed)
            misses.append(abs(spectrum(demodulate(samples, **stated(PLAIN))).tone.amplitude / 0.03 - 1))
    yield Row(
        "small tones up to 0.4 of the carrier: amplitude",
        f"{max(misses):.2%}",
        "≤ 0.5 %",
        max(misses) <= 5e-3,
    )


def splitting(seed):
    samples, options = ALL_FAULTS.record(fast_tone(PLAIN, 10, 100), 2000, seed), stated(ALL_FAULTS)
    stream = StreamDemodulator(**options)
    pieces = [*map(stream.push, np.array_split(samples, 97)), stream.finish()]
    apart = np.abs(
        np.concatenate([each.phase for each in pieces]) - demodulate(samples, **options).phase
    ).max()
    yield Row("a stream against one call: all faults, fast", f"{apart:.1e} rad", "≤ 1e-6", apart <= 1e-6)


def speed():
    from benchmarks.deepfmkit_rivals import TIMED_SAMPLES, kalman

    print(machine())
    plain = replace(PLAIN, period=32)
    ekf = kalman(plain.record(periods=TIMED_SAMPLES / 32), 2.63, 32)

    def row(name, hardware, phase=None, count=LONG_RECORD, least=0, saved=False, **options):
        samples = hardware.record(phase, count / hardware.period)
        given = stated(hardware)
        if saved:
            given = {"algorithm": "ml", "calibration": demodulate(samples, calibrate="once").calibration}
        ours, theirs = medians(lambda: demodulate(samples, **given, **options), ekf, repeats=3)
        rate, rival = len(samples) / ours, TIMED_SAMPLES / theirs
        measured = f"{rate / 1e6:.1f} MS/s, {rate / rival:.1f} times the EKF's {rival / 1e6:.2f}"
        return (
            Row(name, measured, f"≥ {least} times", rate >= least * rival) if least else Row(name, measured)
        )

    faulty, short = replace(ALL_FAULTS, period=32), LONG_RECORD // 4
    yield row("all faults, a saved calibration", faulty, least=30, saved=True)
    yield row("all faults, one thread", faulty, threads=1)
    yield row("a plain bench, one thread", plain, threads=1)
    slow_path = partial(row, count=short, least=8, threads=1)
    yield slow_path("10 rad a period, one thread", plain, fast_tone(plain, 10, 200))
    yield slow_path("σ/Um = 4, decimate=50, one thread", replace(plain, noise=4), decimate=50)
    yield slow_path("N = 4, one thread", replace(plain, period=4, psi_m=1.9, theta=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=("accuracy", "speed"), help="only this part")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=4, help="records for each row")
    given = parser.parse_args()
    seed, cases = given.seed, given.cases
    accuracy = [
        true_benches(seed, cases),
        fast(seed, cases),
        faint(seed, cases),
        small_tones(seed),
        splitting(seed),
    ]
    conclude(*{"accuracy": accuracy, "speed": [speed()], None: [*accuracy, speed()]}[given.part])


if __name__ == "__main__":
    main()
