"""The corpus: seeded records of every kind, each with the call to make and the truth to hold it to.

    found = record("faulty-3")
    rms_error(demodulate(found.samples, **found.options), found.phase)

A name is a kind and a number, which is its seed. The held-out numbers start at `HELD_OUT`.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks import measured
from tests.engine.calibration.signals import carrierless, random_rough
from tests.living import living
from tests.simulator import PLAIN, SINGLE_FAULTS, TURN, Hardware, random_hardware, wandering, warming
from tests.trials import DAMAGE, DOUBT_CODES, draw
from tests.true_bench import edges, fast_tone, stated

HELD_OUT = 1000
BLIND = {"calibrate": "once"}
MISFIT = frozenset({"calibration_misfit", "model_misfit"})
LASTING_DAMAGE = ("half a period lost", "samples lost", "samples repeated", "step of psi_m", "fast edge")
"""To doubt all that follows these is fair, even where the phase happens to stay right."""


@dataclass(frozen=True, eq=False)
class Record:
    samples: np.ndarray
    options: dict
    """The keywords of `demodulate`."""
    phase: Callable | None = None
    """The true phase, as a function of the sample index."""
    hardware: Hardware | None = None
    """The true bench, where the model can describe it."""
    steady: bool = True
    """Whether ψm is that of `hardware` throughout."""
    fair: frozenset = frozenset()
    """The doubts that may be raised even though the phase is right."""
    damaged_at: int | None = None
    recording: measured.Measured | None = None
    sources: frozenset = frozenset()
    """The effects that it has besides the faults of `hardware`."""

    @property
    def has_carrier(self):
        return self.phase is not None or self.recording is not None


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _bench(rng, **changes):
    """A plain bench with enough samples a period."""
    psi_m = rng.uniform(1.2, 6)
    plain = Hardware(rng.uniform(2 * psi_m + 8, 50), psi_m, rng.uniform(-np.pi, np.pi), rng.uniform(1.1, 3))
    return replace(plain, **changes)


def _faulty_bench(rng):
    """Every fault but the detector's response."""
    return replace(random_hardware(rng), poles=(), ac_coupling=0.0)


def _tone(rng, hardware, periods=(60, 300)):
    return hardware.tone(rng.uniform(2, 4), _log_uniform(rng, *periods), rng.uniform(-np.pi, np.pi))


def _nominal(rng, hardware):
    return BLIND | {
        "psi_m": hardware.psi_m * rng.uniform(0.96, 1.04),
        "theta": hardware.theta + rng.uniform(-0.05, 0.05),
        "samples_per_period": hardware.period,
    }


def _made(rng, hardware, options=BLIND, phase=None, periods=400, courses=None, **truth):
    phase = phase or _tone(rng, hardware)
    samples = hardware.record(phase, periods, rng.integers(2**32), **courses or {})
    return Record(samples, options, phase, hardware, **truth)


def plain(rng, number):
    hardware = _bench(rng, period=_log_uniform(rng, 8, 100), psi_m=rng.uniform(0.6, 12))
    hardware = replace(hardware, noise=_log_uniform(rng, 1e-4, 3e-2) * (number % 10 > 0))
    found = _made(rng, hardware, _nominal(rng, hardware) if number % 4 == 3 else BLIND, periods=600)
    if number % 5 == 4:
        return replace(found, samples=np.rint(30 * (found.samples - hardware.offset)).astype(np.int8))
    return found


def single_fault(rng, number):
    _, hardware = list(SINGLE_FAULTS.values())[number % HELD_OUT]
    return _made(rng, replace(hardware, theta=rng.uniform(-np.pi, np.pi)))


def faulty(rng, number):
    hardware = replace(random_hardware(rng), noise=1e-2 if number % 4 == 3 else 1e-3)
    return _made(rng, hardware, _nominal(rng, hardware) if number % 3 == 2 else BLIND)


def stated_ml(rng, number):
    hardware = random_hardware(rng) if number % 2 else _bench(rng)
    phase = [None, fast_tone(hardware, rng.uniform(2, 20), 100), edges(hardware, every=40.37)][number % 3]
    # No band holds an edge's corners, so the phase is wrong there and may be doubted.
    fair = DOUBT_CODES if number % 3 == 2 else frozenset()
    return _made(rng, hardware, stated(hardware), phase, fair=fair)


def still(rng, number):
    hardware = _bench(rng, drive={2: (0.03, rng.uniform(0, TURN))} if number % 4 == 3 else {})
    mean = rng.choice([0, np.pi / 2, *rng.uniform(-np.pi, np.pi, 4)])
    phase = hardware.tone([0, 0.02, 0.3][number % 3], rng.uniform(20, 200), mean)
    return _made(rng, hardware, _nominal(rng, hardware) if number % 5 < 2 else BLIND, phase, 300)


def fast(rng, number):
    hardware, peak = replace(PLAIN, theta=rng.uniform(-np.pi, np.pi)), [1.2, 2.5, 5, 10, 20, 50][number % 6]
    phase = fast_tone(hardware, peak, _log_uniform(rng, max(8, peak), 300))
    return _made(rng, hardware, _nominal(rng, hardware) if peak > 10 else BLIND, phase)


def faint(rng, number):
    noise = [0.1, 0.3, 0.6, 1.0, 2.0, 4.0][number % 6]
    hardware = replace(PLAIN, noise=noise, theta=rng.uniform(-np.pi, np.pi))
    if noise > 1:
        return _made(rng, hardware, stated(hardware) | {"decimate": 50}, hardware.tone(3, 600), 4000)
    return _made(rng, hardware, periods=500 + 1500 * noise)


def deep(rng, number):
    psi_m = _log_uniform(rng, 13, 100)
    hardware = _bench(rng, psi_m=psi_m, period=psi_m * rng.uniform(4, 8))
    if number % 4 == 3:
        hardware = _bench(
            rng, psi_m=12, period=500, drive={2: (rng.uniform(0.02, 0.15), rng.uniform(0, TURN))}
        )
    return _made(rng, hardware, periods=100)


def small_n(rng, number):
    period = [3, 5, 6, 7, 4.001, rng.uniform(4.2, 8), rng.uniform(4.2, 8)][number % 7]
    hardware = _bench(rng, period=period, psi_m=rng.uniform(1.4, 2.6), theta=rng.uniform(-0.4, 0.4))
    return _made(rng, hardware, BLIND if number % 7 == 6 else _nominal(rng, hardware), periods=1000)


def whole_n(rng, number):
    hardware = _faulty_bench(rng) if number % 4 == 3 else _bench(rng, psi_m=rng.uniform(1.2, 3.5))
    period = np.ceil(hardware.period).item() if number % 4 == 3 else [8, 10, 12, 16, 20, 32, 50][number % 7]
    # A free clock is nearly, and not quite, a whole multiple of the carrier.
    hardware = replace(hardware, period=period * (1 + 1e-4 * (number % 3 == 2)))
    return _made(rng, hardware, BLIND | ({"samples_per_period": period} if number % 2 else {}))


def four(rng, number):
    hardware = _bench(rng, period=4, psi_m=rng.uniform(1.3, 2.6), theta=rng.uniform(-0.1, 0.1))
    hardware = replace(hardware, noise=_log_uniform(rng, 1e-4, 1e-2))
    if number % 4 == 3:
        hardware = replace(hardware, theta=0.0)
        return _made(rng, hardware, {"psi_m": hardware.psi_m}, periods=2000)
    return _made(rng, hardware, _nominal(rng, hardware) | {"theta": 0.0}, periods=2000)


def ambiguous(rng, number):
    """Records that may not decide the calibration. A refusal or a warning is then the right answer."""
    period, motion = [(4, 0), (4, 3), (6, 3), (3.5, 0), (5, 0.1), (5, 0), (8, 0), (6, 0)][number % 8]
    hardware = _bench(rng, period=period, psi_m=rng.uniform(0.6, 3))
    options = BLIND | {"samples_per_period": period} if motion else _nominal(rng, hardware)
    phase = hardware.tone(motion, 150, rng.uniform(-np.pi, np.pi))
    return _made(rng, hardware, BLIND if number % 8 in (5, 6) else options, phase, 600, fair=DOUBT_CODES)


def short(rng, number):
    hardware = _faulty_bench(rng) if number % 4 == 3 else _bench(rng)
    periods = round(_log_uniform(rng, 10, 100))
    phase = hardware.tone(2, periods * rng.uniform(1, 2), rng.uniform(-np.pi, np.pi))
    return _made(rng, hardware, _nominal(rng, hardware) if number % 3 == 2 else BLIND, phase, periods)


def damaged(rng, number):
    trial = draw(rng.integers(2**32), DAMAGE[number % len(DAMAGE)], calibrates=number % 3 == 0)
    phase = CubicSpline(np.arange(len(trial.truth)), trial.truth)
    fair = (
        DOUBT_CODES if trial.damage in LASTING_DAMAGE else frozenset() if trial.bench == "plain" else MISFIT
    )
    return Record(trial.samples, trial.options, phase, fair=fair, damaged_at=trial.place)


def foreign(rng, number):
    """A ghost beam, a second carrier or a spur."""
    hardware, size, lag = _bench(rng), _log_uniform(rng, 3e-3, 0.05), rng.uniform(0, TURN)
    found = _made(rng, hardware, fair=MISFIT)
    carrier = TURN * np.arange(len(found.samples)) / hardware.period + hardware.theta
    angles = [
        1.8 * hardware.psi_m * np.sin(carrier),
        2 * np.sin(1.37 * carrier),
        rng.uniform(0.3, 3) * carrier,
    ]
    samples = found.samples + size * np.cos(lag + angles[number % 3])
    return replace(
        found, samples=samples, sources=frozenset({"other_beam" if number % 3 < 2 else "interference"})
    )


def rough(rng, number):
    samples, phase = random_rough(rng, periods=600, longest=80)
    return Record(samples, BLIND, phase, fair=MISFIT)


def drifting(rng, number):
    hardware = _faulty_bench(rng) if number % 4 == 3 else _bench(rng, period=rng.uniform(16, 30))
    if number % 8 == 4:
        hardware = replace(hardware, period=4, psi_m=2.0, theta=0.05)
    periods, tracked = 3000 if hardware.period == 4 else 1500, number % 5 < 3
    count, size = periods * hardware.period, _log_uniform(rng, 0.003, 0.05)
    both = {"depth": warming(size, count), "slip": wandering(4 * size, count * rng.uniform(0.7, 2))}
    courses = {name: both[name] for name in [["depth"], ["slip"], both][number % 3]}
    options = (_nominal(rng, hardware) if number % 2 == 0 else {}) | {
        "calibrate": "track" if tracked else "once"
    }
    fair = frozenset() if tracked else MISFIT | {"calibration_drift"}
    return _made(rng, hardware, options, None, periods, courses, steady=False, fair=fair)


def reference(rng, number):
    hardware = _faulty_bench(rng) if number % 5 == 4 else _bench(rng)
    index, slip = np.arange(round(600 * hardware.period)), wandering(1.5, 1500 * hardware.period)
    drive = TURN * index / hardware.period + slip(index)
    wave = [np.sin(drive), drive % TURN < np.pi, drive % TURN < 0.8][number % 3]
    options = {"reference": wave + rng.normal(0, 0.03, len(index))}
    if number % 4 == 3:
        options |= {name: stated(hardware)[name] for name in ("psi_m", "theta", "bench")}
    else:
        options["calibrate"] = "track" if number % 4 == 2 else "once"
    return _made(rng, hardware, options, None, 600, {"slip": slip})


def no_carrier(rng, number):
    samples, nominal = list(carrierless(rng, int(rng.integers(5000, 12_000))).values())[number % HELD_OUT]
    return Record(samples, BLIND | nominal)


def living_light(rng, number):
    found = living(rng.integers(2**32), faultless=number % 4 == 0, periods=800)
    options = [BLIND, {"calibrate": "track"}, stated(found.hardware)][max(number % 9 - 6, 0)]
    return Record(found.samples, options, found.phase, found.hardware, fair=frozenset({"calibration_misfit"}))


KINDS = {
    "plain": (plain, 40),
    "single_fault": (single_fault, len(SINGLE_FAULTS)),
    "faulty": (faulty, 20),
    "stated_ml": (stated_ml, 18),
    "still": (still, 20),
    "fast": (fast, 12),
    "faint": (faint, 12),
    "deep": (deep, 8),
    "small_n": (small_n, 21),
    "whole_n": (whole_n, 16),
    "four": (four, 20),
    "ambiguous": (ambiguous, 16),
    "short": (short, 24),
    "damaged": (damaged, 55),
    "foreign": (foreign, 9),
    "rough": (rough, 8),
    "drifting": (drifting, 15),
    "reference": (reference, 12),
    "no_carrier": (no_carrier, 13),
    "living": (living_light, 28),
}
"""By name: what makes a record from its random numbers and its number, and how many there are."""
CUTS = dict.fromkeys(measured.RECORDINGS, 3) | {"deep_fork": 2, "etalon_scan": 1}
"""Number 0 is the whole recording. Any other starts at a random sample in its first third."""


def names(kinds, *, held_out=False):
    counts = {kind: count for kind, (_, count) in KINDS.items()} | CUTS
    return [f"{kind}-{HELD_OUT * held_out + number}" for kind in kinds for number in range(counts[kind])]


def available_kinds(folder=measured.FOLDER):
    return [*KINDS, *(name for name, each in measured.RECORDINGS.items() if Path(folder, each.file).exists())]


def kind_of(name):
    return name.rpartition("-")[0]


def record(name, folder=measured.FOLDER):
    """The record of this name. `folder` holds the measured recordings."""
    kind, number = kind_of(name), int(name.rpartition("-")[2])
    rng = np.random.default_rng([zlib.crc32(kind.encode()), number])
    if kind in KINDS:
        return KINDS[kind][0](rng, number)
    recording = measured.RECORDINGS[kind]
    samples, rate = recording.read(folder)
    first = rng.integers(len(samples) // 3) if number else 0
    options = BLIND | {"sample_rate": rate} | recording.options
    return Record(samples[first:], options, fair=MISFIT | {"calibration_drift"}, recording=recording)
