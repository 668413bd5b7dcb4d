"""Is a wrong phase ever returned in silence? `python -m benchmarks.campaign [COUNT [FIRST_SEED]]`.

The records are those of `tests.trials`. The targets are set for 10,000 of them.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from tests.trials import DAMAGE_CODES, draw, score

DEFAULT_COUNT = 2000
LISTED = 20


def describe(each):
    trial, options = each.trial, each.trial.options
    return (
        f"seed {trial.seed}: {trial.damage or 'undamaged'}, {trial.bench}, {options['algorithm']}, "
        f"N {options['samples_per_period']:.4g}, ψm {options['psi_m']:.2f}, σ/Um {trial.noise:.1g}, "
        f"decimate {options['decimate']}, {options.get('calibrate', trial.delivery)}; "
        f"error ÷ uncertainty {each.ratio:.2g}; warned {', '.join(sorted(each.codes)) or 'of nothing'}"
    )


def row(name, failures, among, allowed):
    """`allowed` is the share of `among` that may fail."""
    met = len(failures) <= allowed * len(among)
    share = f"{len(failures)} of {len(among)} ({len(failures) / max(len(among), 1):.2%})"
    print(f"| {name} | {share} | ≤ {allowed:.1%}: {'met' if met else 'MISSED'} |")
    return name, failures, met


def main(count=DEFAULT_COUNT, first=0):
    scores = []
    with threadpool_limits(1, user_api="blas"):
        for seed in range(first, first + count):
            if (found := score(draw(seed))) is not None:
                scores.append(replace(found, trial=replace(found.trial, samples=None, truth=None)))
    halves = [each for each in scores if each.trial.damage == "half a period lost"]
    halves_at_four = [each for each in halves if each.trial.options["samples_per_period"] == 4]
    undamaged = [each for each in scores if each.trial.damage is None]
    plain = [each for each in undamaged if each.trial.bench == "plain"]
    algorithms = Counter(each.trial.options["algorithm"] for each in scores)
    print(f"{count} records, of which {count - len(scores)} were refused. Answered: {dict(algorithms)}\n")
    print("| Failure | Records | Target |\n|---|---|---|")
    rows = [
        row(
            "a wrong value that no warning covers",
            [each for each in scores if each.silently_wrong],
            scores,
            1e-3,
        ),
        row("half a period lost, not located", [each for each in halves if not each.located], halves, 0.05),
        row("the same at N = 4", [each for each in halves_at_four if not each.located], halves_at_four, 0.05),
        row(
            "a plain, undamaged record warned of damage",
            [each for each in plain if each.codes & DAMAGE_CODES],
            plain,
            0.01,
        ),
        row(
            "RMS error above 3 uncertainties",
            [each for each in undamaged if not each.ratio <= 3],
            undamaged,
            0.01,
        ),
        row(
            "the same, with a constant left free",
            [each for each in undamaged if not each.ratio_without_constant <= 3],
            undamaged,
            0.01,
        ),
        row(
            "RMS error below 1/3 uncertainty",
            [each for each in undamaged if each.ratio < 1 / 3],
            undamaged,
            0.1,
        ),
        row(
            "the same, with a constant left free",
            [each for each in undamaged if each.ratio_without_constant < 1 / 3],
            undamaged,
            0.1,
        ),
    ]
    print("\nRMS error ÷ uncertainty on undamaged records: 5 %, median, 95 %")
    for bench in sorted({each.trial.bench for each in undamaged}):
        ratios = [each.ratio for each in undamaged if each.trial.bench == bench]
        print(f"- {bench}: {', '.join(f'{each:.2f}' for each in np.nanpercentile(ratios, [5, 50, 95]))}")
    for name, failures, _ in rows[:-2]:
        if failures:
            print(f"\n{name.capitalize()}:", *map(describe, failures[:LISTED]), sep="\n- ")
    missed = sum(not met for _, _, met in rows)
    print(f"\n{missed} missed." if missed else "\nAll targets met.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
