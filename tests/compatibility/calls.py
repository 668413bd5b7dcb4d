"""Calls that a program for 0.1.0 could make, each of which returns what that program would see."""

import dataclasses
import io
import json
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
from pydantic import BaseModel
from websockets.sync.client import connect

import harmophase
from harmophase.formats import open_recording, read_recording
from harmophase_service.client import Client
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs.documents import demodulation_from
from harmophase_service.schemas.replies import DemodulateReply

COMMAND = [sys.executable, "-m", "harmophase_service"]
RELEASED = Path(__file__).parent / "released"
STORED = RELEASED / "0.1.0"
RATES = {"sample_rate": 205e3, "modulation_frequency": 10e3}
STATED = {"psi_m": 2.4, "theta": 0.3, **RATES}
ERRORS = {"psi_m": [1.0, 2.2], "delta_psi": 0.01, "delta_theta": 0.02, "phase_rate": 0.003, "noise": 0.001}
BUDGET = {"max_error": 0.02, "delta_psi": 0.01, "delta_theta": 0.01, "noise": 0.002}
SIGNAL = {"psi_m": 2.0, "n_samples": 64, "samples_per_period": 7.3, "noise": 0.01, "seed": 5, "phi0": 0.4}
FIVE_BUCKET = {"a": [0, 2, 0, -2, 0], "b": [-1, 0, 2, 0, -1], "shifts": [np.pi / 2 * k for k in range(-2, 3)]}
CALLS = {}
"""By name: a function of the service's URL, and how far its numbers may move."""
EXACT = 1e-9
FITTED = 2e-3
"""A better fit may move a calibrated result by its noise, which is 3e-4 rad here."""

_WORDING = {"message", "detail", "notes", "summary", "requires", "window", "title"}
_KEPT_VALUES = 4


def samples(period=20.5, psi_m=2.4, theta=0.3, count=8200):
    """A 3 rad tone at 1/100 of the carrier, with an ADC's rounding for noise."""
    index = np.arange(count)
    phase = 0.5 + 3 * np.sin(2 * np.pi * index / (100 * period))
    fringe = np.cos(phase + psi_m * np.sin(2 * np.pi * index / period + theta))
    return np.round(500 + 300 * fringe).astype(np.int16)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def flatten(value, path=""):
    """Every field and property under its dotted name. An array gives its shape and a few of its values."""
    if dataclasses.is_dataclass(value):
        kind = type(value)
        properties = [name for name in dir(kind) if isinstance(getattr(kind, name), property)]
        names = [*(field.name for field in dataclasses.fields(value)), *properties]
        value = {name: _attribute(value, name) for name in names if not name.startswith("_")}
    elif isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, list | tuple) and value and all(type(each) in (int, float) for each in value):
        value = np.array(value)
    if isinstance(value, dict):
        return {
            name: leaf
            for key, each in value.items()
            for name, leaf in flatten(
                type(each).__name__ if key in _WORDING else each, f"{path}.{key}"
            ).items()
        }
    if isinstance(value, list | tuple):
        # Warnings and algorithms go by their names, so that a new one may come between them.
        labels = [_label(each, number) for number, each in enumerate(value)]
        return flatten(dict(zip(labels, value, strict=True)), path)
    if isinstance(value, np.ndarray) and value.ndim:
        kept = value.reshape(-1)[np.linspace(0, value.size - 1, min(value.size, _KEPT_VALUES)).astype(int)]
        return {f"{path}.shape": str(value.shape), f"{path}.values": kept.astype(float).tolist()}
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    return {path: value if isinstance(value, bool | int | float | str | None) else type(value).__name__}


def _attribute(owner, name):
    try:
        return getattr(owner, name)
    except harmophase.HarmophaseError as error:
        return error.code


def _label(item, number):
    if isinstance(item, dict):
        return item.get("code", item.get("name", number))
    return getattr(item, "code", number)


def call(name, tolerance=EXACT, among=CALLS):
    def register(function):
        among[name] = (function, tolerance)

    return register


def refusal(function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except harmophase.HarmophaseError as error:
        return {"code": error.code, "parameter": error.parameter, "status": getattr(error, "status", None)}
    return None


@call("library: every algorithm")
def _(_):
    four = samples(4, 1.9, 0, 803)
    own = harmophase.Coefficients(**FIVE_BUCKET)
    return {
        **{name: harmophase.demodulate(four, psi_m=1.9, algorithm=name) for name in ("auto", "OLS-4", "4 1")},
        **{
            name: harmophase.demodulate(samples(), algorithm=name, **STATED)
            for name in ("auto", "ols", "pgc")
        },
        "order": harmophase.demodulate(samples(), algorithm="compensated", order=4, **STATED),
        "own": harmophase.demodulate(3 + np.cos(0.8 + np.pi / 2 * np.arange(-2, 39)), algorithm=own),
    }


@call("library: options, blocks and streams")
def _(_):
    record = np.stack([samples(), samples()])
    extras = {"include": ["amplitude", "offset"], "wavelength": 1550e-9, "passes": 4, "decimate": 3}
    first = harmophase.demodulate(record[:, :4000], **STATED, **extras)
    onward = {"start_index": first.next_index, "previous_phase": first.last_phase}
    second = harmophase.demodulate(record[:, first.next_index :], **STATED, **extras, **onward)
    stream = harmophase.StreamDemodulator(**STATED, unwrap=False, guards=harmophase.Guards(), threads=1)
    pushed = [stream.push(part) for part in np.array_split(samples(), 3)]
    return {"blocks": harmophase.join([first, second]), "stream": harmophase.join([*pushed, stream.finish()])}


@call("library: calibration", FITTED)
def _(_):
    tracked = harmophase.demodulate(samples(), calibrate="track", **STATED)
    return {
        "blind": harmophase.calibrate(samples(), sample_rate=RATES["sample_rate"]),
        "once": harmophase.demodulate(samples(), calibrate="once", psi_m=2.3, theta=0.25, **RATES),
        "track": {"phase": tracked.phase, "psi_m": float(np.median(tracked.drift.psi_m))},
    }


@call("library: analysis", 1e-7)
def _(_):
    general = {"algorithm": "compensated", "samples_per_period": 12.37, "theta": 0.2}
    return {
        "analytic": harmophase.analytic_error(**ERRORS),
        "signed": harmophase.analytic_error(**ERRORS, phi0=0.7, algorithm="ols4"),
        "simulated": harmophase.simulated_error(**ERRORS, **general, trials=200, seed=3),
        "factor": harmophase.recommend(algorithm="4+1"),
        "budget": harmophase.recommend(**BUDGET),
        "tolerance": harmophase.tolerance(psi_m=[1.5, 2.5], max_error=1e-3, **general),
    }


@call("library: synthesis and spectrum")
def _(_):
    light, tones = harmophase.IntensityModulation(0.1, 0.5), [harmophase.Tone(1.0, 0.004, 0.2)]
    phase = 2 * np.sin(0.21 * np.arange(2000)) + np.random.default_rng(0).normal(0, 1e-3, 2000)
    return {
        "floats": harmophase.synthesize(**SIGNAL, tones=tones, intensity_modulation=light, start_index=9),
        "codes": harmophase.synthesize(**SIGNAL, intensity_modulation=light, adc_bits=12),
        "spectrum": harmophase.spectrum(phase, 1000.0, segment_length=256),
    }


@call("library: refusals")
def _(_):
    return {
        "no psi_m": refusal(harmophase.demodulate, samples()),
        "singular": refusal(harmophase.demodulate, samples(), psi_m=np.pi),
        "algorithm": refusal(harmophase.demodulate, samples(), psi_m=2, algorithm="osl"),
        "short": refusal(harmophase.demodulate, [1, 2], psi_m=2),
        "shapes": refusal(harmophase.analytic_error, psi_m=[1, 2], delta_psi=[0, 0.1, 0.2]),
    }


@call("routes: stated parameters", 1e-7)
def _(url):
    def post(route, **body):
        return httpx.post(f"{url}/v1/{route}", json=body, timeout=60).json()

    sweep = {"start": 1, "stop": 2, "count": 3}
    return {
        "demodulate": post("demodulate", samples=samples().tolist(), include=["time", "offset"], **STATED),
        "analytic": post("error/analytic", **ERRORS | {"psi_m": sweep}),
        "simulated": post("error/simulated", **ERRORS, trials=200),
        "recommend": post("recommend", **BUDGET),
        "tolerance": post("tolerance", psi_m=1.5, max_error=1e-3),
        "synthesize": post("synthesize", **SIGNAL, tones=[{"amplitude": 1, "frequency": 0.004}]),
        "misspelt": post("tolerance", psim=1.5),
        "algorithms": httpx.get(f"{url}/v1/algorithms").json(),
    }


@call("routes: binary replies and a stream")
def _(url):
    def post(format):
        query = STATED | {"dtype": "int16", "format": format}
        return httpx.post(f"{url}/v1/demodulate", params=query, content=samples().tobytes(), timeout=60)

    raw, table = post("raw"), post("csv").text
    with connect(f"{url.replace('http', 'ws')}/v1/stream") as stream:
        stream.send(json.dumps(STATED | {"dtype": "int16"}))
        stream.send(samples().tobytes())
        stream.send('{"end": true}')
        frames = [json.loads(stream.recv(60)) for _ in range(2)]
    return {
        "headers": {name: value for name, value in raw.headers.items() if name.startswith("x-harmophase")},
        "raw": np.frombuffer(raw.content, "<f8"),
        "npy": np.load(io.BytesIO(post("npy").content)),
        "heading": table.splitlines()[0],
        "csv": np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1),
        "stream": {"phase": frames[0]["phase"] + frames[1]["phase"], "end": frames[1]["end"]},
    }


@call("client", FITTED)
def _(url):
    with Client(url, block_bytes=6000) as client, client.stream(**STATED) as stream:
        spectrum = client.spectrum(samples(), **STATED)
        return {
            "demodulate": client.demodulate(samples(), **STATED),
            "stream": harmophase.join([stream.push(samples()), stream.finish()]),
            "calibrate": client.calibrate(samples(), **STATED),
            "spectrum": {"frequency": spectrum.frequency, "amplitude": spectrum.tone.amplitude},
            "inspect": client.inspect(npy(samples())),
            "analytic": client.analytic_error(**ERRORS),
            "simulated": client.simulated_error(**ERRORS, trials=200),
            "recommend": client.recommend(**BUDGET),
            "tolerance": client.tolerance(psi_m=1.5, max_error=1e-3),
            "synthesize": client.synthesize(**SIGNAL),
            "health": client.health().status,
            "refusal": refusal(client.demodulate, samples(), psi_m=np.pi),
        }


@call("command")
def _(_):
    saved = ["--calibration", STORED / "calibration.json", "--channel", "0", "--json", "--strict"]
    done = subprocess.run([*COMMAND, "demodulate", STORED / "recording.npy", *saved], capture_output=True)
    return {"exit": done.returncode, "reply": json.loads(done.stdout)}


@call("stored: calibrations")
def _(url):
    saved, record = (
        harmophase.Calibration.load(STORED / "calibration.json"),
        np.load(STORED / "recording.npy"),
    )
    both = json.loads((STORED / "calibrations.json").read_text("utf-8"))
    body = {"samples": record.tolist(), "channel": "all", "calibration": both}
    return {
        "loaded": saved,
        "saved again": saved.to_dict(),
        "applied": harmophase.demodulate(record[0], calibration=saved, include=["amplitude", "offset"]),
        "sent": httpx.post(f"{url}/v1/demodulate", json=body, timeout=60).json(),
    }


@call("stored: results")
def _(_):
    archive, reply = (STORED / "result.npz").read_bytes(), json.loads((STORED / "result.json").read_bytes())
    with open_recording(STORED / "result.csv", channel="all") as file:
        described = (
            "format",
            "sample_rate",
            "modulation_frequency",
            "warnings",
            "names",
            "units",
            "n_samples",
        )
        table = {name: getattr(file, name) for name in described} | {"read": file.read(0, file.n_samples)}
    return {
        "npz as a result": demodulation_from(read_npz(archive), ()),
        "npz as a recording": read_recording(archive),
        "csv as a recording": read_recording((STORED / "result.csv").read_bytes()),
        "csv opened": table,
        "json as a reply": DemodulateReply.model_validate(reply),
        "json's calibration": harmophase.Calibration.from_dict(reply["calibration"]),
    }
