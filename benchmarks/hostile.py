"""No small request is expensive: `python -m benchmarks.hostile [COUNT] [BUDGET_MIB]`. Linux only.

It starts a service of its own on loopback, under a memory cap, and sends it COUNT seeded requests, mixed with
small ones that are known to ask for much. A client leaves when it has waited a few seconds.
"""

import http.client
import json
import resource
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from benchmarks.harness import MIB, Row, conclude, hardware, memory
from benchmarks.hostile_inputs import Conversation, Generator, known_inputs
from harmophase_service.settings import Settings
from harmophase_service.web.openapi import examples
from tests.servers import server_process

DEFAULT_COUNT, MAX_COUNT = 3000, 1_000_000
CLIENTS = 6
PATIENCE_SECONDS = 4
REQUESTS_PER_ROUND = 10_000
"""Every known input is sent once among so many generated requests."""
MAX_SECONDS = 3600
LEFT, FAILED = "left", "failed"


def post(address, call):
    with closing(http.client.HTTPConnection(address, timeout=PATIENCE_SECONDS)) as connection:
        # A refusal may come before the upload has ended.
        with suppress(ConnectionError):
            connection.request("POST", f"/v1/{call.path}", call.body, call.headers)
        response = connection.getresponse()
        while response.read(MIB):
            pass
        return response.status


def converse(address, conversation):
    try:
        with connect(f"ws://{address}/v1/stream", max_size=None, close_timeout=0.1, proxy=None) as socket:
            with suppress(ConnectionClosed):
                for frame in conversation.frames:
                    socket.send(frame)
            reply = ""
            with suppress(ConnectionClosed):
                while True:
                    reply = socket.recv(PATIENCE_SECONDS)
            if isinstance(reply, str) and reply.startswith('{"type":"about:blank"'):
                return json.loads(reply)["status"]
            return 200 if socket.protocol.close_code == 1000 else FAILED
    except InvalidStatus as denial:
        return denial.response.status_code


def send(address, call):
    """The status, or that the client left, or that the connection broke."""
    try:
        return (converse if isinstance(call, Conversation) else post)(address, call)
    except TimeoutError:
        return LEFT
    except (OSError, http.client.HTTPException):
        return FAILED


def resident_with_children(pid):
    total = 0
    with suppress(OSError, StopIteration):
        total = memory(pid, "VmRSS")
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                # Until it has started its program, a child shows its parent's memory.
                if Path(f"/proc/{child}/cmdline").read_bytes() != Path(f"/proc/{pid}/cmdline").read_bytes():
                    total += memory(child, "VmRSS")
    return total


def watch(stop, interval, measure):
    values = [measure()]
    while not stop.wait(interval):
        values.append(measure())
    return max(values)


def fetch(address, path):
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()


def health_seconds(address):
    started = time.perf_counter()
    assert '"ok"' in fetch(address, "/healthz")
    return time.perf_counter() - started


def seconds_until_idle(address):
    started = time.perf_counter()
    while "harmophase_requests_in_progress 1.0" not in fetch(address, "/metrics"):
        if time.perf_counter() - started > 60:
            break
        time.sleep(0.05)
    return time.perf_counter() - started


def warm_up(address):
    """The service loads SciPy and matplotlib when it first needs them. From then on they are part of idle."""
    with closing(http.client.HTTPConnection(address, timeout=120)) as connection:
        for name in ("calibrate", "spectrum"):
            connection.request("POST", f"/v1/{name}?format=png", json.dumps(examples()[name]))
            assert connection.getresponse().read().startswith(b"\x89PNG")


def campaign(address, count):
    """The number of each outcome, and the requests that went wrong."""
    known, generate, deadline = known_inputs(), Generator(), time.monotonic() + MAX_SECONDS
    order = [*range(count), *list(known) * -(-count // REQUESTS_PER_ROUND)]
    order = [order[at] for at in np.random.default_rng(0).permutation(len(order))]

    def one(name):
        if time.monotonic() > deadline:
            return "not sent"
        call = known[name] if name in known else generate(np.random.default_rng(name))
        # A known input must get its turn, or it would show nothing.
        while (outcome := send(address, call)) == 503 and name in known and time.monotonic() < deadline:
            time.sleep(0.5)
        return outcome

    with ThreadPoolExecutor(CLIENTS) as clients:
        outcomes = list(clients.map(one, order))
    wrong = [
        name for name, outcome in zip(order, outcomes, strict=True) if outcome in (500, FAILED, "not sent")
    ]
    return Counter(outcomes), wrong


def main(count, budget):
    stop = threading.Event()
    with (
        tempfile.TemporaryFile("w+") as log,
        server_process(log=log, log_level="warning", max_memory_bytes=budget) as (process, url),
        ThreadPoolExecutor(2) as watchers,
    ):
        address = url.removeprefix("http://")
        warm_up(address)
        idle = memory(process.pid, "VmRSS")
        # The cap counts memory that is reserved but never used, such as the threads' stacks.
        cap = 2 * budget + 1024 * MIB
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (cap, cap))
        peak = watchers.submit(watch, stop, 0.02, lambda: resident_with_children(process.pid))
        health = watchers.submit(watch, stop, 0.1, lambda: health_seconds(address))
        try:
            outcomes, wrong = campaign(address, count)
            lingering = seconds_until_idle(address)
        finally:
            stop.set()
        growth = (max(peak.result(), memory(process.pid, "VmHWM")) - idle) / budget
        log.seek(0)
        faults = [line for line in log if '"level":"error"' in line]
    rows = [
        ("requests that got a 500 or a broken connection", len(wrong), 0),
        ("faults in the log, a reached memory cap among them", len(faults), 0),
        ("peak memory above idle ÷ budget", growth, 1.25),
        ("slowest /healthz, seconds", health.result(), 1),
        ("work after the last client left, seconds", lingering, 5),
    ]
    print(f"{hardware()}; budget {budget / MIB:.0f} MiB, cap {cap / MIB:.0f} MiB, idle {idle / MIB:.0f} MiB")
    print(f"Outcomes: {dict(outcomes)}")
    for evidence in (*wrong[:20], *faults[:20]):
        print(evidence)
    conclude(Row(name, f"{value:.3g}", f"≤ {most}", value <= most) for name, value, most in rows)


if __name__ == "__main__":
    asked = min(int(sys.argv[1]), MAX_COUNT) if sys.argv[1:] else DEFAULT_COUNT
    main(asked, int(sys.argv[2]) * MIB if sys.argv[2:] else Settings().max_memory_bytes)
