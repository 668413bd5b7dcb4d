"""On which records is this tree worse than the release d1f2ccd? Exits with 1 if it is on over 1 % of them.

A record is worse by its error, by a new flaw, or by its time; `benchmarks.corpus_verdicts` has the limits.
The release's answers are cached. A record that seems slower is timed again, in turns with the release.
Develop against the development seeds, and run the held-out ones only to confirm a finished change.
"""

import argparse
import itertools
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import measured
from benchmarks.answers import Answer, answer, portable, warm_up
from benchmarks.corpus_records import available_kinds, kind_of, names, record
from benchmarks.corpus_verdicts import LEAST_ERROR, Verdict, is_slower, is_usable, judge, setbacks
from benchmarks.harness import Row, conclude
from benchmarks.release import COMMIT, FOLDER, Release

MOST_WORSE = 0.01
RETIMINGS = 2


@dataclass(frozen=True)
class Side:
    answer: Answer
    verdict: Verdict

    def __str__(self):
        said, verdict = self.answer, self.verdict
        codes = sorted({each.code for each in said.warnings} - {"leftover_samples"})
        parts = [
            f"{said.seconds:.2f} s",
            said.crash or said.refusal or f"{verdict.phases} phases by {said.algorithm}",
            verdict.error is not None and f"error {verdict.error:.3g}",
            said.psi_m and f"ψm {said.psi_m:.4f}",
            ", ".join(said.effects),
            codes and f"warns of {', '.join(codes)}",
            ", ".join(sorted(verdict.flaws)).upper(),
        ]
        return "; ".join(filter(None, parts))


@dataclass(frozen=True)
class Comparison:
    name: str
    new: Side
    old: Side
    worse: list[str]

    def __str__(self):
        heading = f"{self.name}: worse by {', '.join(self.worse)}" if self.worse else self.name
        return f"{heading}\n    now      {self.new}\n    {COMMIT}  {self.old}"


def stays_slower(release, call):
    """A cached time stems from another state of the machine, so only times taken in turns can convict."""
    return all(is_slower(answer(*call).seconds, release.answer(*call).seconds) for _ in range(RETIMINGS))


def compare(name, release, folder, *, timed):
    found = record(name, folder)
    call = found.samples, portable(found.options)
    old, new = (Side(each, judge(found, each)) for each in (release.cached_answer(*call), answer(*call)))
    worse = setbacks(new.verdict, old.verdict)
    # An answer is worth more time than a failure took.
    comparable = is_usable(old.verdict) or not is_usable(new.verdict)
    if (
        timed
        and comparable
        and is_slower(new.answer.seconds, old.answer.seconds)
        and stays_slower(release, call)
    ):
        worse.append("time")
    return Comparison(name, new, old, worse)


def summary(kind, comparisons):
    pairs = [(each.new, each.old) for each in comparisons]
    errors = np.array([(new.verdict.error, old.verdict.error) for new, old in pairs], dtype=float)
    ratios = np.divide(*np.maximum(errors[np.isfinite(errors).all(axis=1)], LEAST_ERROR).T)
    seconds = [sum(side.answer.seconds for side in sides) for sides in zip(*pairs, strict=True)]
    now, then = (
        Counter(flaw for side in sides for flaw in side.verdict.flaws) for sides in zip(*pairs, strict=True)
    )
    better = sum(
        not each.worse and bool(setbacks(each.old.verdict, each.new.verdict)) for each in comparisons
    )
    return (
        f"{kind:17}{len(pairs):8}{sum(bool(each.worse) for each in comparisons):6}{better:7}"
        f"{np.median(ratios) if len(ratios) else np.nan:8.2f}{seconds[0]:7.1f} ({seconds[1]:5.1f})  "
        + ", ".join(f"{flaw} {now[flaw]} ({then[flaw]})" for flaw in sorted(now | then))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these records, such as living-3, each shown in full")
    parser.add_argument(
        "--kind", action="append", help="only this kind; it may be repeated, or a list with commas"
    )
    parser.add_argument("--seeds", choices=("development", "held-out"), default="development")
    parser.add_argument("--recordings", type=Path, default=measured.FOLDER, help="the measured recordings")
    parser.add_argument("--cache", type=Path, default=FOLDER, help="also set by HARMOPHASE_BENCH_CACHE")
    parser.add_argument("--untimed", action="store_true", help="count no record as worse by its time")
    parser.add_argument("--verbose", action="store_true", help="show every record")
    given = parser.parse_args()
    known = available_kinds(given.recordings)
    kinds = ",".join(given.kind or known).split(",")
    if unknown := {*kinds, *map(kind_of, given.names)} - set(known):
        parser.error(f"there is no kind {', '.join(map(repr, unknown))}; choose from {', '.join(known)}")
    if not set(known) & set(measured.RECORDINGS):
        print(f"No measured recording is in {given.recordings}.")

    comparisons = []
    with Release(given.cache) as release, threadpool_limits(1, user_api="blas"):
        warm_up()
        for name in given.names or names(kinds, held_out=given.seeds == "held-out"):
            comparisons.append(found := compare(name, release, given.recordings, timed=not given.untimed))
            if found.worse or given.verbose or given.names:
                print(found, flush=True)
    print(f"\nThe error is the median ratio to {COMMIT}'s, whose other figures are in brackets.")
    print(f"{'Kind':17}{'Records':>8}{'Worse':>6}{'Better':>7}{'Error':>8}{'Seconds':>15}  Flaws")
    for kind, among in itertools.groupby(comparisons, lambda each: kind_of(each.name)):
        print(summary(kind, list(among)))
    print(summary("all", comparisons), end="\n\n")
    worse, count = sum(bool(each.worse) for each in comparisons), len(comparisons)
    conclude(
        [
            Row(
                f"records worse than in {COMMIT}",
                f"{worse} of {count}",
                f"≤ {MOST_WORSE:.0%}",
                worse <= MOST_WORSE * count,
            )
        ]
    )


if __name__ == "__main__":
    main()
