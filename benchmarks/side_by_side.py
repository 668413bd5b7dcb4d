"""This tree's speed ÷ that of the release d1f2ccd, in turns. Exits with 1 if a target is missed.

Times are the processor's, on one thread. A rough recording is timed where its folder exists.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import measured
from benchmarks.answers import answer, portable
from benchmarks.harness import Row, chosen, conclude, hardware, medians
from benchmarks.release import COMMIT, FOLDER, Release
from tests.living import living
from tests.simulator import PLAIN, wandering, warming
from tests.true_bench import ALL_FAULTS, fast_tone, stated

SHORT, LONG = 2000, 60_000
"""Periods. Calibrating takes nearly all the time of the first, and demodulating counts in the second."""
LEAST_SPEED = 0.8
BLIND, NOMINAL = {"calibrate": "once"}, {"psi_m": 2.5, "samples_per_period": PLAIN.period}
BENCHES = {"plain": PLAIN, "faulty": ALL_FAULTS}


def row(release, repeats, name, samples, options, least=LEAST_SPEED):
    answers, options = [], portable(options) | {"include": []}
    ours, theirs = medians(
        lambda: answers.append(answer(samples, options)),
        lambda: answers.append(release.answer(samples, options)),
        repeats=repeats,
        clock=lambda: sum(each.seconds for each in answers),
    )
    if failure := answers[0].crash or answers[0].refusal:
        return Row(name, f"no phase: {failure}", f"≥ {least:g}", False)
    figure = f"{theirs / ours:.2f} ({1e3 * ours:.0f}, {1e3 * theirs:.0f} ms)"
    return Row(name, figure, f"≥ {least:g}", theirs / ours >= least)


def calibrating(row, given):
    for name, bench in BENCHES.items():
        yield row(f"once, {name}, blind, {SHORT:,} periods", bench.record(periods=SHORT), BLIND)
        yield row(
            f"once, {name}, nominal values, {LONG:,} periods", bench.record(periods=LONG), BLIND | NOMINAL
        )
    yield row("once, a living record, blind", living(1).samples, BLIND)


def ml(row, given):
    for name, bench in BENCHES.items():
        yield row(f"ml, {name}, {LONG:,} periods", bench.record(periods=LONG), stated(bench))
    yield row("ml, 10 rad a period", PLAIN.record(fast_tone(PLAIN, 10, 200), LONG / 4), stated(PLAIN))
    faint = replace(PLAIN, noise=4)
    yield row("ml, σ/Um = 4, decimate=50", faint.record(periods=LONG / 4), stated(faint) | {"decimate": 50})


def track(row, given):
    count = LONG * PLAIN.period
    for name, bench in BENCHES.items():
        samples = bench.record(periods=LONG, depth=warming(0.05, count), slip=wandering(0.2, 2 * count))
        yield row(f"track, {name}, {LONG:,} periods", samples, NOMINAL | {"calibrate": "track"})


def rough(row, given):
    if not given.recordings.is_dir():
        print(f"recordings: not measured; there is no folder {given.recordings}")
        return
    for name in ("eom_skewed_a", "eom_vibration"):
        samples, rate = measured.RECORDINGS[name].read(given.recordings)
        yield row(f"once, {name}, blind", samples, BLIND | {"sample_rate": rate}, least=1)


def main():
    groups = (calibrating, ml, track, rough)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(each.__name__ for each in groups)}")
    parser.add_argument("--repeats", type=int, default=5, help="turns, after one to warm up")
    parser.add_argument("--recordings", type=Path, default=measured.FOLDER, help="the measured recordings")
    given = parser.parse_args()
    groups = chosen(parser, groups, given.rows)
    print(f"{hardware()}\nIn brackets: this tree, then {COMMIT}.")
    with Release(FOLDER) as release, threadpool_limits(1, user_api="blas"):
        conclude(*(group(partial(row, release, given.repeats), given) for group in groups))


if __name__ == "__main__":
    main()
