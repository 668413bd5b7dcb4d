"""What the speed, scaling and soak benchmarks share: timing, servers on loopback, and a process's memory."""

import http.client
import os
import platform
import statistics
import time
from pathlib import Path

import numpy as np

from harmophase import Tone, synthesize

MIB = 2**20


def record(count, period=4, psi_m=1.9, **more):
    """A 3 rad tone at 1/500 of the modulation frequency, with σ/Um = 1e-3."""
    tone = Tone(3, 1 / (500 * period))
    return synthesize(
        psi_m=psi_m, samples_per_period=period, n_samples=count, tones=[tone], noise=1e-3, **more
    )


def int16_record(count):
    pattern = (record(min(count, 2_000_000), offset=0).samples * 20_000).round().astype(np.int16)
    return np.resize(pattern, count)


def medians(*calls, repeats=9):
    """Median seconds of each call. They take turns, so that a slow spell of the machine hits all alike."""
    seconds = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, taken in zip(calls, seconds, strict=True):
            started = time.perf_counter()
            call()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken[1:]) for taken in seconds]


def poster(url, path, body, content_type="application/octet-stream"):
    """A call that posts `body` over one kept connection, with as little work of its own as Python allows."""
    connection = http.client.HTTPConnection(url.removeprefix("http://"))

    def post():
        connection.request("POST", path, body, {"Content-Type": content_type})
        response = connection.getresponse()
        content = response.read()
        assert response.status == 200, content[:500]
        return content

    return post


def memory(pid, field):
    """VmRSS (now) or VmHWM (the peak) of a Linux process, in bytes."""
    line = next(
        line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field)
    )
    return int(line.split()[1]) * 1024


def peak_above_idle(pid, call):
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    idle = memory(pid, "VmRSS")
    result = call()
    return memory(pid, "VmHWM") - idle, result


def hardware():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{model}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}"
