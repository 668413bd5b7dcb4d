"""Measure self-calibration against its targets. Exits with 1 if any is missed.

python -m benchmarks.accuracy [RECORDING] [--seed N] [--cases N]

RECORDING is the path of eom_vibration.csv, which is not distributed with harmophase.
"""

import argparse
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, conclude
from harmophase import Bench, HarmophaseError, demodulate, spectrum

TURN = 2 * np.pi


@dataclass(frozen=True)
class Case:
    """A signal written out from the model's formula, so that it shares no code with what is measured."""

    period: float
    psi_m: float
    theta: float
    periods: int
    depth: float = 0.0
    lag: float = 0.0
    offset: float = 1.5
    tone: float = 3.0
    tone_periods: float = 200.0
    bias: float = 0.4
    noise: float = 1e-3
    psi_drift: float = 0.0
    theta_drift: float = 0.0
    seed: int = 0

    def phase(self, index):
        return self.bias + self.tone * np.sin(TURN * index / (self.period * self.tone_periods))

    def samples(self):
        index = np.arange(round(self.periods * self.period))
        along = index / len(index)
        carrier = TURN * index / self.period + self.theta + self.theta_drift * along
        shift = self.psi_m * (1 + self.psi_drift * along) * np.sin(carrier)
        light = (1 + self.depth * np.sin(carrier + self.lag)) * (
            self.offset + np.cos(self.phase(index) + shift)
        )
        return light + self.noise * np.random.default_rng(self.seed).standard_normal(len(index))

    def error(self, result):
        """RMS radians from the true phase, on the branch that the result's θ names."""
        sign = np.sign(np.cos(result.calibration.theta - self.theta)) if result.calibration else 1
        miss = sign * result.phase - self.phase(result.index)
        return np.sqrt(np.mean(np.square(miss - TURN * np.round(miss[0] / TURN))))


def four_samples(seed):
    case = Case(period=4, psi_m=1.9 * 1.05, theta=0.05, periods=10_000, seed=seed)
    nominal = {"psi_m": 1.9, "theta": 0.0, "samples_per_period": 4}
    corrected = demodulate(case.samples(), calibrate="once", **nominal)
    before, after = case.error(demodulate(case.samples(), algorithm="4+1", **nominal)), case.error(corrected)
    misses = abs(corrected.calibration.psi_m - case.psi_m), abs(corrected.calibration.theta - case.theta)
    yield Row("N = 4: error of ψm, θ", "{:.1e}, {:.1e}".format(*misses), "≤ 1e-4", max(misses) <= 1e-4)
    gain = f"{before / after:.0f} times ({before:.2g} to {after:.2g} rad)"
    yield Row("N = 4: phase error below uncorrected 4+1", gain, "≥ 40 times", before >= 40 * after)


def random_case(random):
    period = np.exp(random.uniform(np.log(8), np.log(100)))
    return Case(
        period=float(round(period) if random.random() < 0.25 else period),
        psi_m=random.uniform(1, 12),
        theta=random.uniform(-np.pi, np.pi),
        periods=int(random.integers(500, 2000)),
        depth=random.uniform(0, 0.15),
        lag=random.uniform(-np.pi, np.pi),
        offset=random.uniform(1, 3),
        tone=random.uniform(2.5, 3.5),
        tone_periods=np.exp(random.uniform(np.log(50), np.log(500))),
        bias=random.uniform(-np.pi, np.pi),
        seed=int(random.integers(2**32)),
    )


def blind_outcome(case):
    """The error against that of the true parameters, whether it was warned of, and each miss in sigmas."""
    samples = case.samples()
    result = demodulate(samples, calibrate="once")
    found, sigma = result.calibration, result.calibration.uncertainty
    light = replace(found.intensity_modulation, depth=case.depth, phase=case.lag)
    truth = replace(
        found,
        psi_m=case.psi_m,
        theta=case.theta,
        samples_per_period=case.period,
        intensity_modulation=light,
        dark_offset=0.0,
        bench=Bench(),
    )
    ratio = case.error(result) / case.error(demodulate(samples, calibration=truth))
    misses = {
        "ψm": (found.psi_m - case.psi_m) / sigma.psi_m,
        "θ": np.arctan(np.tan(found.theta - case.theta)) / sigma.theta,
        "N": (found.samples_per_period - case.period) / sigma.samples_per_period,
        "U0": (found.offset - case.offset) / sigma.offset,
        "Um": (found.amplitude - 1) / sigma.amplitude,
        "depth": (found.intensity_modulation.depth - case.depth) / sigma.intensity_modulation.depth,
    }
    # These benches do have intensity modulation, so only another fault is invented.
    invented = any(each.name != "intensity_modulation" for each in found.effects) or not found.bench.is_basic
    return ratio, bool(found.warnings), misses, invented


def blind(seed, count):
    random, outcomes = np.random.default_rng(seed), []
    for _ in range(count):
        try:
            outcomes.append(blind_outcome(random_case(random)))
        except HarmophaseError as refusal:
            print(f"refused: {refusal.code}", file=sys.stderr)
    ratios, warned, misses, invented = (np.array(column) for column in zip(*outcomes, strict=True))
    good, silent = int((ratios <= 1.2).sum()), int((~(ratios <= 1.2) & ~warned).sum())
    measured = f"{good / count:.1%} (worst {ratios.max():.3f}, {count - len(ratios)} refused)"
    yield Row(
        f"{count} blind cases: within 1.2 times the ideal error", measured, "≥ 98 %", good >= 0.98 * count
    )
    yield Row("blind cases: silently wrong", str(silent), "0", silent == 0)
    yield Row("blind cases: a fault is invented", str(invented.sum()), "≤ 1 %", invented.sum() <= count / 100)
    covered = {key: np.mean([abs(miss[key]) <= 1 for miss in misses]) for key in misses[0]}
    for key in ("ψm", "θ"):
        yield Row(
            f"blind cases: 1σ of {key} covers",
            f"{covered[key]:.1%}",
            "60 to 76 %",
            0.6 <= covered[key] <= 0.76,
        )
    others = [covered[key] for key in ("N", "U0", "Um", "depth")]
    shares = ", ".join(f"{share:.1%}" for share in others)
    yield Row(
        "blind cases: 1σ of N, U0, Um, depth, pooled", shares, "60 to 76 %", 0.6 <= np.mean(others) <= 0.76
    )


def drift(seed):
    for period in (4, 16, 32.37):
        steady = Case(period=period, psi_m=2.0, theta=0.05, periods=20_000, seed=seed)
        drifting = replace(steady, psi_drift=0.05, theta_drift=0.2)
        nominal = {"psi_m": 2.0, "theta": 0.0, "samples_per_period": period}
        tracked = drifting.error(demodulate(drifting.samples(), calibrate="track", **nominal))
        ratio = tracked / steady.error(demodulate(steady.samples(), calibrate="once", **nominal))
        yield Row(f"drift, N = {period}: error against no drift", f"{ratio:.2f} times", "≤ 1.5", ratio <= 1.5)


def distortion(seed):
    random, levels = np.random.default_rng(seed), []
    for psi_m in np.linspace(1, 8, 29):
        theta, bias = random.uniform(-np.pi, np.pi, 2)
        case = Case(16, psi_m, theta, periods=1000, tone=1.0, tone_periods=20.0, bias=bias, noise=0.0)
        result = demodulate(case.samples(), calibrate="once", order=4)
        levels.append(spectrum(result.phase, result.phase_rate).tone.thd_db)
    worst = np.max(levels)
    yield Row("no noise, N = 16, ψm 1 to 8: worst THD", f"{worst:.1f} dB", "< −80 dB", worst < -80)


def recording(path):
    result = demodulate(np.loadtxt(path), sample_rate=200_000, calibrate="once")
    found, tone = result.calibration, spectrum(result.phase, result.phase_rate).tone
    for name, value, expected, tolerance in (
        ("modulation frequency, Hz", found.modulation_frequency, 3999.34, 0.05),
        ("ψm", found.psi_m, 1.38, 0.08),
        ("θ", found.theta, 0.46, 0.05),
        ("tone, Hz", tone.frequency, 40, 0.5),
        ("tone, rad", tone.amplitude, 8.8, 0.2),
    ):
        yield Row(
            f"recording: {name}",
            f"{value:.3f}",
            f"{expected} ± {tolerance}",
            abs(value - expected) <= tolerance,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", nargs="?", type=Path, help="the path of eom_vibration.csv")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=200, help="how many random blind cases")
    given = parser.parse_args()
    groups = [
        four_samples(given.seed),
        blind(given.seed, given.cases),
        drift(given.seed),
        distortion(given.seed),
    ]
    if not given.recording:
        print("recording: not measured; give the path of eom_vibration.csv")
    conclude(*groups, recording(given.recording) if given.recording else ())


if __name__ == "__main__":
    main()
