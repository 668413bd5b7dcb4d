"""Seeded random records with a known true phase, and how honestly their demodulation reports on itself.

`benchmarks.campaign` runs many of them, and the tests a few.
"""

from dataclasses import dataclass, replace

import numpy as np

from harmophase import HarmophaseError, StreamDemodulator, demodulate, join
from tests.living import living_hardware, living_light, living_phase
from tests.simulator import TURN, Hardware, random_hardware
from tests.true_bench import delay, true_values

ALGORITHMS = ("ols", "compensated", "pgc", "robust", "ml")
FOREIGN = ("ghost beam", "hum", "second carrier")
DAMAGE = (
    "spike",
    "hold",
    "burst",
    "half a period lost",
    "samples lost",
    "samples repeated",
    "clipping",
    "fade",
    "step of psi_m",
    "fast edge",
    "gap",
)
DAMAGE_CODES = {
    "clipping",
    "fast_phase",
    "gaps",
    "glitch",
    "lost_samples",
    "low_contrast",
    "model_misfit",
    "modulation_step",
    "phase_jump",
}
DOUBT_CODES = DAMAGE_CODES | {"motion_error", "calibration_misfit", "calibration_drift", "calibration_alias"}
"""The warnings that count as covering a wrong value."""
WRONG, UNCERTAINTIES = 0.05, 10
LIVING_SHARE, CALIBRATING_SHARE = 1 / 2, 1 / 3
LIVING = ("living, plain", "living, known")


@dataclass(frozen=True)
class Trial:
    seed: int
    samples: np.ndarray
    truth: np.ndarray
    """The phase at each sample as it is delivered."""
    options: dict
    bench: str
    damage: str | None
    place: int
    delivery: str
    noise: float


@dataclass(frozen=True)
class Score:
    trial: Trial
    codes: frozenset
    silently_wrong: int
    """The values that are wrong beyond their uncertainty, and that no warning covers."""
    silently_offset: int
    """The same if a constant counts as an error too. No check can see some constants."""
    located: bool
    ratio: float
    """RMS error ÷ `phase_uncertainty`."""
    ratio_without_constant: float


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _setting(rng):
    """The kind of bench, the hardware and the algorithm."""
    kind = rng.choice(
        ["plain", "faulty, known", "faulty, ignored", "miscalibrated", *FOREIGN], p=_BENCH_SHARES
    )
    algorithm = rng.choice(ALGORITHMS)
    if kind.startswith("faulty"):
        return kind, replace(random_hardware(rng), noise=0), algorithm
    if rng.random() < 0.25:
        four_point = Hardware(4, rng.uniform(1, 2.7), 0, rng.uniform(1.1, 3), noise=0)
        return kind, four_point, rng.choice(["4+1", "ols4", "compensated", "ml"], p=[0.5, 0.2, 0.2, 0.1])
    period = _log_uniform(rng, 5, 100)
    period = round(period) if rng.random() < 0.5 else period
    psi_m = rng.uniform(1.2, min(3.3 if algorithm == "pgc" else 5, 1 + period / 4))
    return kind, Hardware(period, psi_m, rng.uniform(-np.pi, np.pi), rng.uniform(1.1, 3), noise=0), algorithm


_BENCH_SHARES = (0.5, 0.12, 0.08, 0.06, 0.08, 0.08, 0.08)


def _living_setting(rng):
    """As `_setting`. A quarter of these benches are faultless, and the others' faults are known."""
    kind, hardware = rng.choice(LIVING, p=[0.25, 0.75]), living_hardware(rng)
    return kind, hardware.without_faults() if kind == LIVING[0] else hardware, rng.choice(ALGORITHMS)


def _motion(rng, period, decimate):
    """A still phase, a ramp or two tones, at up to 2 rad a period, within the decimated band."""
    start, speed = rng.uniform(-3, 3), _log_uniform(rng, 2e-3, 2 if rng.random() < 0.2 else 0.4)
    form = rng.random()
    if form < 0.2:
        rate = speed * rng.choice([-1, 0, 1])
        return lambda index: start + rate * index / period
    frequencies = np.minimum(
        [speed / _log_uniform(rng, 0.3, 20), _log_uniform(rng, 0.01, 0.5)], 0.6 / decimate
    )
    sizes = np.array([min(speed / frequencies[0], 50), 0.02 * rng.random() * (form > 0.7)])
    lags = rng.uniform(0, TURN, 2)
    return lambda index: (
        start
        + sum(
            size * np.sin(frequency * index / period + lag)
            for size, frequency, lag in zip(sizes, frequencies, lags, strict=True)
        )
    )


def _foreign(rng, kind, hardware, phase, index):
    """What the model has no term for."""
    size, lag, cycles = _log_uniform(rng, 3e-3, 0.1), rng.uniform(0, TURN), TURN * index / hardware.period
    shift = hardware.psi_m * np.sin(cycles + hardware.theta)
    if kind == "hum":
        return 3 * size * np.sin(cycles * _log_uniform(rng, 2e-3, 0.1) + lag)
    if kind == "second carrier":
        return size * np.cos(lag + rng.uniform(1, 3) * np.sin(cycles * rng.uniform(0.3, 2.7)))
    # A stray reflection from a fixed surface, or the beam's second pass.
    return size * np.cos(
        lag + (rng.uniform(0.2, 2) * shift if rng.random() < 0.6 else 2 * (phase(index) + shift))
    )


def _with_edge(rng, phase, place, period):
    speed, periods = rng.uniform(3, 8) * rng.choice([-1, 1]), rng.uniform(0.5, 4)
    return lambda index: phase(index) + speed * np.clip((index - place) / period, 0, periods)


def _damaged(rng, damage, samples, truth, place, period):
    """Damage that the digitiser does, after the noise."""
    length = max(1, round(period * _log_uniform(rng, 0.05, 5)))
    part, kept = slice(place, place + length), np.arange(len(samples))
    if damage == "spike":
        samples[place : place + rng.integers(1, 5)] += _log_uniform(rng, 0.1, 10) * rng.choice([-1, 1])
    elif damage == "hold":
        samples[place : place + length + 1] = samples[place]
    elif damage == "burst":
        samples[part] += _log_uniform(rng, 0.05, 3) * rng.standard_normal(len(samples[part]))
    elif damage == "gap":
        samples[part] = np.nan
    elif damage == "clipping":
        # A brief surge of the light overloads the converter.
        limit = samples.max()
        surge = slice(place, place + 10 * length)
        samples[surge] *= 1 + rng.uniform(0.1, 1) * np.hanning(len(samples[surge]))
        samples = np.minimum(samples, limit)
    elif damage in ("half a period lost", "samples lost"):
        kept = np.delete(
            kept, slice(place, place + (round(period / 2) if damage.startswith("half") else length))
        )
    elif damage == "samples repeated":
        kept = np.concatenate([kept[:place], kept[max(place - length, 0) :]])
    return samples[kept], truth[kept]


def draw(seed, damage="random", *, lives=False, calibrates=None):
    """With `calibrates` left open, about one trial in twelve calibrates."""
    rng = np.random.default_rng(seed)
    kind, hardware, algorithm = (_living_setting if lives else _setting)(rng)
    living_noise, hardware = hardware.noise, replace(hardware, noise=0)
    chosen = rng.choice(DAMAGE) if rng.random() < 0.55 else None
    damage = chosen if damage == "random" else damage
    period, decimate = hardware.period, int(rng.choice([1, 4, 10], p=[0.88, 0.06, 0.06]))
    # Decimation would take out a living phase's sound, and that is no error.
    decimate = 1 if lives else decimate
    periods = round(_log_uniform(rng, 250, 1200)) + 80 * (decimate - 1)
    index = np.arange(round(periods * period))
    place = int(rng.uniform(0.2, 0.8) * len(index))
    phase = living_phase(rng, period, periods) if lives else _motion(rng, period, decimate)
    light = living_light(rng, period, periods) if lives else {}
    if damage == "fast edge":
        phase = _with_edge(rng, phase, place, period)
    samples = hardware.record(phase, periods, **light)
    if damage == "step of psi_m":
        changed = replace(
            hardware, psi_m=hardware.psi_m * (1 + _log_uniform(rng, 0.01, 0.3) * rng.choice([-1, 1]))
        )
        samples[place:] = changed.record(phase, periods, **light)[place:]
    elif damage == "fade":
        dip = np.exp(-(((index - place) / (period * _log_uniform(rng, 0.5, 20))) ** 2))
        level = 0 if hardware.ac_coupling else hardware.offset * rng.integers(2)
        samples = level + (samples - level) * (1 - (1 - _log_uniform(rng, 1e-3, 0.5)) * dip)
    if kind in FOREIGN:
        samples += _foreign(rng, kind, hardware, phase, index)
    noise = living_noise if lives else _log_uniform(rng, 1e-4, 2e-2)
    samples += noise * rng.standard_normal(len(index))
    samples, truth = _damaged(rng, damage, samples, phase(index - delay(hardware)), place, period)

    true = true_values(hardware)
    options = {name: true[name] for name in ("psi_m", "theta", "samples_per_period")}
    if kind.endswith("known"):
        options["bench"] = true["bench"]
    elif kind == "miscalibrated":
        options["psi_m"] *= 1 + _log_uniform(rng, 1e-3, 0.05) * rng.choice([-1, 1])
    delivery = rng.choice(["call", "blocks", "stream"], p=[0.7, 0.15, 0.15])
    if calibrates is None:
        calibrates = delivery == "call" and rng.random() < 0.12
    if calibrates:
        # Stateless blocks would each calibrate on their own.
        delivery = "call" if delivery == "blocks" else delivery
        options.pop("bench", None)
        options["calibrate"] = "once" if rng.random() < 0.85 else "track"
    options |= {"algorithm": str(algorithm), "decimate": decimate, "include": ["uncertainty"], "threads": 1}
    return Trial(
        seed, samples, truth, options, str(kind), damage and str(damage), place, str(delivery), noise
    )


def draw_for_campaign(seed):
    lives, calibrates = np.random.default_rng([seed, 2]).random(2) < (LIVING_SHARE, CALIBRATING_SHARE)
    return draw(seed, lives=lives, calibrates=calibrates)


def deliver(samples, options, delivery, cuts):
    """The joined result of one call, of stateless blocks or of a stream."""
    if delivery == "call":
        return demodulate(samples, **options)
    if delivery == "stream":
        stream = StreamDemodulator(**options)
        return join([*map(stream.push, np.split(samples, cuts)), stream.finish()])
    parts, state = [], {"start_index": 0}
    for cut in [*cuts, len(samples)]:
        try:
            parts.append(demodulate(samples[state["start_index"] : cut], **options, **state))
        except HarmophaseError as refusal:
            if refusal.code != "too_few_samples":
                raise
        else:
            state = {"start_index": parts[-1].next_index, "previous_phase": parts[-1].last_phase}
    return join(parts)


def covered(result, codes=DOUBT_CODES):
    """For each value, whether a warning with one of these codes holds for it."""
    mask = np.zeros(len(result.phase), dtype=bool)
    for warning in result.warnings:
        for first, last in (warning.ranges or [(-np.inf, np.inf)]) if warning.code in codes else ():
            mask |= (result.index >= first) & (result.index <= last)
    return mask


def outcome(trial):
    """The result and its error, with nothing left free but the first value's whole turns."""
    rng = np.random.default_rng([trial.seed, 1])
    cuts = np.sort(
        rng.integers(0, len(trial.samples), rng.integers(1, 4 if trial.delivery == "blocks" else 12))
    )
    result = deliver(trial.samples, trial.options, trial.delivery, cuts)
    error = result.phase - _interpolated(trial.truth, result.index)
    return result, error - TURN * np.rint(error[np.isfinite(error)][:1].sum() / TURN)


def _interpolated(values, index):
    """By a parabola, since a straight line would add an error of its own."""
    nearest = np.rint(index).astype(int).clip(1, len(values) - 2)
    before, at, after, time = values[nearest - 1], values[nearest], values[nearest + 1], index - nearest
    return at + time * (after - before) / 2 + time**2 * (after + before - 2 * at) / 2


def score(trial):
    """`None` if the record is refused."""
    try:
        result, error = outcome(trial)
    except HarmophaseError:
        return None
    silent = ~covered(result) & np.isfinite(error)
    limit = np.fmax(WRONG, UNCERTAINTIES * result.uncertainty[silent])
    # The constant is that of the values before any damage, so that a later slip cannot hide in it.
    constant = np.median(error[np.isfinite(error)][: max(1, len(error) // 6)])
    wrong, offset = (int((np.abs(error[silent] - each) > limit).sum()) for each in (constant, 0))
    # A warning locates the damage if one of its ranges begins there, as far as the filters smear it.
    reach = trial.options["samples_per_period"] * 12 + 17 * result.step * (trial.options["decimate"] > 1)
    starts = [
        first for each in result.warnings if each.code in DAMAGE_CODES for first, _ in each.ranges or ()
    ]
    return Score(
        trial=trial,
        codes=frozenset(each.code for each in result.warnings),
        silently_wrong=min(wrong, offset),
        silently_offset=offset,
        located=any(abs(first - trial.place) <= reach for first in starts),
        ratio=float(np.sqrt(np.nanmean(error**2)) / result.phase_uncertainty),
        ratio_without_constant=float(np.nanstd(error) / result.phase_uncertainty),
    )
