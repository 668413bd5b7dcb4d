"""Measure blind calibration on records like those of the field. Exits with 1 if a target is missed.

An error is RMS with the sign, a constant and a delay left free. The oracle is `ml` with the true modulation
and bench, and the noise limit is (σ/Um) √(2/N).
"""

import argparse
import itertools
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import measured
from benchmarks.harness import Row, chosen, conclude
from harmophase import HarmophaseError, demodulate, spectrum
from tests.living import living as living_record
from tests.signals import codes
from tests.simulator import PLAIN, TURN, rms_error, wandering, warming
from tests.trials import DAMAGE_CODES
from tests.true_bench import ALL_FAULTS, stated

LIVING_RECORDS, CUTS, DISTORTED_DRIVES = 200, 10, 4
ETALON_PERIOD, ETALON_PSI_M = 992.06, (60, 84)
DRIFTS = (0.01, 0.003, 0.03, 0.001)
"""Shares of ψm, and radians of θ."""
ADVICE = re.compile(r"\btrack\b")


def blind(name, samples, **options):
    try:
        return demodulate(samples, **{"calibrate": "once"} | options)
    except HarmophaseError as refusal:
        print(f"{name} is refused: {refusal.code}")
        return None


def count_row(name, holds, *, least=None, most=None, note=""):
    """How many of the cases hold, against the `least` or the `most` that may."""
    found = sum(map(bool, holds))
    target, met = (f"≥ {least}", found >= least) if most is None else (f"≤ {most}", found <= most)
    return Row(name, f"{found} of {len(holds)}{note and f' ({note})'}", target, met)


@dataclass(frozen=True)
class LivingScore:
    """The defaults are those of a refusal."""

    oracle_over_limit: float
    over_oracle: float = np.inf
    over_uncertainty: float = np.inf
    invented: tuple = ()
    damage: tuple = ()

    @property
    def is_honest(self):
        return 1 / 3 <= self.over_uncertainty <= 3


def living_score(seed):
    record = living_record(seed, faultless=seed % 4 == 0)
    oracle = rms_error(demodulate(record.samples, **stated(record.hardware)), record.phase)
    score = LivingScore(oracle / record.hardware.noise_limit)
    if result := blind(f"living record {seed}", record.samples):
        error = rms_error(result, record.phase)
        score = replace(
            score,
            over_oracle=error / oracle,
            over_uncertainty=error / result.phase_uncertainty,
            invented=tuple({each.name for each in result.calibration.effects} - record.hardware.faults),
            damage=tuple(codes(result) & DAMAGE_CODES),
        )
        if score.over_oracle > 1.3 or score.invented or score.damage or not score.is_honest:
            ratios = f"{score.over_oracle:.2f} × the oracle, {score.over_uncertainty:.2f} × its uncertainty"
            print(f"living record {seed}: {ratios}", *score.invented, *score.damage, sep="; ", flush=True)
    return score


def living(given):
    count = given.records or LIVING_RECORDS
    scores = [living_score(seed) for seed in range(given.seed, given.seed + count)]
    ratios, nearly_all = np.array([each.over_oracle for each in scores]), count - count // 20
    note = f"median {np.median(ratios):.2f}, worst {ratios.max():.3g}"
    yield count_row("living records: within 1.3 times the oracle", ratios <= 1.3, least=nearly_all, note=note)
    yield count_row("the same: refused, or above 3 times", ~(ratios <= 3), most=0)
    yield count_row(
        "the same: a fault is invented", [each.invented for each in scores], most=max(count // 200, 1)
    )
    yield count_row("the same: warned of damage", [each.damage for each in scores], most=0)
    honest = [each.is_honest for each in scores]
    yield count_row("the same: phase_uncertainty within a factor of 3", honest, least=nearly_all)
    oracles = [each.oracle_over_limit for each in scores]
    yield Row(
        "the same: the oracle ÷ the noise limit", f"median {np.median(oracles):.2f}, worst {max(oracles):.3g}"
    )


def skewed(given):
    random = np.random.default_rng(given.seed)
    for name, recording in measured.SKEWED.items():
        samples, rate = recording.read(given.recordings)
        firsts = [0, *random.integers(len(samples) // 3, size=(given.records or CUTS + 1) - 1)]
        answers = [
            blind(f"{name} from sample {first}", samples[first:], sample_rate=rate) for first in firsts
        ]
        results = list(filter(None, answers))
        tones = [spectrum(each.phase, each.output_rate).tone for each in results]
        right = sum(map(recording.is_its_tone, tones))
        target = "{:g} Hz, {} rad".format(*recording.tone)
        yield Row(
            f"{name}: cuts that give its tone", f"{right} of {len(firsts)}", target, right == len(firsts)
        )
        if not results:
            continue
        sinad = min(tone.sinad_db if tone else -np.inf for tone in tones)
        yield Row("the same: the lowest SINAD", f"{sinad:.1f} dB", "> 26 dB", sinad > 26)
        # No model explains these fringes wholly, so a warning of that is true.
        warned = [codes(each) & DAMAGE_CODES - {"model_misfit"} for each in results]
        yield count_row("the same: warned of damage", warned, most=0, note=", ".join(set().union(*warned)))
        psi_m = np.array([each.calibration.psi_m for each in results])
        spread = np.ptp(psi_m) / psi_m.mean()
        figure = f"{spread:.1%} ({psi_m.min():.3f} to {psi_m.max():.3f})"
        yield Row("the same: the spread of ψm", figure, "< 5 %", spread < 0.05)


def etalon(given):
    samples, rate = measured.RECORDINGS["etalon_scan"].read(given.recordings)
    result = blind("etalon_scan", samples, sample_rate=rate, calibrate="track")
    phases = int(np.isfinite(result.phase).sum()) if result else 0
    yield Row("etalon_scan, tracked: phases of its 100 periods", str(phases), "≥ 60", phases >= 60)
    if result:
        period = result.calibration.samples_per_period
        yield Row(
            "the same: N", f"{period:.2f}", f"{ETALON_PERIOD} ± 0.3", abs(period - ETALON_PERIOD) <= 0.3
        )
        course = result.drift.at(np.linspace(0, len(samples), 5))[0]
        met = np.allclose(course[[0, -1]], ETALON_PSI_M, rtol=0.05) and (np.diff(course) > 0).all()
        target = "{} to {} ± 5 %".format(*ETALON_PSI_M)
        yield Row("the same: ψm rises", ", ".join(f"{each:.1f}" for each in course), target, met)


def distorted(given):
    random, ratios = np.random.default_rng(given.seed), []
    for number in range(given.records or DISTORTED_DRIVES):
        lag, theta = random.uniform(0, TURN, 2)
        hardware = replace(PLAIN, period=500, psi_m=12, theta=theta, drive={2: (0.15, lag)})
        result = blind(f"distorted drive {number}", hardware.record(periods=400, seed=given.seed + number))
        ratios.append(rms_error(result, hardware.tone()) / hardware.noise_limit if result else np.inf)
    figures = ", ".join(f"{each:.3g}" for each in ratios)
    yield Row(
        "a drive with a 15 % second harmonic, ψm 12, N 500", figures, "≤ 1.5 limits", max(ratios) <= 1.5
    )


def drifting(given):
    """`once` must either follow the drift, or send the user to `track`."""
    periods, benches = 2500, {"plain": PLAIN, "faulty": replace(ALL_FAULTS, poles=(), ac_coupling=0.0)}
    count = periods * PLAIN.period
    changes = {
        "the carrier wanders slowly": lambda size: {"slip": wandering(size, count / 1.7)},
        "the carrier wanders quickly": lambda size: {"slip": wandering(size, count / 12)},
        "ψm warms up": lambda size: {"depth": warming(size, count)},
    }
    for (bench, hardware), (change, courses) in itertools.product(benches.items(), changes.items()):
        name, figures, met = f"once while {change}, {bench} bench", [], True
        for size in DRIFTS[: given.records]:
            result = blind(name, hardware.record(None, periods, given.seed, **courses(size)))
            ratio = rms_error(result, hardware.tone()) / hardware.noise_limit if result else np.inf
            advised = bool(result) and any(ADVICE.search(each.message) for each in result.warnings)
            figures.append(f"{ratio:.3g}" + " advised" * advised)
            met &= ratio <= 1.5 or advised
        yield Row(name, ", ".join(figures), "≤ 1.5 or advised", met)


def main():
    groups, need_recordings = (living, skewed, etalon, distorted, drifting), (skewed, etalon)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(each.__name__ for each in groups)}")
    parser.add_argument("--records", type=int, help="how many records, or cuts, for each row")
    parser.add_argument("--seed", type=int, default=0, help="also the first living record")
    parser.add_argument("--recordings", type=Path, default=measured.FOLDER, help="the measured recordings")
    given = parser.parse_args()
    groups = chosen(parser, groups, given.rows)
    if not given.recordings.is_dir():
        print(f"recordings: not measured; there is no folder {given.recordings}")
        groups = [group for group in groups if group not in need_recordings]
    with threadpool_limits(1, user_api="blas"):
        conclude(*(group(given) for group in groups))


if __name__ == "__main__":
    main()
