"""Calls that came with 0.2.0. Each returns what follows from its arguments, and nothing that is fitted."""

import io
from functools import partial

import httpx
import numpy as np

import harmophase
from harmophase_service.client import Client
from tests.compatibility import calls
from tests.compatibility.calls import BUDGET, SIGNAL, STATED, npy, refusal, samples

CALLS = {}
BENCH = {
    "drive": [{"order": 2, "size": 0.03, "phase": 0.7}],
    "light": [{"order": 1, "size": 0.1, "phase": 1.0}],
    "fringe": [{"order": 2, "size": 0.005, "phase": 0.9}],
    "crosstalk": [{"order": 1, "size": 0.03, "phase": 0.5}],
    "response": {"low_pass": [0.1], "ac_coupling": 0.0},
    "visibility": 0.67,
}
HARDWARE = {"samples_per_period": 20, "bench": BENCH, "correct_bench": True}
WEIGHTS = {"algorithm": "robust", "psi_m": 3.0, "samples_per_period": 16, "order": 0}
call = partial(calls.call, tolerance=1e-6, among=CALLS)


def phases(result):
    return {
        name: getattr(result, name) for name in ("phase", "index", "next_index", "algorithm", "output_rate")
    }


@call("library: linear algorithms on a stated bench")
def _(_):
    made = harmophase.synthesize(**STATED, bench=BENCH, n_samples=2000, phase_rate=0.02).samples
    light = {"intensity_modulation": harmophase.IntensityModulation(0.1, 1.0), "dark_offset": 0.2}
    return {
        "samples": made,
        "light": phases(harmophase.demodulate(made, algorithm="compensated", **light, **STATED)),
        **{
            name: phases(harmophase.demodulate(made, algorithm=name, bench=BENCH, **STATED))
            for name in ("compensated", "robust", "ols")
        },
    }


@call("library: a bench's members")
def _(_):
    bench, angles = harmophase.Bench.from_dict(BENCH), np.array([0.3, 1.7, 4.0])
    return {
        "bench": bench,
        "document": bench.to_dict(),
        "mirrored": bench.mirrored().to_dict(),
        "relit": bench.with_first_light(0.2, 0.4).first_light,
        **{
            name: getattr(bench, name)(angles)
            for name in ("shift", "shift_slope", "gain", "pickup", "fringe_at")
        },
        "signal": bench.signal(2.4, angles, 0.5),
        "lines": bench.line_strengths(2.4)[:6],
    }


@call("library: weights, and analysis of a bench")
def _(_):
    advice = harmophase.recommend(**HARDWARE, **BUDGET | {"delta_psi": 0.002, "delta_theta": 0.002})
    return {
        "weights": harmophase.weights(**WEIGHTS),
        "whole weights": harmophase.weights(**WEIGHTS, bits=12),
        "simulated": harmophase.simulated_error(psi_m=[2.0, 2.6], delta_psi=0.01, **HARDWARE),
        "tolerance": harmophase.tolerance(psi_m=2.6, max_error=0.02, **HARDWARE),
        "advice": {"ranges": advice.ranges, "best_psi_m": advice.best_psi_m, "best_error": advice.best_error},
    }


@call("library: the spectrum of a result")
def _(_):
    found = harmophase.spectrum(harmophase.demodulate(samples(), algorithm="compensated", **STATED))
    return {"frequency": found.frequency, "asd": found.asd, "amplitude": found.tone.amplitude}


@call("library: refusals of a bench and a reference")
def _(_):
    noise = np.random.default_rng(0).normal(size=len(samples()))
    return {
        "key": refusal(harmophase.demodulate, samples(), bench={"driev": []}, **STATED),
        "model": refusal(harmophase.calibrate, samples(), model="full"),
        "no carrier": refusal(harmophase.demodulate, samples(), reference=noise, **STATED),
        "newer": refusal(harmophase.Calibration.from_dict, {"version": 1000}),
    }


@call("routes and client: weights, report and a bench")
def _(url):
    with Client(url) as client:
        report = client.report(npy(samples()), algorithm="compensated", figures=["phase"], **STATED)
        return {
            "weights": client.weights(**WEIGHTS, bits=12),
            "route": httpx.post(f"{url}/v1/weights", json=WEIGHTS).json(),
            "synthesize": client.synthesize(**SIGNAL, bench=BENCH).samples,
            "report": {
                "phase": report.phase,
                "tone": report.spectrum.tone.amplitude,
                "figure": "<svg" in report.figures["phase"],
            },
        }


@call("routes: the layout of a reply with its uncertainty")
def _(url):
    def post(format):
        query = STATED | {"dtype": "int16", "include": ["time", "uncertainty"], "format": format}
        return httpx.post(f"{url}/v1/demodulate", params=query, content=samples().tobytes(), timeout=60)

    return {
        "headers": {name: True for name in post("raw").headers if name.startswith("x-harmophase")},
        "arrays": dict.fromkeys(np.load(io.BytesIO(post("npz").content)), True),
        "heading": post("csv").text.splitlines()[0],
    }
