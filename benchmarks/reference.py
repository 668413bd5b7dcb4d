"""The reference channel against its targets: `python -m benchmarks.reference [RECORDING] [--cuts COUNT]`.

RECORDING is the path of fibre_with_drive.csv, which is not distributed with harmophase.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, conclude
from harmophase import calibrate, demodulate
from harmophase.formats import read_recording

TURN = 2 * np.pi
PERIOD, PSI_M, THETA, NOISE = 32.37, 2.63, 0.7, 1e-3
WANDER, WANDER_PERIODS = 1e-3, 2000
"""The carrier's frequency swings by this share, once in so many periods."""
RECORD_PERIODS, CUT_PERIODS = 6000, 600
REFERENCES = {
    "sine": lambda drive: np.sin(drive),
    "pulse": lambda drive: 1.0 * (drive % TURN < 0.1 * TURN),
}
REFERENCE_NOISE = 0.05
"""Of the sine's amplitude and of the pulse's height."""


def cuts(name, count):
    rng, index = np.random.default_rng(0), np.arange(round(RECORD_PERIODS * PERIOD))
    drive = TURN * index / PERIOD + WANDER * WANDER_PERIODS * np.sin(TURN * index / PERIOD / WANDER_PERIODS)
    phase = 0.4 + 3 * np.sin(TURN * index / PERIOD / 200)
    samples = 2 + np.cos(phase + PSI_M * np.sin(drive + THETA)) + rng.normal(0, NOISE, len(index))
    reference = REFERENCES[name](drive) + rng.normal(0, REFERENCE_NOISE, len(index))
    length = round(CUT_PERIODS * PERIOD)
    saved = calibrate(samples[:length], reference=reference[:length])
    starts = rng.integers(len(index) - length, size=count)
    for way, options in (
        ("calibrated blind", {"calibrate": "once"}),
        ("one saved calibration", {"calibration": saved}),
    ):
        ratios, negated, warned = [], 0, 0
        for start in starts:
            part = slice(start, start + length)
            result = demodulate(samples[part], reference=reference[part], **options)
            truth = np.interp(start + result.index, index, phase)
            negated += np.corrcoef(result.phase, truth)[0, 1] < 0
            error = np.angle(np.exp(1j * (result.phase - truth)))
            ratios.append(np.sqrt(np.mean(error**2)) / (NOISE * np.sqrt(2 / PERIOD)))
            warned += any(each.code != "leftover_samples" for each in result.warnings)
        yield Row(f"{name}, {way}: cuts negated", f"{negated} of {count} ({warned} warned)", "0", not negated)
        measured = f"{max(ratios):.2f} (median {np.median(ratios):.2f})"
        yield Row("the same: the worst error ÷ the noise limit", measured, "≤ 1.5", max(ratios) <= 1.5)


def recording(path):
    channels = read_recording(path.read_bytes())
    found = calibrate(channels.select("1").samples, reference=channels.select("3").samples)
    period = found.samples_per_period
    measured = f"{period:.5f} (ψm {found.psi_m:.2f}, Um {found.amplitude:.1f})"
    yield Row("fibre_with_drive.csv: N", measured, "6.6666 ± 0.0004", abs(period - 6.6666) <= 4e-4)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", nargs="?", type=Path, help="the path of fibre_with_drive.csv")
    parser.add_argument("--cuts", type=int, default=100, help="how many cuts of the record")
    given = parser.parse_args()
    groups = [cuts(name, given.cuts) for name in REFERENCES]
    if not given.recording:
        print("recording: not measured; give the path of fibre_with_drive.csv")
    conclude(*groups, recording(given.recording) if given.recording else ())


if __name__ == "__main__":
    main()
