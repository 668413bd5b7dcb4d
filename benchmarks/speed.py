"""Each speed and memory target beside its baseline, in one run: `python -m benchmarks.speed [ROW ...]`."""

import argparse
import io
import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.baselines import classic_pgc, plain_formula
from benchmarks.harness import (
    MIB,
    Row,
    chosen,
    conclude,
    hardware,
    int16_record,
    medians,
    peak_above_idle,
    poster,
    record,
)
from harmophase import demodulate
from harmophase.formats import read_recording
from tests.servers import free_port, is_up, server_process, wait_for

RAW_CALL = "/v1/demodulate?psi_m=1.9&dtype=int16&format=raw"


def row(work, ours, baseline, target, *, at_most=False, unit="ms", note=""):
    ratio, scale = ours / baseline if at_most else baseline / ours, 1e3 if unit == "ms" else 1 / MIB
    measured = f"{ratio:.2f} times ({ours * scale:.4g}, {baseline * scale:.4g} {unit}{note and '; '}{note})"
    met = ratio <= target if at_most else ratio >= target
    return Row(work, measured, f"{'≤' if at_most else '≥'} {target:g}", met)


def arctan2_floor(phase):
    """A call that does nothing but `arctan2` for as many phases, in cache-sized blocks."""
    sine, cosine, out = np.sin(phase[: 2**14]), np.cos(phase[: 2**14]), np.empty(2**14)
    return lambda: [np.arctan2(sine, cosine, out=out) for _ in range(round(len(phase) / 2**14))]


@contextmanager
def baseline_server():
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", "benchmarks.baselines", str(port)]) as process:
        try:
            wait_for(lambda: is_up(f"http://127.0.0.1:{port}"))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def four_plus_one():
    samples = int16_record(2**24)
    phase = demodulate(samples, psi_m=1.9).phase
    np.testing.assert_allclose(phase, plain_formula(samples, 1.9), rtol=0, atol=1e-9)
    formula, one, two, floor = medians(
        lambda: plain_formula(samples, 1.9),
        lambda: demodulate(samples, psi_m=1.9, threads=1),
        lambda: demodulate(samples, psi_m=1.9, threads=2),
        arctan2_floor(phase),
    )
    yield row("4+1, 2^24 int16, one thread", one, formula, 3, note=f"{one / floor:.2f} × arctan2 alone")
    yield row("the same, two threads", two, formula, 4, note=f"{two / floor:.2f} × arctan2 alone")


def round_trip():
    samples = int16_record(2**24)
    with server_process() as (_, url), baseline_server() as plain_url:
        ours = poster(url, RAW_CALL, samples.tobytes())
        np.testing.assert_allclose(
            np.frombuffer(reply := ours()), plain_formula(samples, 1.9), rtol=0, atol=1e-9
        )
        echo = poster(plain_url, f"/echo?size={len(reply)}", samples.tobytes())
        formula, trip, transfer = medians(lambda: plain_formula(samples, 1.9), ours, echo)
    yield row("the same over HTTP", trip, formula, 1.8, note=f"the bytes alone take {1e3 * transfer:.0f} ms")


def calibration():
    from benchmarks.deepfmkit_rivals import SETTLING, rivals

    signal = record(4_000_000, 32, 2.63, delta_psi=0.05)

    def ours(**more):
        return demodulate(signal.samples, psi_m=2.63, samples_per_period=32, calibrate="once", **more)

    def error_of(result):
        error = result.phase - np.interp(result.index, np.arange(len(signal.phase)), signal.phase)
        return np.sqrt(np.mean(np.angle(np.exp(1j * error[int(SETTLING * len(error)) :])) ** 2))

    error = error_of(result := ours())
    others = rivals(signal, 2.63, 32, 1e-3)
    seconds, floor, *theirs = medians(
        ours, arctan2_floor(result.phase), *(rival.call for rival in others), repeats=5
    )
    measured = f"{1e3 * seconds:.4g} ms; {seconds / floor:.0f} × arctan2 alone"
    yield Row("calibrate and demodulate 4 million samples", measured)
    for rival, taken in zip(others, theirs, strict=True):
        yield row(f"against DeepFMKit's {rival.name}", seconds, taken * len(signal.samples) / rival.count, 60)
        yield Row(
            "the same: RMS error, rad", f"{error:.2e}", f"< {rival.rms_error:.2e}", error < rival.rms_error
        )


def compensated():
    whole, fractional = (record(2**22, period, 2.63).samples for period in (32, 32.37))
    pgc, at_whole, at_fraction, floor = medians(
        lambda: classic_pgc(whole, 2.63, 32),
        lambda: demodulate(whole, psi_m=2.63, samples_per_period=32, threads=1),
        lambda: demodulate(fractional, psi_m=2.63, samples_per_period=32.37, threads=1),
        arctan2_floor(classic_pgc(whole, 2.63, 32)),
    )
    for period, seconds, target in ((32, at_whole, 5), (32.37, at_fraction, 1)):
        yield row(
            f"compensated, N = {period}, one thread",
            seconds,
            pgc,
            target,
            note=f"{seconds / floor:.1f} × arctan2 alone",
        )


def latency():
    body = json.dumps({"psi_m": 1.9, "samples": record(1024).samples.tolist()}).encode()
    with server_process() as (_, url), baseline_server() as plain_url:
        routes = ((url, "/v1/demodulate"), (plain_url, "/empty"), (plain_url, "/unread"))
        ours, empty, unread = medians(
            *(poster(*route, body, "application/json") for route in routes), repeats=2000
        )
    note = f"{ours / unread:.1f} × a route that does not even read its body"
    yield row("a JSON call with 1,024 samples", ours, empty, 2, at_most=True, note=note)


def text():
    samples = record(10**6).samples
    for name, table in (
        ("one column", samples),
        ("time and signal", np.transpose([np.arange(10**6) / 2e5, samples])),
    ):
        file = io.BytesIO()
        np.savetxt(file, table, fmt="%.7g", delimiter=",")
        with tempfile.NamedTemporaryFile() as saved:
            saved.write(data := file.getvalue())
            saved.flush()
            ours, loadtxt = medians(
                partial(read_recording, data), partial(np.loadtxt, saved.name, delimiter=",")
            )
        yield row(f"a CSV of a million rows, {name}", ours, loadtxt, 1.5, at_most=True)


def peak_memory():
    body = int16_record(128 * MIB).tobytes()
    with server_process() as (process, url):
        poster(url, RAW_CALL, body[:MIB])()
        peak, reply = peak_above_idle(process.pid, poster(url, RAW_CALL, body))
    yield row("peak memory, 256 MiB body", peak, len(body) + len(reply), 1.5, at_most=True, unit="MiB")


def main():
    groups = (four_plus_one, round_trip, calibration, compensated, latency, text, peak_memory)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(each.__name__ for each in groups)}")
    groups = chosen(parser, groups, parser.parse_args().rows)
    print(f"{hardware()}\nIn brackets: harmophase, then the baseline.")
    with threadpool_limits(1, user_api="blas"):
        conclude(*(group() for group in groups))


if __name__ == "__main__":
    main()
