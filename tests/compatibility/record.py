"""Write `released/VERSION` from the harmophase on the path, which must be the release:

PYTHONPATH=RELEASE/engine:RELEASE/service:RELEASE/site python -m tests.compatibility.record

`make released` leaves each RELEASE in `build/releases/`.
"""

import json
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import uvicorn

from harmophase_service import __version__
from harmophase_service.app import create_app
from tests.compatibility import bench_calls, calls, stored_benches, surface
from tests.compatibility.calls import COMMAND, RATES, RELEASED, STORED, flatten, samples


@contextmanager
def serving():
    """The suite's own servers are built from today's modules, which the release may lack."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(create_app(), log_config=None))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        thread.join()


def store_first_files():
    light = 1 + 0.08 * np.sin(2 * np.pi * np.arange(4100) / 20.5 + 1.0)
    record = [samples(theta=theta, count=4100) * light + 40 for theta in (0.3, 0.9)]
    np.save(STORED / "recording.npy", np.round(record).astype(np.int16))
    rates = [f"--{name.replace('_', '-')}={value}" for name, value in RATES.items()]
    tracked = ["--calibrate=track", "--wavelength=1550e-9", "--include=amplitude", "--include=time"]
    for job, channel, more, name in (
        ("calibrate", 0, [], "calibration.json"),
        ("calibrate", "all", [], "calibrations.json"),
        *(("demodulate", 0, [*tracked, "--decimate=4"], f"result.{kind}") for kind in ("npz", "csv", "json")),
    ):
        options = [f"--channel={channel}", "--psi-m=2.3", *rates, *more, "-o", STORED / name]
        subprocess.run([*COMMAND, job, STORED / "recording.npy", *options], check=True, capture_output=True)


def store_bench_files():
    def run(job, columns, *options):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "recording.npy", columns)
            flags = [f"--sample-rate={stored_benches.SAMPLE_RATE}", *options]
            subprocess.run([*COMMAND, job, path, *flags], check=True, capture_output=True)

    for name, case in stored_benches.CASES.items():
        detector, reference = case.record()
        columns, picks = (detector, []) if reference is None else ([detector, reference], ["--reference=1"])
        run("calibrate", columns, *picks, "-o", stored_benches.FOLDER / f"{name}.json")
    pair = [stored_benches.CASES[name].record()[0] for name in stored_benches.PAIR]
    run("calibrate", pair, "--channel=all", "-o", stored_benches.FOLDER / "calibrations.json")

    detector, reference = stored_benches.CASES[stored_benches.RESULT].record(periods=200)
    detector[3000:3040] = np.nan
    extras = [f"--include={name}" for name in ("amplitude", "offset", "time", "uncertainty")]
    options = ["--reference=1", "--calibrate=once", "--wavelength=1550e-9", *extras]
    for kind in ("npz", "csv", "json"):
        run("demodulate", [detector, reference], *options, "-o", stored_benches.FOLDER / f"result.{kind}")


if __name__ == "__main__":
    store_files, made = {
        "0.1.0": (store_first_files, calls.CALLS),
        "0.2.0": (store_bench_files, bench_calls.CALLS),
    }[__version__]
    folder = RELEASED / __version__
    store_files()
    (folder / "surface.txt").write_text("".join(f"{fact}\n" for fact in sorted(surface.facts())), "utf-8")
    with serving() as url:
        results = {name: flatten(function(url)) for name, (function, _) in made.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in results.items()]
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
