"""How long the command takes to give its help, from the start of its process to the end."""

import subprocess
import sys
from functools import partial

from benchmarks.harness import Row, conclude, hardware, medians

MOST_SECONDS = 0.5
LINES = ("--help", "demodulate --help")


def rows():
    run = partial(subprocess.run, stdout=subprocess.DEVNULL, check=True)
    commands = [[sys.executable, "-m", "harmophase_service", *line.split()] for line in LINES]
    bare, *times = medians(*(partial(run, each) for each in [[sys.executable, "-c", ""], *commands]))
    yield Row("Python alone", f"{bare:.2f} s")
    for line, seconds in zip(LINES, times, strict=True):
        yield Row(f"harmophase {line}", f"{seconds:.2f} s", f"≤ {MOST_SECONDS} s", seconds <= MOST_SECONDS)


if __name__ == "__main__":
    print(hardware())
    conclude(rows())
