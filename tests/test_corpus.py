"""The corpus sees each way in which an answer can be worse. The answers here are made from the truth."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.answers import Answer, Notice, answer, portable
from benchmarks.corpus_records import KINDS, Record, names, record
from benchmarks.corpus_verdicts import judge, setbacks
from benchmarks.release import fingerprint
from tests.simulator import PLAIN

RECORD = Record(np.empty(0), {}, PLAIN.tone(), PLAIN)
INDEX = PLAIN.period * np.arange(400)
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(INDEX))
GOOD = Answer(
    1.0,
    index=INDEX,
    phase=RECORD.phase(INDEX) + NOISE,
    uncertainty=np.full(len(INDEX), 1e-3),
    psi_m=PLAIN.psi_m,
    psi_m_uncertainty=1e-4,
)
REFUSED = Answer(1.0, refusal="no_carrier")
SLIPPED = replace(GOOD, phase=GOOD.phase + 2 * np.pi * (INDEX > 9000))
LOSS = (Notice("lost_samples", ((8900, 13_000),)),)


def worse(new, old=GOOD, truth=RECORD):
    return setbacks(judge(truth, new), judge(truth, old))


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (GOOD, []),
        (replace(GOOD, phase=5 - RECORD.phase(INDEX - 3) + 1.2 * NOISE), []),
        (replace(GOOD, phase=GOOD.phase + 0.4 * NOISE), ["error"]),
        (replace(GOOD, phase=np.where(INDEX > 2000, GOOD.phase, np.nan)), ["fewer phases"]),
        (REFUSED, ["refused"]),
        (Answer(1.0, crash="ZeroDivisionError"), ["crashed"]),
        (SLIPPED, ["error", "silently wrong", "wrong"]),
        (replace(GOOD, psi_m=3.0), ["silently wrong", "wrong"]),
        (replace(GOOD, warnings=LOSS), ["false warning"]),
        (replace(GOOD, effects=("crosstalk",)), ["invented fault"]),
    ],
)
def test_each_setback_is_named(new, expected):
    assert worse(new) == expected


def test_only_a_graver_flaw_is_worse_than_a_refusal():
    assert worse(replace(GOOD, warnings=LOSS), REFUSED) == worse(REFUSED, SLIPPED) == []
    assert worse(SLIPPED, REFUSED) == ["silently wrong"]


def test_a_slip_behind_damage_needs_a_warning_that_covers_it():
    damaged = replace(RECORD, damaged_at=9000)
    assert worse(replace(SLIPPED, warnings=LOSS), truth=damaged) == []
    assert worse(replace(SLIPPED, warnings=(Notice("glitch", ((8900, 9100),)),)), truth=damaged) == [
        "silently wrong"
    ]
    assert worse(replace(GOOD, warnings=LOSS), truth=damaged) == ["false warning"]


def test_without_a_carrier_any_phase_is_wrong():
    assert worse(GOOD, REFUSED, Record(np.empty(0), {})) == ["silently wrong"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_gives_one_record(kind):
    first, second = names([kind])[:2]
    prints = [
        fingerprint(each.samples, portable(each.options)) for each in map(record, (first, first, second))
    ]
    assert prints[0] == prints[1] != prints[2]


def test_the_engines_answer_is_judged_against_the_records_truth():
    found = record("stated_ml-3")
    verdict = judge(found, answer(found.samples, portable(found.options)))
    assert (verdict.flaws, verdict.error) == (set(), pytest.approx(found.hardware.noise_limit, rel=0.3))
