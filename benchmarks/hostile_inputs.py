"""The requests of `benchmarks.hostile`: small ones that are known to ask for much, and generated ones."""

import gzip
import io
import json
import struct
import zipfile
from dataclasses import dataclass, field
from urllib.parse import urlencode

import numpy as np
from scipy.io import savemat, wavfile

import harmophase
from benchmarks.harness import MIB, int16_record, record
from harmophase_service.jobs import JOBS
from harmophase_service.web.openapi import examples


@dataclass(frozen=True)
class Post:
    path: str
    body: bytes
    headers: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Conversation:
    """The frames of a WebSocket."""

    frames: list


def _json(route, values, **more):
    return Post(route, json.dumps(values | more, separators=(",", ":")).encode())


def _file(route, body, **query):
    return Post(f"{route}?{urlencode(query, doseq=True)}", body)


def _stream(*frames, **parameters):
    return Conversation([json.dumps({"dtype": "i1"} | parameters), *frames, "end"])


def _saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def _boastful_mat():
    """A cell array that claims 200 million members."""
    data = _saved(lambda file: savemat(file, {"c": np.empty((0, 1), dtype=object)}))
    return data.replace(struct.pack("<4i", 5, 8, 0, 1), struct.pack("<4i", 5, 8, 200_000_000, 1))


def _zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.csv", b"0\n" * (60 * MIB))


def known_inputs():
    """Each takes at most a few megabytes to send."""
    small = {"psi_m": 2, "samples": list(range(9))}
    fringes = gzip.compress(
        np.tile(record(10_000, 20, 2.4, offset=0).samples * 100, 800).astype("i1").tobytes()
    )
    stated = {"dtype": "i1", "psi_m": 2.4, "samples_per_period": 20}
    crowded = {f"v{n}": np.arange(3.0) ** 2 for n in range(250)} | {f"t{n}": "gain 5 V" for n in range(1700)}
    saved = harmophase.calibrate(record(4000, 10, 2.4).samples, psi_m=2.4, samples_per_period=10).to_dict()
    slow = [saved | {"psi_m": 2.4 + n / 1e3, "samples_per_period": 99_999.5} for n in range(300)]
    longest = {"psi_m": 2.4, "samples_per_period": 99_999.5}
    series = [{"order": order, "size": 0.01} for order in range(2, 33)]
    bench = dict.fromkeys(("drive", "light", "fringe", "crosstalk"), series) | {
        "response": {"low_pass": [0.1]}
    }
    form = {"Content-Type": "multipart/form-data; boundary=bbbbbbbb"}
    part = b'--bbbbbbbb\r\nContent-Disposition: form-data; name="file"\r\n\r\n'
    return {
        "3 million commas": _json("demodulate", small, include="," * 3_000_000),
        "a million bad phases": _json("demodulate", small, previous_phase=["x"] * 10**6),
        "a million bad weights": _json("demodulate", small, algorithm={"a": ["x"] * 10**6, "b": [1]}),
        "150,000 empty objects": _json("demodulate", small, calibration=[{}] * 150_000),
        "100,000 unknown names": _json("recommend", {f"n{n}": 0 for n in range(100_000)}),
        "a deep format": Post("demodulate", b'{"format":%b}' % (b"[" * 1000 + b"]" * 1000)),
        "a million nested points": _json("error/analytic", {"psi_m": [[[2]]] * 10**6}, format="npy"),
        "the longest synthesis": _json("synthesize", {"psi_m": 2}, n_samples=2**25, noise=0.1, format="npz"),
        "advice for a long window": _json("recommend", {"samples_per_period": 999.5}, algorithm="pgc"),
        "errors of a long window": _json("error/simulated", longest, delta_psi=0.01, phi0=1),
        "errors of a full bench": _json(
            "error/simulated", {"psi_m": 999, "samples_per_period": 9999.5}, bench=bench
        ),
        "synthesis of a full bench": _json("synthesize", {"psi_m": 999, "n_samples": 10**6}, bench=bench),
        "ml on a full bench": _file(
            "demodulate", fringes, dtype="i1", psi_m=999, samples_per_period=9999.5, bench=json.dumps(bench)
        ),
        "ml with a long window": _file("demodulate", fringes, dtype="i1", algorithm="ml", **longest),
        "ml, much decimated": _file("demodulate", fringes, algorithm="ml", decimate=10_000, **stated),
        "one channel 256 times": _file(
            "demodulate", fringes, dtype="i1", psi_m=2, channel=[0] * 256, format="png"
        ),
        "one channel 60 times": _file("spectrum", fringes, channel=[0] * 60, format="png", **stated),
        "256 calibrations": _file("calibrate", fringes, dtype="i1", channel=[0] * 256),
        "tracking 20 channels": _file("report", fringes, channel=[0] * 20, calibrate="track", **stated),
        "a boastful MAT file": _file("inspect", _boastful_mat()),
        "a crowded NPZ": _file("inspect", _saved(lambda file: np.savez_compressed(file, **crowded))),
        "lines of dashes": _file("inspect", gzip.compress(b"-\n" * MIB)),
        "gzipped zeros": _file("inspect", gzip.compress(bytes(500 * MIB), 1), dtype="i1", format="png"),
        "zipped text": _file("demodulate", _saved(_zipped), psi_m=2),
        "a form of near boundaries": Post("inspect", part + b"\r\n--bbbbbbb" * 300_000, form),
        "a form of line ends": Post("inspect", b"\r\n" * MIB, form),
        "a stream with a long window": _stream(algorithm="pgc", **longest),
        "a stream with 300 calibrations": _stream(channels=256, channel="all", calibration=slow),
        "a stream with 40 calibrations": _stream(channels=40, channel="all", calibration=slow[:40]),
        "a stream of one channel 256 times": _stream(bytes(3 * MIB), psi_m=2, channel=[0] * 256),
        "a stream of one channel 16 times": _stream(bytes(3 * MIB), psi_m=2, channel=[0] * 16),
    }


_NUMBERS = [0, 1, 2, 3, 8, 0.01, 0.3, 2.4, 7.5, 1000, 99_999.5, -1, 5e-324, 1e30, -1.7e308, 2**53]
_PLAUSIBLE = {
    "algorithm": ["ols4", "ols", "compensated", "robust", "pgc", "ml", {"a": [1, 0, -1], "b": [1, -2, 1]}],
    "bench": [
        {"drive": [{"order": 2, "size": 0.05}], "crosstalk": [{"order": 1, "size": 0.1}]},
        {"drive": [{"order": 2, "size": 1e6}]},
        {"fringe": [{"order": 32, "size": 3}]},
        {"response": {"low_pass": [1e6, -1e6], "ac_coupling": 10}},
    ],
    "calibrate": ["once", "track"],
    "format": ["csv", "npy", "raw", "npz"],
    "include": ["time", "uncertainty,offset", "displacement"],
    "intensity_modulation": [{"depth": 0.5}, {"depth": 0.999999, "phase": 1e6}],
    "model": ["basic"],
    "reference": [0, [0, 1, 0, -1] * 10 + [0]],
}
"""Values that pass validation, and so reach the engine. For any other parameter they are numbers."""
_WRONG = [
    10**400,
    float("nan"),
    None,
    True,
    "",
    "x",
    "all",
    "null",
    "\ud800",
    "[1",
    [],
    [[]],
    [0, 0],
    [[1e308]],
]
_WRONG += [{}, {"version": 2}, {"start": 1, "stop": 3, "count": 50}]
_SHARES = {"calibrate": 0.1, "recommend": 0.05, "tolerance": 0.2, "report": 0.3}
"""Jobs that take long when they succeed come up less often."""


class Generator:
    """Working requests with a few values replaced, and good files with a few bytes changed."""

    def __init__(self):
        self._examples = examples()
        shares = np.array([_SHARES.get(name, 1) for name in JOBS])
        self._shares = shares / shares.sum()
        samples = int16_record(201)
        text = "Time (s),CH1 (V)\n" + "".join(f"{n / 1e4},{value}\n" for n, value in enumerate(samples))
        self._files = [
            text.encode(),
            gzip.compress(text.encode(), mtime=0),
            json.dumps({"samples": samples.tolist()}).encode("utf-16"),
            _saved(lambda file: np.save(file, samples)),
            _saved(lambda file: np.savez(file, signal=samples, fs=1e4)),
            _saved(lambda file: wavfile.write(file, 10_000, samples)),
        ]

    def __call__(self, random):
        kind = random.random()
        if kind < 0.25:
            body = self._damaged(self._files[random.integers(len(self._files))], random)
            return _file("demodulate", body, psi_m=1.9, format=random.choice(["json", "csv", "npz"]))
        job = JOBS["demodulate"] if kind < 0.5 else JOBS[random.choice(list(JOBS), p=self._shares)]
        names = [*job.parameters.model_fields, "format", "plot", "figures", "samples"]
        changes = {}
        for name in random.choice(names, random.geometric(0.6)):
            values = _PLAUSIBLE.get(name, _NUMBERS) if random.random() < 0.75 else _WRONG
            changes[str(name)] = values[random.integers(len(values))]
        if kind < 0.27:
            return _stream(random.bytes(random.integers(400)), **{"psi_m": 1.9} | changes)
        if kind < 0.5:
            query = {name: json.dumps(value).strip('"') for name, value in changes.items()}
            return _file("demodulate", self._files[0], **{"psi_m": 1.9} | query)
        if random.random() < 0.002:
            changes["format"] = "png"
        call = _json(job.name, self._examples[job.name], **changes)
        return Post(call.path, self._damaged(call.body, random)) if kind > 0.9 else call

    @staticmethod
    def _damaged(data, random):
        damaged = bytearray(data)
        for _ in range(random.integers(1, 4)):
            # Headers come first, and decide most.
            at = int(len(damaged) * random.random() ** 3)
            damaged[at : at + random.integers(3)] = random.bytes(random.integers(3))
        return bytes(damaged)
