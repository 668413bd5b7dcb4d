"""Measure blind calibration on faulty benches against its targets. Exits with 1 if any is missed.

python -m benchmarks.benches [RECORDINGS] [--seed N] [--cases N] [--track]
python -m benchmarks.benches speed

RECORDINGS is a folder with the measured recordings, which are not distributed with harmophase. An error is
RMS with the sign, a constant and a delay left free. The twin is `compensated` with the true values on the
same bench without its faults.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, conclude, medians
from harmophase import HarmophaseError, calibrate, demodulate, spectrum
from harmophase.formats import read_recording
from tests.simulator import PLAIN, SINGLE_FAULTS, random_hardware, rms_error

LONG_RECORD = 4_000_000


def against_twin(hardware, seed, mode):
    """The blind result, and its error ÷ the twin's."""
    phase = hardware.tone()
    result = demodulate(hardware.record(phase, seed=seed), calibrate=mode)
    twin = demodulate(
        hardware.without_faults().record(phase, seed=seed),
        psi_m=hardware.psi_m,
        theta=hardware.theta,
        samples_per_period=hardware.period,
        algorithm="compensated",
    )
    return result, rms_error(result, phase) / rms_error(twin, phase)


def single_faults(seed, mode):
    for name, (effect, hardware) in SINGLE_FAULTS.items():
        result, ratio = against_twin(hardware, seed, mode)
        first = next((each.name for each in result.calibration.effects), "no effect")
        yield Row(name, f"{ratio:.2f} times, {first}", "≤ 1.3, first", ratio <= 1.3 and first == effect)


def random_benches(seed, count, mode):
    random, ratios, silent = np.random.default_rng(seed), [], 0
    for number in range(count):
        try:
            result, ratio = against_twin(random_hardware(random), number, mode)
        except HarmophaseError as refusal:
            print(f"bench {number} refused: {refusal.code}", file=sys.stderr)
            ratios.append(np.inf)
        else:
            ratios.append(ratio)
            silent += ratio > 3 and all(each.code == "leftover_samples" for each in result.warnings)
    good = int((np.array(ratios) <= 1.5).sum())
    measured = f"{good} (median {np.median(ratios):.2f}, worst {max(ratios):.2f})"
    yield Row(f"{count} random benches: within 1.5 times the twin", measured, "≥ 90 %", good >= 0.9 * count)
    yield Row("random benches: beyond 3 times, unwarned", str(silent), "0", silent == 0)


def plain_benches(seed, count):
    random, reported = np.random.default_rng(seed), 0
    for number in range(count):
        hardware = replace(random_hardware(random).without_faults(), noise=10 ** random.uniform(-4, -1.5))
        reported += bool(calibrate(hardware.record(periods=600, seed=number)).effects)
    yield Row(f"{count} plain benches: a fault is reported", str(reported), "≤ 1 %", reported <= count / 100)


def recordings(folder, mode):
    result = demodulate(np.loadtxt(folder / "eom_vibration.csv"), sample_rate=200_000, calibrate=mode)
    found, thd = result.calibration, spectrum(result.phase, result.output_rate).tone.thd_db
    yield Row("eom_vibration: THD", f"{thd:.1f} dB", "< −36 dB", thd < -36)
    lit = (found.offset - found.dark_offset) / found.amplitude
    measured = f"{found.dark_offset:.2f}, so U0 = {lit:.2f} Um"
    yield Row("eom_vibration: dark_offset", measured, "U0 ≥ Um", lit >= 1)
    for name, amplitude in (("eom_skewed_a", 17.7), ("eom_skewed_b", 35.3)):
        recording = read_recording((folder / f"{name}.csv.gz").read_bytes())
        result = demodulate(recording.samples, sample_rate=recording.sample_rate, calibrate=mode)
        tone = spectrum(result.phase, result.output_rate).tone
        met = abs(tone.frequency - 20) < 0.05 and abs(tone.amplitude - amplitude) <= 0.5
        yield Row(
            f"{name}: tone", f"{tone.frequency:.2f} Hz, {tone.amplitude:.2f} rad", f"20, {amplitude}", met
        )
        warned = any("misfit" in each.code for each in result.warnings)
        measured = f"{tone.sinad_db:.1f} dB" + ", warned" * warned
        yield Row(f"{name}: SINAD", measured, "> 26, warned", tone.sinad_db > 26 and warned)


def speed():
    faults = {
        "drive": {2: (0.02, 0.7), 3: (0.01, 2.0)},
        "light": {1: (0.1, 1.0), 2: (0.01, 2.2)},
        "fringe": {2: (0.05, 0.9)},
        "crosstalk": {1: (0.03, 0.5)},
        "poles": (-10.0, -16.0),
    }

    def call(hardware):
        samples = hardware.record(periods=LONG_RECORD / hardware.period)
        return partial(demodulate, samples, calibrate="once", psi_m=2.5, samples_per_period=hardware.period)

    for name, more in (("every fault but AC coupling", {}), ("every fault", {"ac_coupling": 0.02})):
        plain, faulty = medians(call(PLAIN), call(replace(PLAIN, **faults, **more)), repeats=5)
        measured = f"{faulty / plain:.1f} times ({faulty:.2f} s, {plain:.2f} s)"
        yield Row(f"4 million samples, {name} ÷ plain", measured, "≤ 10", faulty <= 10 * plain)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="?", type=Path, help="the folder of recordings, or: speed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=100, help="how many random benches")
    parser.add_argument("--track", action="store_true", help="calibrate=track in place of once")
    given = parser.parse_args()
    if given.recordings == Path("speed"):
        conclude(speed())
    mode = "track" if given.track else "once"
    groups = [single_faults(given.seed, mode), random_benches(given.seed, given.cases, mode)]
    groups += [] if given.track else [plain_benches(given.seed, 2 * given.cases)]
    if not given.recordings:
        print("recordings: not measured; give their folder")
    conclude(*groups, recordings(given.recordings, mode) if given.recordings else ())


if __name__ == "__main__":
    main()
