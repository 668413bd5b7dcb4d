"""Measure further beams, spurs and shaped drives against their targets. Exits with 1 if any is missed.

python -m benchmarks.beams [accuracy|speed] [--records N] [--seed N] [--kind ghost,two-carriers]
"""

import argparse
import math
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, conclude, hardware, medians
from harmophase import HarmophaseError, calibrate, demodulate
from tests.beams import KINDS, WAVES, mixed
from tests.living import living
from tests.simulator import Hardware

TARGETS = {"ghost": 1.5, "depths": 2, "two carriers": 2, "four carriers": 3, "spur": 1.5} | dict.fromkeys(
    WAVES, 1.5
)
"""The error ÷ each beam's own noise limit."""
STRONGEST_ONLY = ("ghost", "spur")
RECORDS, WITHIN = 25, 23
SINGLE, SINGLES, MOST_INVENTED = "one beam", 200, 1
"""With another number of records, these counts keep their proportions."""
HARMLESS = {"leftover_samples", "sign_undecided"}
"""These warnings cast no doubt on the phase, and so excuse no miss."""
LEAST_SPEED, PERIOD, TIMED_PERIODS = 10, 64, 30_000


def errors_of(record, result, kind):
    """Of each true beam that is judged, in the row that comes nearest to it."""
    errors = [
        replace(record, phases=[phase], hardware=[bench], amplitudes=[size]).errors(result)
        for phase, bench, size in zip(record.phases, record.hardware, record.amplitudes, strict=True)
    ]
    return errors[0][:1] if kind in STRONGEST_ONLY else [min(each) for each in errors]


def judged(kind, seed):
    """The worst error, which is infinite without the right beams, and whether the caller was told."""
    record = KINDS[kind](np.random.default_rng(seed))
    try:
        result = demodulate(record.samples, calibrate="once", beam="all")
    except HarmophaseError as refusal:
        print(f"{kind}, seed {seed}: refused with {refusal.code}", flush=True)
        return math.inf, True
    has_phase = np.isfinite(result.phase).any(axis=1).all()
    errors = errors_of(record, result, kind) if has_phase else [math.inf]
    worst = max(errors) if len(result.phase) == len(record.phases) else math.inf
    codes = {each.code for each in result.warnings} - HARMLESS
    if not worst <= TARGETS[kind]:
        print(
            f"{kind}, seed {seed}: {len(result.phase)} of {len(record.phases)} beams, errors "
            f"{', '.join(f'{each:.2f}' for each in errors)}; {', '.join(sorted(codes)) or 'NO WARNING'}",
            flush=True,
        )
    return worst, bool(codes)


def accuracy(kind, first, count):
    worst, told = map(
        np.array, zip(*(judged(kind, seed) for seed in range(first, first + count)), strict=True)
    )
    within, least = worst <= TARGETS[kind], math.ceil(count * WITHIN / RECORDS)
    measured = f"{within.sum()} of {count}; median {np.median(worst):.2f}, worst {worst.max():.2f}"
    yield Row(
        f"{kind}: within {TARGETS[kind]:g} times the noise limit",
        measured,
        f"≥ {least}",
        within.sum() >= least,
    )
    silent = (~within & ~told).sum()
    yield Row("the same: misses with no warning or refusal", str(silent), "0", silent == 0)


def invented(first, count):
    """Every other record has a plain bench. A refusal counts too, or refusing all would meet the target."""
    misses, most = 0, count * MOST_INVENTED // SINGLES
    for seed in range(first, first + count):
        try:
            found = calibrate(living(seed, faultless=seed % 2 == 0).samples)
            sources = (*found.beams, *found.interference)
            miss = sources and f"{sources}; {', '.join(each.code for each in found.warnings) or 'NO WARNING'}"
        except HarmophaseError as refusal:
            miss = f"refused with {refusal.code}"
        if miss:
            misses += 1
            print(f"{SINGLE}, seed {seed}: {miss}", flush=True)
    name = f"{SINGLE}, plain and living: a source invented, or refused"
    yield Row(name, f"{misses} of {count}", f"≤ {most}", misses <= most)


def speed(seed):
    from benchmarks.deepfmkit_rivals import TIMED_SAMPLES, kalman

    print(hardware())
    first = Hardware(PERIOD, 2.63, 0.0)
    ekf = kalman(first.record(periods=TIMED_SAMPLES / PERIOD), first.psi_m, PERIOD)
    others = {"two depths": replace(first, psi_m=11.0), "two carriers": replace(first, period=PERIOD / 1.37)}
    for name, other in others.items():
        samples = mixed(np.random.default_rng(seed), [(1, first), (0.7, other)], TIMED_PERIODS).samples
        name, saved = f"{name}, a saved calibration, beam=all ÷ the EKF", calibrate(samples)
        if len(saved.beams) != 1:
            yield Row(name, f"{1 + len(saved.beams)} beams were found", f"≥ {LEAST_SPEED}", False)
            continue
        ours, theirs = medians(partial(demodulate, samples, calibration=saved, beam="all"), ekf, repeats=3)
        rate, rival = len(samples) / ours, TIMED_SAMPLES / theirs
        measured = f"{rate / rival:.1f} times ({rate / 1e6:.2f}, {rival / 1e6:.2f} MS/s)"
        yield Row(name, measured, f"≥ {LEAST_SPEED}", rate >= LEAST_SPEED * rival)


def main():
    known = {kind.replace(" ", "-"): kind for kind in (*KINDS, SINGLE)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=("accuracy", "speed"), help="only this part")
    parser.add_argument(
        "--records",
        type=int,
        default=RECORDS,
        help=f"of each kind; one-beam takes {SINGLES // RECORDS} times as many",
    )
    parser.add_argument("--seed", type=int, default=1000, help="of the first record")
    parser.add_argument(
        "--kind", default=",".join(known), help="with commas between them; default %(default)s"
    )
    given = parser.parse_args()
    names = given.kind.replace(" ", "-").split(",")
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no kind {', '.join(unknown)}; choose from {', '.join(known)}")
    if given.records < 1:
        parser.error("--records must be at least 1")
    rows = [
        invented(given.seed, given.records * SINGLES // RECORDS)
        if known[name] == SINGLE
        else accuracy(known[name], given.seed, given.records)
        for name in names
    ]
    with threadpool_limits(1, user_api="blas"):
        conclude(*rows * (given.part != "speed"), *[speed(given.seed)] * (given.part != "accuracy"))


if __name__ == "__main__":
    main()
