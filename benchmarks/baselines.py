"""What harmophase is measured against. `python -m benchmarks.baselines PORT` serves the baseline routes."""

import sys

import numpy as np
import uvicorn
from fastapi import FastAPI, Request, Response
from pydantic import BaseModel
from scipy import signal, special


def plain_formula(samples, psi_m):
    values = samples.astype(float)
    span = (len(values) - 1) // 4 * 4
    u0, u1, u2, u3, u4 = (values[start : start + span : 4] for start in range(5))
    k = -(1 - np.cos(psi_m)) / np.sin(psi_m)
    return np.unwrap(np.arctan2(k * (2 * u0 + 4 * u1 - 4 * u3 - 2 * u4), u0 - 4 * u1 + 6 * u2 - 4 * u3 + u4))


def classic_pgc(samples, psi_m, period):
    """Its carriers are one period computed once, so that it spends no time on sines."""
    carrier, periods = 2 * np.pi * np.arange(period) / period, samples.reshape(-1, period)
    sine = signal.resample_poly((periods * np.sin(carrier)).ravel(), 1, period) / -special.jv(1, psi_m)
    cosine = signal.resample_poly((periods * np.cos(2 * carrier)).ravel(), 1, period) / special.jv(2, psi_m)
    return np.unwrap(np.arctan2(sine, cosine))


class Call(BaseModel):
    samples: list[float]
    psi_m: float


app = FastAPI()


@app.get("/healthz")
def health():
    return {}


@app.post("/empty")
def empty(call: Call):
    return {}


@app.post("/unread")
async def unread():
    return {}


@app.post("/echo")
async def echo(request: Request, size: int):
    async for _ in request.stream():
        pass
    return Response(bytes(size))


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), log_level="warning", timeout_keep_alive=75)
