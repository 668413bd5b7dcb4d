"""32 mixed clients against a service of its own on loopback: `python -m benchmarks.soak [SECONDS]`.

Every reply must be right or a clean 503, and the service's memory must not grow.
"""

import io
import json
import socket
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

import harmophase
from benchmarks.harness import MIB, Row, conclude, hardware, int16_record, memory, record
from harmophase_service.client import Client, ServiceUnavailable
from tests.servers import server_process

CLIENTS = 32
MAX_SECONDS = 600
MAX_CALLS = 20_000
SAMPLES = int16_record(2**21 + 1)
PHASE = harmophase.demodulate(SAMPLES, psi_m=1.9).phase
OFF = record(64_000, 32, 2.63, delta_psi=0.05).samples
SWEEP = np.linspace(0.5, 2.5, 5000)


def close(values, expected):
    return np.shape(values) == np.shape(expected) and np.allclose(values, expected, rtol=0, atol=1e-9)


def http_calls():
    """For each kind of call: its path, its body, and the check of its reply."""
    errors = harmophase.simulated_error(psi_m=SWEEP, delta_psi=0.02).error
    return {
        "json": (
            "demodulate?psi_m=1.9",
            json.dumps(SAMPLES[:1025].tolist()),
            lambda r: close(r.json()["phase"], PHASE[:256]),
        ),
        "raw": (
            "demodulate?psi_m=1.9&dtype=i2&format=raw",
            SAMPLES.tobytes(),
            lambda r: close(np.frombuffer(r.content), PHASE),
        ),
        "csv": (
            "demodulate?psi_m=1.9&format=npy",
            "\n".join(map(str, SAMPLES[:100_001])),
            lambda r: close(np.load(io.BytesIO(r.content)), PHASE[:25_000]),
        ),
        "calibrate": (
            "calibrate?psi_m=2.63&samples_per_period=32&dtype=f8",
            OFF.tobytes(),
            lambda r: abs(r.json()["delta_psi"] - 0.05) < 1e-4,
        ),
        "grid": (
            "error/simulated",
            json.dumps({"psi_m": SWEEP.tolist(), "delta_psi": 0.02}),
            lambda r: close(r.json()["error"], errors),
        ),
        "plot": (
            "demodulate?psi_m=1.9&dtype=i2&format=png",
            SAMPLES[:40_001].tobytes(),
            lambda r: r.content.startswith(b"\x89PNG"),
        ),
    }


def stream(client):
    try:
        with client.stream(psi_m=1.9) as opened:
            parts = [*map(opened.push, np.array_split(SAMPLES[:100_001], 5)), opened.finish()]
    except ServiceUnavailable as refusal:
        return "503" if refusal.status == 503 else "WRONG"
    return "right" if close(harmophase.join(parts).phase, PHASE[:25_000]) else "WRONG"


def leave(url):
    with socket.create_connection(("127.0.0.1", httpx.URL(url).port)) as connection:
        connection.sendall(
            b"POST /v1/inspect HTTP/1.1\r\nHost: soak\r\nContent-Length: 50000000\r\n\r\n1\n2\n"
        )
    return "left midway"


def judge(response, check):
    if (
        response.status_code == 503
        and "retry-after" in response.headers
        and response.json()["code"] == "busy"
    ):
        return "503"
    return "right" if response.status_code == 200 and check(response) else "WRONG"


def one_client(url, seed, deadline, calls):
    choose, tally = np.random.default_rng(seed), Counter()
    with Client(url, retries=0) as client:
        while time.monotonic() < deadline and tally.total() < MAX_CALLS:
            kind = choose.choice([*calls, "stream", "leave"])
            if kind in calls:
                path, body, check = calls[kind]
                verdict = judge(client.connection.http.post(f"v1/{path}", content=body), check)
            else:
                verdict = stream(client) if kind == "stream" else leave(url)
            tally[verdict] += 1
            time.sleep(0.2 if verdict == "503" else 0)
    return tally


def rows(seconds):
    calls, resident, health = http_calls(), [], []
    with server_process() as (process, url), ThreadPoolExecutor(CLIENTS) as pool, httpx.Client() as probe:
        deadline = time.monotonic() + seconds
        running = [pool.submit(one_client, url, seed, deadline, calls) for seed in range(CLIENTS)]
        while time.monotonic() < deadline:
            resident.append(memory(process.pid, "VmRSS") / MIB)
            health.append(1e3 * probe.get(f"{url}/healthz").raise_for_status().elapsed.total_seconds())
            time.sleep(0.2)
        tally = sum((future.result() for future in running), Counter())
    quarters = [statistics.median(part) for part in np.array_split(resident, 4)]
    print(f"{hardware()}; {CLIENTS} clients for {seconds:g} s\nReplies: {dict(tally)}")
    growth, sizes = quarters[3] / quarters[1], ", ".join(f"{quarter:.0f}" for quarter in quarters)
    yield Row("right replies", str(tally["right"]), "> 0", tally["right"] > 0)
    yield Row("wrong replies", str(tally["WRONG"]), "0", not tally["WRONG"])
    yield Row("resident memory, last quarter ÷ second", f"{growth:.2f} ({sizes} MiB)", "≤ 1.1", growth <= 1.1)
    yield Row("/healthz", f"median {statistics.median(health):.0f} ms, slowest {max(health):.0f} ms")


if __name__ == "__main__":
    conclude(rows(min(float(sys.argv[1]) if sys.argv[1:] else 120, MAX_SECONDS)))
