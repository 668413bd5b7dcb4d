"""Write `released/` from the harmophase on the path, which must be the release:

PYTHONPATH=RELEASE/engine:RELEASE/service python -m tests.compatibility.record
"""

import json
import subprocess

import numpy as np

from tests.compatibility import surface
from tests.compatibility.calls import CALLS, RATES, STORED, flatten, samples
from tests.servers import COMMAND, serving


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
