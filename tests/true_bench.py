"""The product's description of a simulated bench, through the public interface alone."""

from dataclasses import replace

import numpy as np

from tests.benches import described
from tests.simulator import TURN, Hardware


def delay(hardware):
    """Of the low-pass at low frequencies, in samples. The model leaves it to θ and the time axis."""
    return described(hardware)[2]


def true_values(hardware):
    """As keywords of `demodulate`."""
    assert not hardware.square_law, "The square law is not a term of the model."
    if hardware.mirror:
        hardware = replace(hardware, fringe={k: (hardware.mirror ** (k - 1), 0) for k in range(2, 12)})
    bench, theta, _ = described(hardware)
    modulation = {"psi_m": hardware.psi_m, "theta": theta, "samples_per_period": hardware.period}
    return modulation | {"bench": bench, "dark_offset": hardware.dark}


def stated(hardware):
    """The keywords that make `demodulate` run `ml` with the bench's true values."""
    return {"algorithm": "ml"} | true_values(hardware)


def error(index, found, phase):
    """Against the true phase, with nothing left free but whole turns."""
    difference = found - phase(index)
    return difference - TURN * np.rint(np.nanmedian(difference) / TURN)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def fast_tone(hardware, peak_rate, periods):
    """A tone whose steepest slope is `peak_rate` radians a period."""
    return hardware.tone(peak_rate * periods / TURN, periods)


def edges(hardware, rate=6.0, length=3.0, every=50.0):
    """A staircase: every so many periods the phase runs at `rate` for `length` periods."""

    def phase(index):
        steps, within = np.divmod(index / hardware.period, every)
        return rate * (steps * length + np.clip(within - every / 2, 0, length))

    return phase


ALL_FAULTS = Hardware(
    drive={2: (0.03, 1.0), 3: (0.02, 2.0)},
    light={1: (0.15, 1.0), 2: (0.02, 2.0)},
    fringe={2: (0.08, 1.0)},
    crosstalk={1: (0.05, 1.0)},
    poles=(-10.0,),
    ac_coupling=0.02,
)
