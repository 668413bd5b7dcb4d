"""Time and peak memory at a usual size and at ten times that, through the real service and command."""

import gzip
import io
import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import savemat, wavfile

from benchmarks.harness import (
    MIB,
    Row,
    conclude,
    hardware,
    int16_record,
    medians,
    memory,
    peak_above_idle,
    poster,
    record,
)
from tests.servers import COMMAND, server_process

DEMODULATE = "/v1/demodulate?psi_m=1.9&format=raw"
MOST_GROWTH = 20
"""Of the time, at ten times the size. Linear work gives 10 or somewhat more, and quadratic work 100."""


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def as_text(count):
    return "\n".join(map(str, int16_record(count).tolist())).encode()


def sweep(count):
    return json.dumps(
        {"psi_m": {"start": 0.5, "stop": 2.5, "count": count}, "delta_psi": 0.01, "delta_theta": 0.01}
    ).encode()


CASES = [
    ("raw int16 samples", 25_000_000, f"{DEMODULATE}&dtype=int16", lambda n: int16_record(n).tobytes()),
    ("CSV rows", 1_500_000, DEMODULATE, as_text),
    ("gzipped CSV rows", 1_000_000, DEMODULATE, lambda n: gzip.compress(as_text(n), 1)),
    (
        "JSON samples",
        1_000_000,
        "/v1/demodulate?psi_m=1.9",
        lambda n: json.dumps({"samples": int16_record(n).tolist()}).encode(),
    ),
    (
        "WAV samples",
        10_000_000,
        DEMODULATE,
        lambda n: saved(lambda f: wavfile.write(f, 48000, int16_record(n))),
    ),
    (
        "MAT samples",
        5_000_000,
        DEMODULATE,
        lambda n: saved(lambda f: savemat(f, {"u": int16_record(n)}, do_compression=True)),
    ),
    (
        "tracked samples",
        400_000,
        "/v1/demodulate?psi_m=2.6&samples_per_period=20&calibrate=track&dtype=f8&format=raw",
        lambda n: record(n, 20, 2.63).samples.tobytes(),
    ),
    ("analytic grid points", 100_000, "/v1/error/analytic", sweep),
    ("simulated grid points", 100_000, "/v1/error/simulated", sweep),
    (
        "synthesized samples",
        3_000_000,
        "/v1/synthesize?format=raw",
        lambda n: b'{"psi_m": 2, "noise": 0.01, "n_samples": %d}' % n,
    ),
]


def measure(path, body, small):
    # A new process each time, because an old one reuses memory that it has freed.
    with server_process() as (process, url):
        poster(url, path, small)()
        peak, _ = peak_above_idle(process.pid, post := poster(url, path, body))
        return medians(post, repeats=1)[0], peak


def command_peak(folder, count):
    np.save(folder / "in.npy", int16_record(count))
    started, peak = time.perf_counter(), 0
    line = ["demodulate", folder / "in.npy", "--psi-m", "1.9", "-o", folder / "out.npy"]
    with subprocess.Popen([*COMMAND, *line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(StopIteration, OSError):
                peak = memory(process.pid, "VmHWM")
            time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - started, peak


def row(name, count, usual, tenfold):
    cells = "; ".join(f"{seconds:.2f} s, {peak / MIB:.0f} MiB" for seconds, peak in (usual, tenfold))
    growth = tenfold[0] / usual[0]
    return Row(
        f"{count:,} {name}", f"{growth:.1f} times ({cells})", f"≤ {MOST_GROWTH}", growth <= MOST_GROWTH
    )


def rows():
    for name, count, path, make in CASES:
        small = make(20_000)
        yield row(name, count, *(measure(path, make(size), small) for size in (count, 10 * count)))
    with tempfile.TemporaryDirectory() as folder:
        count = 50_000_000
        peaks = (command_peak(Path(folder), size) for size in (count, 10 * count))
        yield row("NPY samples, command line", count, *peaks)


if __name__ == "__main__":
    print(f"{hardware()}\nIn brackets: the usual size, then ten times that.")
    conclude(rows())
