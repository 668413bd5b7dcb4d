"""Real servers on loopback: in a thread for most tests, in a process where the process matters."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import httpx
import uvicorn

from harmophase_service.app import create_app
from harmophase_service.server import connection_options
from harmophase_service.settings import Settings

COMMAND = [sys.executable, "-m", "harmophase_service"]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_up(url):
    try:
        return httpx.get(f"{url}/healthz").is_success
    except httpx.TransportError:
        return False


@contextmanager
def serving(tls=(None, None), connection=None, **values):
    """Yields the URL of a service with these settings. `tls` is a certificate's and its key's path.

    `connection` replaces options of uvicorn.
    """
    settings = Settings(**values)
    config = uvicorn.Config(
        create_app(settings),
        port=0,
        log_config=None,
        ssl_certfile=tls[0],
        ssl_keyfile=tls[1],
        **connection_options(settings) | {"timeout_graceful_shutdown": 2} | (connection or {}),
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    wait_for(lambda: server.started)
    try:
        yield f"{'https' if tls[0] else 'http'}://127.0.0.1:{server.servers[0].sockets[0].getsockname()[1]}"
    finally:
        server.should_exit = True
        thread.join()


@contextmanager
def server_process(*arguments, log=subprocess.DEVNULL, **settings):
    """Yields `harmophase serve` as a process, and its URL."""
    port = free_port()
    variables = {f"HARMOPHASE_{name.upper()}": str(value) for name, value in settings.items()}
    process = subprocess.Popen(
        [*COMMAND, "serve", "--port", str(port), *arguments], env=os.environ | variables, stderr=log
    )
    try:
        wait_for(lambda: is_up(f"http://127.0.0.1:{port}"))
        yield process, f"http://127.0.0.1:{port}"
    finally:
        process.terminate()
        process.wait(90)


def refused(response, status, code, words=""):
    """Check that a response is this refusal, and return its document."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (problem["status"], problem["code"]) == (status, code), problem
    assert words in problem["detail"]
    return problem
