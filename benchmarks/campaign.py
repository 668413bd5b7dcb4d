"""Is a wrong phase ever returned in silence? `python -m benchmarks.campaign [COUNT [FIRST_SEED]]`.

The records are those of `tests.trials`. Half are living, and a third calibrate. The targets are for 10,000.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, conclude
from tests.trials import DAMAGE_CODES, LIVING, draw_for_campaign, score

DEFAULT_COUNT = 1000
LISTED = 30


def describe(each):
    trial, options = each.trial, each.trial.options
    return (
        f"seed {trial.seed}: {trial.damage or 'undamaged'}, {trial.bench}, {options['algorithm']}, "
        f"N {options['samples_per_period']:.4g}, ψm {options['psi_m']:.2f}, σ/Um {trial.noise:.1g}, "
        f"decimate {options['decimate']}, {options.get('calibrate', trial.delivery)}; "
        f"error ÷ uncertainty {each.ratio:.2g}; warned {', '.join(sorted(each.codes)) or 'of nothing'}"
    )


def criteria(scores):
    """Each as its name, the records concerned, the test of a failure, and the share that may fail."""
    halves = [each for each in scores if each.trial.damage == "half a period lost"]
    at_four = [each for each in halves if each.trial.options["samples_per_period"] == 4]
    undamaged = [each for each in scores if each.trial.damage is None]
    plain = [each for each in undamaged if each.trial.bench == "plain"]
    living = [each for each in undamaged if each.trial.bench in LIVING]
    return [
        ("a wrong value that no warning covers", scores, lambda each: each.silently_wrong, 0.001),
        ("… if a constant offset is wrong too", scores, lambda each: each.silently_offset, None),
        ("half a period lost and not located", halves, lambda each: not each.located, 0.05),
        ("… at N = 4", at_four, lambda each: not each.located, 0.05),
        ("a plain, undamaged record warned of damage", plain, lambda each: each.codes & DAMAGE_CODES, 0.01),
        ("… a living one", living, lambda each: each.codes & DAMAGE_CODES, 0.01),
        ("RMS error above 3 uncertainties", undamaged, lambda each: not each.ratio <= 3, 0.01),
        ("… with a constant left free", undamaged, lambda each: not each.ratio_without_constant <= 3, 0.01),
        ("RMS error below 1/3 uncertainty", undamaged, lambda each: each.ratio < 1 / 3, 0.1),
        ("… with a constant left free", undamaged, lambda each: each.ratio_without_constant < 1 / 3, 0.1),
    ]


def main(count=DEFAULT_COUNT, first=0):
    scores = []
    with threadpool_limits(1, user_api="blas"):
        for seed in range(first, first + count):
            if (found := score(draw_for_campaign(seed))) is not None:
                scores.append(replace(found, trial=replace(found.trial, samples=None, truth=None)))
    algorithms = Counter(each.trial.options["algorithm"] for each in scores)
    print(f"{count} records, of which {count - len(scores)} were refused. Answered: {dict(algorithms)}\n")
    rows, lists = [], []
    for name, among, fails, allowed in criteria(scores):
        failures = list(filter(fails, among))
        share = len(failures) / max(len(among), 1)
        target = () if allowed is None else (f"≤ {allowed:.1%}", bool(among) and share <= allowed)
        rows.append(Row(name, f"{len(failures)} of {len(among)} ({share:.2%})", *target))
        if failures and not name.startswith(("…", "RMS error below")):
            lists.append("\n- ".join([f"\nRecords with: {name}", *map(describe, failures[:LISTED])]))
    print("RMS error ÷ uncertainty on undamaged records: 5 %, median, 95 %")
    undamaged = [each for each in scores if each.trial.damage is None]
    for bench in sorted({each.trial.bench for each in undamaged}):
        ratios = [each.ratio for each in undamaged if each.trial.bench == bench]
        print(f"- {bench}: {', '.join(f'{each:.2f}' for each in np.nanpercentile(ratios, [5, 50, 95]))}")
    print(*lists, "", sep="\n")
    conclude(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
