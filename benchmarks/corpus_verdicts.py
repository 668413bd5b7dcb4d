"""Judge an answer against its record's truth, and one answer against another."""

from dataclasses import dataclass

import numpy as np

from harmophase import HarmophaseError, spectrum
from tests.simulator import phase_error
from tests.trials import DOUBT_CODES, UNCERTAINTIES, WRONG, covered

SEVERITY = {
    "crashed": 4,
    "silently wrong": 3,
    "wrong": 2,
    "refused": 2,
    "false warning": 1,
    "invented fault": 1,
}
"""A new flaw makes a record worse unless it replaces a graver one. A `wrong` answer is warned of."""
MOST_RATIO = 1.3
"""Of the error and of the time."""
LEAST_ERROR = 1e-5
"""Radians. Below this, a record without noise shows only rounding."""
LEAST_DELAY = 0.1
"""Seconds beyond `MOST_RATIO`, since shorter times scatter too much to compare."""
FEWEST_PHASES = 0.9
USELESS = 1.0
"""Radians RMS."""
COVERING_CODES = DOUBT_CODES | {
    "bench_unresolved",
    "carrier_unconfirmed",
    "reference_interrupted",
    "steady_light_assumed",
    "tracking_held",
    "tracking_leap",
}
_FEWEST_VALUES = 3
"""A constant and a delay take two."""
_BEFORE_DAMAGE = 0.7
"""A damaged record's error is taken over this share of what precedes the damage, clear of its flanks."""
_NEEDLESSLY_COVERED = 0.2
"""The share of a damaged record that may be right and yet be warned of."""


@dataclass(frozen=True)
class Verdict:
    flaws: frozenset
    error: float | None = None
    """Radians RMS, from the true phase or, in a measured recording, from a pure tone."""
    phases: int = 0


def _rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _against_phase(record, answer):
    """The RMS error; and for each value, whether it is wrong beyond its error bar."""
    known = np.isfinite(answer.phase)
    index, silent = answer.index[known], ~covered(answer, COVERING_CODES)[known]
    sound = index < (_BEFORE_DAMAGE * record.damaged_at if record.damaged_at else np.inf)
    sound |= sound.sum() < _FEWEST_VALUES
    error = phase_error(index, answer.phase[known], record.phase, sound)
    # A slip that is warned of must not shift the constant of the values that are vouched for.
    if (sound & silent).sum() >= _FEWEST_VALUES:
        vouched = phase_error(index, answer.phase[known], record.phase, sound & silent)
    else:
        vouched = error
    wrong = np.zeros(len(known), dtype=bool)
    wrong[known] = np.abs(vouched) > np.fmax(WRONG, UNCERTAINTIES * answer.uncertainty[known])
    return _rms(error[sound]), wrong


def _against_recording(record, answer):
    """The RMS distance from a pure tone, if it holds one; and whether the answer contradicts other fits."""
    known, error = record.recording, None
    wrong = not known.psi_m[0] <= answer.psi_m <= known.psi_m[1]
    if known.tone:
        try:
            tone = spectrum(answer.phase, record.options["sample_rate"] / np.diff(answer.index)[0]).tone
        except HarmophaseError:
            tone = None
        wrong |= not known.is_its_tone(tone)
        error = tone and tone.amplitude / np.sqrt(2) * 10 ** (-tone.sinad_db / 20)
    return error, np.full(len(answer.phase), wrong)


def _misses_psi_m(record, answer):
    """With a constant left free, a still phase has no error however wrong its calibration is."""
    if answer.psi_m is None or record.hardware is None or not record.steady:
        return False
    limit = max(WRONG * record.hardware.psi_m, UNCERTAINTIES * answer.psi_m_uncertainty)
    return abs(answer.psi_m - record.hardware.psi_m) > limit


def judge(record, answer):
    phases = int(np.isfinite(answer.phase).sum())
    if answer.crash:
        return Verdict(frozenset({"crashed"}))
    if not record.has_carrier:
        return Verdict(frozenset(() if answer.refusal else {"silently wrong"}), phases=phases)
    if phases < _FEWEST_VALUES:
        return Verdict(frozenset({"refused"}), phases=phases)
    error, wrong = (_against_recording if record.recording else _against_phase)(record, answer)
    wrong |= _misses_psi_m(record, answer)
    needless = covered(answer, DOUBT_CODES - record.fair) & ~wrong
    holds = {
        "silently wrong": (wrong & ~covered(answer, COVERING_CODES)).any(),
        "wrong": wrong.all() or (not record.recording and error > USELESS),
        "false warning": (
            needless.mean() > _NEEDLESSLY_COVERED if record.damaged_at else needless.any() and not wrong.any()
        ),
        "invented fault": record.hardware and set(answer.effects) - record.hardware.faults - record.sources,
    }
    return Verdict(frozenset(flaw for flaw, found in holds.items() if found), error, phases)


def _gravest(verdict):
    return max((SEVERITY[flaw] for flaw in verdict.flaws), default=0)


def is_usable(verdict):
    return _gravest(verdict) < SEVERITY["refused"]


def setbacks(new, old):
    """The ways in which the verdict `new` is worse than `old`. A refusal and a `wrong` answer are as bad."""
    if not is_usable(old):
        found = {flaw for flaw in new.flaws if SEVERITY[flaw] > _gravest(old)}
    else:
        found = set(new.flaws - old.flaws)
    if new.error and old.error and min(new.error, old.error) < USELESS:
        found |= {"error"} if new.error > max(MOST_RATIO * old.error, LEAST_ERROR) else set()
    if is_usable(old) and 0 < new.phases < FEWEST_PHASES * old.phases:
        found.add("fewer phases")
    return sorted(found)


def is_slower(seconds, baseline):
    return seconds > MOST_RATIO * baseline + LEAST_DELAY
