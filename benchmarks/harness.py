"""What the benchmarks share: rows with targets, timing in turns, calls on loopback, and memory."""

import http.client
import itertools
import os
import platform
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harmophase import Tone, synthesize

MIB = 2**20


@dataclass(frozen=True)
class Row:
    """One figure. Without a target it only informs."""

    name: str
    measured: str
    target: str = ""
    met: bool | None = None

    def __post_init__(self):
        if bool(self.target) == (self.met is None):
            raise ValueError(f"The row {self.name!r} needs both a target and a verdict, or neither.")


def conclude(*groups):
    """Print each row as it is measured, and exit: with 1 if a target is missed, or if none was checked."""
    verdicts = []
    for row in itertools.chain.from_iterable(groups):
        verdicts += [bool(row.met)] if row.target else []
        verdict = ("ok" if row.met else "MISSED") if row.target else ""
        print(f"{row.name:64} {row.measured:40} {row.target:16} {verdict}".rstrip(), flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} targets met.")
    sys.exit(0 if verdicts and all(verdicts) else 1)


def chosen(parser, groups, names):
    """The functions of these names, or all of them if none is named."""
    known = {group.__name__: group for group in groups}
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no {', '.join(unknown)}; choose from {', '.join(known)}")
    return [known[name] for name in names or known]


def record(count, period=4, psi_m=1.9, **more):
    """A 3 rad tone at 1/500 of the modulation frequency, with σ/Um = 1e-3."""
    tone = Tone(3, 1 / (500 * period))
    return synthesize(
        psi_m=psi_m, samples_per_period=period, n_samples=count, tones=[tone], noise=1e-3, **more
    )


def int16_record(count):
    pattern = (record(min(count, 2_000_000), offset=0).samples * 20_000).round().astype(np.int16)
    return np.resize(pattern, count)


def medians(*calls, repeats=9, clock=time.perf_counter):
    """Median seconds of each call. They take turns, so that a slow spell of the machine hits all alike."""
    seconds = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, taken in zip(calls, seconds, strict=True):
            started = clock()
            call()
            taken.append(clock() - started)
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
