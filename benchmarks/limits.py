"""Measure calibration on deep, fast, faint and rough signals. Exits with 1 if a target is missed.

python -m benchmarks.limits [RECORDINGS] [--seed N] [--cases N] [--only GROUP]

RECORDINGS is a folder with the measured recordings, which are not distributed with harmophase. Unless stated,
N is 32.37, ψm 2.63 and σ/Um 1e-3. An error is RMS with the sign, a constant and a delay left free, and the
noise limit is (σ/Um) √(2/N).
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, conclude
from harmophase import HarmophaseError, calibrate, demodulate
from harmophase.formats import read_recording
from tests.engine.calibration.signals import carrierless, fast_tone, random_rough
from tests.simulator import PLAIN, rms_error

TONE_PERIODS, FASTEST_TONE_PERIODS = (500, 120, 31, 8), (500, 120, 60, 31)
"""Carrier periods in one period of a tone. The rate search follows an acceleration of up to about 15 rad a
period squared, which the fastest phase exceeds in shorter tones."""


def attempt(function, samples, **keywords):
    try:
        return function(samples, **keywords)
    except HarmophaseError:
        return None


def deep(random, count):
    good = silent = 0
    for seed in range(count):
        psi_m = random.uniform(15, 100)
        period, theta = psi_m * np.exp(random.uniform(np.log(4), np.log(16))), random.uniform(-np.pi, np.pi)
        hardware = replace(PLAIN, psi_m=psi_m, period=period, theta=theta)
        phase = hardware.tone(random.uniform(0.5, 5), random.uniform(50, 500), random.uniform(-np.pi, np.pi))
        samples = hardware.record(phase, periods=random.integers(100, 400), seed=seed)
        if result := attempt(demodulate, samples, calibrate="once"):
            is_good = rms_error(result, phase) <= 1.5 * hardware.noise_limit
            good, silent = good + is_good, silent + (not is_good and not result.calibration.warnings)
    yield Row(
        f"ψm 15 to 100, {count} blind cases: within 1.5 limits", str(good), "≥ 96 %", good >= 0.96 * count
    )
    yield Row("the same: silently wrong", str(silent), "0", silent == 0)


def fast(random, count):
    stated = {"psi_m": 2.6, "samples_per_period": PLAIN.period}
    for peak, nominal in ((2.5, {}), (10, {}), (20, stated), (50, stated)):
        ratios = []
        for periods in FASTEST_TONE_PERIODS if peak > 20 else TONE_PERIODS:
            hardware = replace(PLAIN, theta=random.uniform(-np.pi, np.pi))
            phase = fast_tone(hardware, peak, periods)
            result = attempt(demodulate, hardware.record(phase), calibrate="once", **nominal)
            ratios.append(rms_error(result, phase) / hardware.noise_limit if result else np.inf)
        name = f"{peak} rad a period at 1/500 to 1/{periods}, {'nominal values' if nominal else 'blind'}"
        yield Row(name, ", ".join(f"{ratio:.2f}" for ratio in ratios), "≤ 1.5 limits", max(ratios) <= 1.5)


def faint(random, count):
    for noise, target in ((1.0, 0.05), (1.5, 0.1)):
        misses = []
        for seed in range(max(count // 10, 2)):
            hardware = replace(PLAIN, noise=noise, theta=random.uniform(-np.pi, np.pi))
            found = attempt(calibrate, hardware.record(periods=4000, seed=seed))
            misses.append(abs(found.psi_m - hardware.psi_m) if found else np.inf)
        name = f"σ/Um = {noise:g}, 4,000 periods, {len(misses)} blind cases: error of ψm"
        yield Row(name, f"at most {max(misses):.3f}", f"≤ {target}", max(misses) <= target)


def rough(random, count):
    good, silent, count = 0, 0, max(count // 4, 4)
    for _ in range(count):
        samples, phase = random_rough(random)
        if result := attempt(demodulate, samples, calibrate="once"):
            is_good = rms_error(result, phase) < 0.5
            good, silent = good + is_good, silent + (not is_good and not result.warnings)
    yield Row(f"{count} rough benches, blind: within 0.5 rad", str(good), "≥ 80 %", good >= 0.8 * count)
    yield Row("the same: silently wrong", str(silent), "0", silent == 0)


def refused(random, count):
    accepted, seconds = [], []
    for name, (samples, nominal) in carrierless(random, 100_000).items():
        begun = time.process_time()
        accepted += [name] if attempt(calibrate, samples, **nominal) else []
        seconds.append(time.process_time() - begun)
    yield Row(
        f"{len(seconds)} records without a carrier: accepted", ", ".join(accepted) or "0", "0", not accepted
    )
    yield Row("the same: the slowest refusal", f"{max(seconds):.1f} s", "≤ 5 s", max(seconds) <= 5)


def recordings(folder):
    fork = read_recording((folder / "deep_fork.csv.gz").read_bytes())
    psi_m = calibrate(fork.samples, sample_rate=fork.sample_rate, modulation_frequency=100).psi_m
    yield Row("deep_fork, given 100 Hz: ψm", f"{psi_m:.2f}", "57.7 ± 0.5", abs(psi_m - 57.7) <= 0.5)
    fibre = np.loadtxt(folder / "fibre_with_drive.csv", delimiter=",", skiprows=2)[:, 1]
    found = [calibrate(fibre, **nominal) for nominal in ({}, {"psi_m": 0.58, "samples_per_period": 6.6666})]
    measured = ", ".join(f"{each.amplitude:.2f}" for each in found)
    met = all(abs(each.amplitude - 4.6) <= 0.5 for each in found)
    yield Row("fibre_with_drive: Um blind, and given ψm and N", measured, "4.6 ± 0.5", met)


def main():
    groups = {group.__name__: group for group in (deep, fast, faint, rough, refused)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="?", type=Path, help="the folder with the measured recordings")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=50, help="how many deep cases; the other groups follow")
    parser.add_argument("--only", choices=groups, help="one group of rows")
    given = parser.parse_args()
    chosen = [groups[given.only]] if given.only else groups.values()
    rows = [group(np.random.default_rng(given.seed), given.cases) for group in chosen]
    conclude(*rows, recordings(given.recordings) if given.recordings else ())


if __name__ == "__main__":
    main()
