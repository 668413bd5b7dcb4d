"""Tracking and streams, speed and accuracy: `python -m benchmarks.tracking [GROUP ...]`."""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import drift
from benchmarks.harness import Row, chosen, conclude, hardware, medians, record
from harmophase import StreamDemodulator, demodulate

SAMPLES, PUSH = 4_000_000, 10_000
cpu_seconds = partial(medians, repeats=3, clock=time.process_time)


def ratio_row(name, seconds, baseline, most):
    measured = f"{seconds / baseline:.1f} times ({1e3 * seconds:.0f}, {1e3 * baseline:.0f} ms)"
    return Row(name, measured, f"≤ {most}", seconds <= most * baseline)


def drifting(period, psi_m):
    """The speed benchmark's tone, while ψm rises by 5 % and θ by 0.2 rad."""
    index = np.arange(SAMPLES)
    along, phase = index / SAMPLES, 3 * np.sin(2 * np.pi * index / (500 * period))
    shifts = psi_m * (1 + 0.05 * along) * np.sin(2 * np.pi * index / period + 0.05 + 0.2 * along)
    return 2 + np.cos(phase + shifts) + np.random.default_rng(0).normal(0, 1e-3, SAMPLES)


def speed():
    for period, psi_m in ((4, 2.0), (20, 2.63), (32.37, 2.63)):
        call = partial(demodulate, psi_m=psi_m, theta=0, samples_per_period=period, threads=1)
        track = partial(call, drifting(period, psi_m), calibrate="track")
        once = partial(call, record(SAMPLES, period, psi_m, theta=0.05).samples, calibrate="once")
        yield ratio_row(f"track against once, N = {period}", *cpu_seconds(track, once), 4)


def rival():
    from benchmarks.deepfmkit_rivals import TIMED_SAMPLES, kalman

    samples = drifting(32, 2.63)
    ours, theirs = cpu_seconds(
        partial(demodulate, samples, psi_m=2.63, samples_per_period=32, calibrate="track"),
        kalman(samples, 2.63, 32),
    )
    rate, ekf = SAMPLES / ours, TIMED_SAMPLES / theirs
    measured = f"{rate / ekf:.0f} times ({rate / 1e6:.1f}, {ekf / 1e6:.2f} MS/s)"
    yield Row("track's rate against DeepFMKit's EKF, N = 32", measured, "≥ 20", rate >= 20 * ekf)


def streams():
    def pushed(samples, **options):
        stream = StreamDemodulator(**options)
        for start in range(0, len(samples), PUSH):
            stream.push(samples[start : start + PUSH])
        stream.finish()

    for mode, samples in (("off", record(SAMPLES, 20, 2.63).samples), ("track", drifting(20, 2.63))):
        options = {"psi_m": 2.63, "samples_per_period": 20, "calibrate": mode, "threads": 1}
        seconds = cpu_seconds(partial(pushed, samples, **options), partial(demodulate, samples, **options))
        yield ratio_row(f"pushes of {PUSH:,} against one call, calibrate={mode}", *seconds, 10)


def accuracy():
    yield from drift(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help="of speed, rival, streams and accuracy; all by default")
    groups = chosen(parser, (speed, rival, streams, accuracy), parser.parse_args().groups)
    print(hardware())
    with threadpool_limits(1, user_api="blas"):
        conclude(*(group() for group in groups))


if __name__ == "__main__":
    main()
