"""The targets for robust weights and for true amplitudes, and each algorithm's bandwidth.

python -m benchmarks.algorithms

The errors come from demodulating samples of the tests' simulator, which shares no code with the product.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.harness import Row, conclude
from harmophase import demodulate, spectrum, weights
from tests.benches import ALL_LINEAR, described
from tests.simulator import TURN, Hardware

GENERAL = Hardware(32.29, noise=0.0)
IN_STEP = Hardware(32.37, noise=0.0)
"""Its windows differ in a pattern that repeats at 0.37 of the carrier, in step with a tone there."""
FOUR_POINT = Hardware(4, 1.9, 0.0, noise=0.0)
ALGORITHMS = {
    "ols4": (FOUR_POINT, {"algorithm": "ols4"}),
    "4+1": (FOUR_POINT, {"algorithm": "4+1"}),
    "ols": (GENERAL, {"algorithm": "ols"}),
    "compensated": (GENERAL, {"algorithm": "compensated"}),
    "compensated, order 4": (GENERAL, {"algorithm": "compensated", "order": 4}),
    "pgc": (GENERAL, {"algorithm": "pgc"}),
    "robust": (GENERAL, {"algorithm": "robust"}),
    "ml": (GENERAL, {"algorithm": "ml"}),
}
TOGETHER = tuple(product((0.02, -0.02), repeat=2))
ALONE = ((0.02, 0), (-0.02, 0), (0, 0.02), (0, -0.02))
FREQUENCIES = (0.013, 0.11, 0.23, 0.31, 0.37, 0.4)
WORKING_POINTS = ((0.0, 0.0), (0.8, 0.0), (1.6, 0.0), (0.0, 0.02))
"""A constant, and a drift in radians a period."""


def stated(hardware):
    return {"psi_m": hardware.psi_m, "theta": hardware.theta, "samples_per_period": hardware.period}


def worst_error(hardware, miscalibrations=TOGETHER, **options):
    """Over these pairs of Δψ and Δθ, with a phase that creeps through half a turn."""

    def phase(index):
        # It stands still within a window, except at its steps.
        return np.floor(index / (5 * hardware.period)) * (np.pi / 24)

    worst = 0.0
    for delta_psi, delta_theta in miscalibrations:
        actual = replace(hardware, psi_m=hardware.psi_m * (1 + delta_psi), theta=hardware.theta + delta_theta)
        result = demodulate(actual.record(phase, 125), **stated(hardware), **options)
        reach = hardware.period + 1.5
        still = phase(result.index - reach) == phase(result.index + reach)
        worst = max(worst, np.abs(result.phase - phase(result.index))[still].max())
    return worst


def robust():
    print("Δψ = Δθ = ±0.02, at N 14 to 32 (whole and fractional), ψm 2.6 to 4 and three values of θ")
    cases = [
        Hardware(period, psi_m, theta, noise=0.0)
        for period, psi_m, theta in product((14, 14.4, 16, 20.37, 32), (2.6, 3.0, 3.5, 4.0), (0.0, 0.3, 1.4))
    ]
    for order in (0, 2):
        error = max(worst_error(each, algorithm="robust", order=order) for each in cases)
        gain = max(weights(**stated(each), algorithm="robust", order=order).noise_gain for each in cases)
        yield Row(f"robust, order {order}: worst error, rad", f"{error:.1e}", "< 1e-4", error < 1e-4)
        alone = max(worst_error(each, ALONE, algorithm="robust", order=order) for each in cases)
        yield Row(f"robust, order {order}: worst error from either alone, rad", f"{alone:.1e}")
        target = () if order else ("≤ 1.3", gain <= 1.3)
        yield Row(f"robust, order {order}: noise ÷ the limit", f"{gain:.2f}", *target)
    errors = [worst_error(each, algorithm="ols") for each in cases]
    yield Row("ols: worst error in its best and worst case, rad", f"{min(errors):.1e} {max(errors):.1e}")
    for bits in (8, 12, 16):
        rounded = weights(psi_m=3.0, theta=0.3, samples_per_period=16, algorithm="robust", bits=bits)
        yield Row(f"robust at N 16, ψm 3: error added by {bits} bits, rad", f"{rounded.rounding_error:.1e}")


def amplitude_errors(hardware, frequencies, **options):
    """The largest relative error of a 0.02 rad tone's amplitude, as it is and as `spectrum` corrects it."""
    errors = []
    for frequency, (centre, drift) in product(frequencies, WORKING_POINTS):

        def phase(index, frequency=frequency, centre=centre, drift=drift):
            periods = index / hardware.period
            return centre + drift * periods + 0.02 * np.sin(TURN * frequency * periods)

        samples = hardware.record(phase, 1000 * options.get("decimate", 1) ** 0.5)
        result = demodulate(samples, **stated(hardware) | options)
        assert result.algorithm == options["algorithm"]
        tones = spectrum(result.phase, result.output_rate).tone, spectrum(result).tone
        errors.append([abs(tone.amplitude / 0.02 - 1) for tone in tones])
    return np.max(errors, axis=0)


def true_amplitudes():
    print(
        "\nA 0.02 rad tone up to 0.4 of the carrier, at four working points: largest error of its amplitude"
    )
    bench, theta, _ = described(ALL_LINEAR)
    faulty = replace(ALL_LINEAR, noise=0.0)
    cases = {name: (hardware, FREQUENCIES, options) for name, (hardware, options) in ALGORITHMS.items()}
    for name in ("compensated", "ml"):
        cases[f"{name}, faulty bench"] = (
            faulty,
            FREQUENCIES,
            {"algorithm": name, "bench": bench, "theta": theta},
        )
        cases[f"{name}, decimate 8"] = (GENERAL, (0.013, 0.045, 0.053), {"algorithm": name, "decimate": 8})
    for name, (hardware, frequencies, options) in cases.items():
        raw, corrected = amplitude_errors(hardware, frequencies, **options)
        yield Row(f"{name} (uncorrected: {raw:.1%})", f"{corrected:.2%}", "≤ 0.5 %", corrected <= 0.005)
    for name in ("ols", "compensated"):
        error = amplitude_errors(IN_STEP, [0.37], algorithm=name)[1]
        yield Row(f"{name}, a tone in step with the windows: 0.37 at N = 32.37", f"{error:.2%}")


def bandwidths():
    print("\nWhere the gain has fallen by 0.1 %, 1 % and 10 %, and the gain at 0.4; in carrier frequencies")
    for name, (hardware, options) in ALGORITHMS.items():
        samples = hardware.record(hardware.tone(100, 4200), 4200)
        result = demodulate(samples, **stated(hardware), **options)
        found = spectrum(result, segment_length=4096)
        frequency = found.frequency * hardware.period
        edges = [frequency[np.abs(found.response - 1) > loss].min(initial=0.5) for loss in (0.001, 0.01, 0.1)]
        figures = *edges, np.interp(0.4, frequency, found.response)
        yield Row(name, " ".join(f"{each:7.3f}" for each in figures))


if __name__ == "__main__":
    conclude(robust(), true_amplitudes(), bandwidths())
