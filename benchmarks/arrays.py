"""Measure arrays of sensors against their targets. Exits with 1 if any is missed.

python -m benchmarks.arrays [accuracy|speed] [--seed N] [--cases N]
"""

import argparse
import io
from dataclasses import replace
from functools import partial
from urllib.parse import urlencode

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import MIB, Row, conclude, hardware, medians, peak_above_idle, poster, record
from harmophase import HarmophaseError, StreamDemodulator, calibrate, calibrate_channels, demodulate
from harmophase.formats import Recording
from harmophase_service.jobs import JOBS
from harmophase_service.jobs.booking import book_job
from harmophase_service.jobs.selection import Selection
from harmophase_service.settings import Settings
from tests.arrays import sensor_array
from tests.servers import server_process
from tests.simulator import PLAIN, TURN
from tests.true_bench import ALL_FAULTS, true_values

PSI_M, PERIOD = 2.6, 16
STATED = {"psi_m": PSI_M, "samples_per_period": PERIOD}
BENCHES = {
    "plain": PLAIN,
    "distorted drive and light": replace(PLAIN, drive={2: (0.03, 1.0)}, light={1: (0.1, 1.0)}),
    "all faults": ALL_FAULTS,
}
MOST_GROWTH = 12


def mostly_still(bench, seed):
    """64 channels, of which four swing by radians, one is dead, and the rest move by 10 mrad."""
    return sensor_array(64, bench, moving=4, dead=[seed % 64], seed=seed)


def stated_array(channels, count):
    """Half of the channels swing by 3 rad, and the others by 10 mrad."""
    random, index = np.random.default_rng(0), np.arange(count)
    swing = np.resize([3, 0.01], (channels, 1)) * np.sin(
        index / PERIOD / random.uniform(20, 60, (channels, 1))
    )
    phase = random.uniform(-3, 3, (channels, 1)) + swing + PSI_M * np.sin(TURN * index / PERIOD)
    return 2 + np.cos(phase) + random.normal(0, 1e-3, phase.shape)


def ratio_row(name, ours, baseline, most, unit="ms"):
    scale = 1e3 if unit == "ms" else 1 / MIB
    measured = f"{ours / baseline:.2f} times ({ours * scale:.4g}, {baseline * scale:.4g} {unit})"
    return Row(name, measured, f"≤ {most:g}", ours <= most * baseline)


def against_true_values(array):
    """Each channel's error ÷ its error with the true values, and the signs. A refusal leaves none a phase."""
    try:
        result = demodulate(array.samples, calibrate="once", share="modulation")
    except HarmophaseError as refusal:
        print(f"refused: {refusal.code}")
        return np.full(len(array.samples), np.nan), set()
    # The channels differ only in their levels, which `demodulate` is not told.
    oracle = demodulate(array.samples, **true_values(array.hardware[0]))
    return array.errors(result) / array.errors(oracle), array.signs(result)


def accuracy(seeds):
    for name, bench in BENCHES.items():
        worst, one_sign, dead_is_nan = [], 0, 0
        for seed in seeds:
            ratios, signs = against_true_values(mostly_still(bench, seed))
            live = np.delete(ratios, seed % 64)
            worst.append(np.where(np.isnan(live), np.inf, live).max())
            one_sign += len(signs) == 1
            dead_is_nan += np.flatnonzero(np.isnan(ratios)).tolist() == [seed % 64]
        measured = f"{np.median(worst):.2f}, worst {max(worst):.2f}"
        yield Row(f"64 channels, {name}: worst error ÷ true values'", measured, "≤ 1.3", max(worst) <= 1.3)
        for what, count in (("one sign", one_sign), ("only the dead channel has no phase", dead_is_nan)):
            yield Row(f"the same: {what}", f"{count} of {len(seeds)} arrays", "all", count == len(seeds))


def one_call(samples):
    return demodulate(samples, **STATED, threads=1)


def pushed(samples, size):
    stream = StreamDemodulator(**STATED, threads=1)
    for start in range(0, samples.shape[1], size):
        stream.push(samples[:, start : start + size])
    stream.finish()


def against_one_channel():
    for name, call, samples, most in (
        ("2,000 channels × 2,048 samples", one_call, stated_array(2000, 2048), 3),
        ("a stream of 256 channels, 1,024 a push", partial(pushed, size=1024), stated_array(256, 16_384), 10),
    ):
        long = record(samples.size, PERIOD, PSI_M).samples
        seconds = medians(partial(call, samples), partial(one_call, long))
        yield ratio_row(f"{name} ÷ one long channel", *seconds, most)


def calibration(seed):
    for name, bench in BENCHES.items():
        array = mostly_still(bench, seed)
        swings = np.array([np.ptp(phase(np.arange(array.samples.shape[1]))) for phase in array.phases])
        swings[seed % 64] = 0
        seconds = medians(
            partial(calibrate_channels, array.samples, share="modulation"),
            partial(calibrate, array.samples[swings.argmax()]),
            repeats=3,
        )
        yield ratio_row(f"calibrating 64 channels ÷ a moving one, {name}", *seconds, 8)


def booked(samples, options):
    """What the service sets aside for the job, beside the body."""
    job, settings, bookings = JOBS["demodulate"], Settings(max_channels=len(samples)), []
    recording = Selection.of(Recording.from_array(samples))
    book_job(job, job.parameters.parse(options, settings), recording, settings, bookings.append, drawn=False)
    return max(bookings)


def served(url, samples, options):
    """A call that posts these, and the size of its body."""
    np.save(body := io.BytesIO(), samples)
    path = f"/v1/demodulate?channel=all&format=npz&{urlencode(options)}"
    return poster(url, path, body.getvalue()), body.tell()


def growth(name, channels, count, options):
    samples = stated_array(10 * channels, count)
    peaks, posts = [], []
    # A process for each size, because an old one reuses memory that it has freed.
    with (
        server_process(max_channels=len(samples)) as usual,
        server_process(max_channels=len(samples)) as large,
    ):
        for (process, url), rows in ((usual, samples[:channels]), (large, samples)):
            served(url, samples[:2], options)[0]()
            post, size = served(url, rows, options)
            peaks.append(peak_above_idle(process.pid, post)[0])
            posts.append(post)
        seconds = medians(*posts, repeats=3)
    name = f"{10 * channels:,} ÷ {channels} channels over HTTP, {name}"
    yield ratio_row(f"{name}: time", seconds[1], seconds[0], MOST_GROWTH)
    yield ratio_row("the same: peak memory", peaks[1], peaks[0], MOST_GROWTH, "MiB")
    yield ratio_row("the larger peak ÷ its booking", peaks[1], size + booked(samples, options), 1, "MiB")


def speed(seed):
    print(f"{hardware()}\nIn brackets: the array, then the baseline.")
    yield from against_one_channel()
    yield from calibration(seed)
    yield from growth("stated", 200, 8192, STATED)
    yield from growth("share=modulation", 64, 8192, STATED | {"calibrate": "once", "share": "modulation"})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=("accuracy", "speed"), help="only this part")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=5, help="arrays for each row of accuracy")
    given = parser.parse_args()
    parts = {"accuracy": accuracy(range(given.seed, given.seed + given.cases)), "speed": speed(given.seed)}
    with threadpool_limits(1, user_api="blas"):
        conclude(*(rows for name, rows in parts.items() if given.part in (name, None)))


if __name__ == "__main__":
    main()
