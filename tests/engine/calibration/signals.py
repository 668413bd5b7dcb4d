"""Signals written out from the model's formula, with known parameters."""

import numpy as np

TURN = 2 * np.pi
FOUR = {"psi_m": 2.0, "theta": 0.0, "samples_per_period": 4}


def tone(period, amplitude=3.0, periods=200.0, bias=0.4):
    """The phase as a function of the sample index."""
    return lambda index: bias + amplitude * np.sin(TURN * index / (period * periods))


def still(bias=0.4):
    return lambda index: bias + 0 * index


def signal(
    period,
    psi_m=2.1,
    theta=0.3,
    *,
    periods=500,
    phase=None,
    depth=0.0,
    lag=1.0,
    offset=1.5,
    noise=1e-3,
    seed=0,
):
    """Um is 1. `psi_m` and `theta` may be functions of the share of the record that has passed."""
    index = np.arange(round(periods * period))
    psi_m, theta = (each(index / len(index)) if callable(each) else each for each in (psi_m, theta))
    carrier = TURN * index / period + theta
    fringes = offset + np.cos((phase or tone(period))(index) + psi_m * np.sin(carrier))
    scatter = noise * np.random.default_rng(seed).standard_normal(len(index))
    return (1 + depth * np.sin(carrier + lag)) * fringes + scatter


def nominal(period, psi_m=2.0):
    return {"psi_m": psi_m, "theta": 0.0, "samples_per_period": period}


def phase_error(result, phase):
    return np.angle(np.exp(1j * (result.phase - phase(result.index))))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def fast_tone(hardware, peak, periods):
    """A tone that peaks at `peak` radians a period, and takes `periods` of the carrier."""
    return hardware.tone(peak * periods / TURN, periods)


def self_mixing(angle, feedback):
    """The sawtooth fringe of a laser with optical feedback: cos a, where a + C sin(a + arctan 4) = angle."""
    inner = np.linspace(-TURN, 2 * TURN, 6001)
    # Above C = 1 the laser jumps between modes, here always at the same phase.
    outer = np.maximum.accumulate(inner + feedback * np.sin(inner + np.arctan(4)))
    return np.cos(np.interp(angle % TURN, outer, inner))


def rough_signal(
    period, psi_m, phase, *, periods=1500, feedback=0.0, mirror=0.0, crosstalk=0.0, depth=0.0, hum=0.0, seed=0
):
    """As an 8-bit oscilloscope shows it: noisy, without its mean, and with a contrast that changes."""
    random, index = np.random.default_rng(seed), np.arange(round(periods * period))
    carrier = TURN * index / period + random.uniform(0, TURN)
    angle = phase(index) + psi_m * np.sin(carrier)
    fringe = self_mixing(angle, feedback)
    if mirror:
        fringe = (fringe - mirror) / (1 + mirror**2 - 2 * mirror * fringe)
    contrast = 1 + 0.1 * np.sin(TURN * index / len(index) * 2.3)
    light = (1 + depth * np.sin(carrier + 1)) * (2 + contrast * fringe)
    samples = light + crosstalk * np.sin(carrier + 2.5) + hum * np.sin(TURN * index / (period * 170))
    samples += 0.08 * random.standard_normal(len(index)) - samples.mean()
    return np.round(samples * 50 / np.abs(samples).max()).astype(np.int8)


def random_rough(random, periods=1500, longest=150):
    """Samples with a distorted fringe, a shallow modulation and one more large fault; and their phase."""
    period, cycle = np.exp(random.uniform(np.log(16), np.log(longest))), random.uniform(150, 600)
    phase = tone(period, random.uniform(0.1, 0.5) * cycle / TURN, cycle, random.uniform(0, TURN))
    fringe, (low, high) = [("feedback", (0.5, 2)), ("mirror", (0.2, 0.5))][random.integers(2)]
    fault, largest = [("crosstalk", 1.5), ("depth", 0.4), ("hum", 0.3)][random.integers(3)]
    faults = {fringe: random.uniform(low, high), fault: random.uniform(0, largest)}
    psi_m, seed = random.uniform(0.5, 2), random.integers(2**32)
    return rough_signal(period, psi_m, phase, periods=periods, seed=seed, **faults), phase


def carrierless(random, count):
    """Records that hold no phase-modulated carrier, by name, each with the keywords to try it with."""
    index, noise = np.arange(count), random.standard_normal(count)
    drive, stated = np.sin(TURN * index / 32.37), {"samples_per_period": 32.37}
    vibration = 9 * np.sin(TURN * index / 3100.7) + 2 * np.sin(TURN * index / 7919.1)
    fringes = 1.5 + np.cos(vibration) + 0.01 * noise
    band = np.exp(-np.square((np.fft.rfftfreq(count) * 32.37 - 1) / 0.02))
    return {
        "white noise": (noise, {}),
        "white noise, N stated": (noise, stated),
        "random walk": (noise.cumsum(), {}),
        "a resonance": (np.fft.irfft(np.fft.rfft(noise) * band, count), {}),
        "a dead channel": (np.round(0.4 * noise), {}),
        "hum in noise": (np.sin(TURN * index / 4000) + 0.5 * noise, {}),
        "modulator off": (fringes, stated),
        "modulator off, with crosstalk": (fringes + 0.2 * drive, stated),
        "modulator off, with intensity modulation": (fringes * (1 + 0.15 * drive), stated),
        "modulator off, one tone": (1.5 + np.cos(40 * np.sin(TURN * index / 3100.7)) + 0.01 * noise, {}),
        "the drive": (drive + 0.01 * noise, stated),
        "a square wave": (np.sign(np.sin(TURN * index / 74.84)) + 0.02 * noise, {}),
        "a sync pulse": ((drive > 0.9) + 0.01 * noise, {}),
    }
