"""Write `released/` from the harmophase on the path, which must be the release:

PYTHONPATH=RELEASE/engine:RELEASE/service python -m tests.compatibility.record
"""

import json
import socket
import subprocess
import threading
from contextlib import contextmanager

import numpy as np
import uvicorn

from harmophase_service.app import create_app
from tests.compatibility import surface
from tests.compatibility.calls import CALLS, COMMAND, RATES, STORED, flatten, samples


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


def store_files():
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


if __name__ == "__main__":
    store_files()
    (STORED / "surface.txt").write_text("".join(f"{fact}\n" for fact in sorted(surface.facts())), "utf-8")
    with serving() as url:
        results = {name: flatten(function(url)) for name, (function, _) in CALLS.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in results.items()]
    (STORED / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
