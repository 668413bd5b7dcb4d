"""The shipped nginx configuration in front of two real replicas."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import pytest

from harmophase import demodulate, join
from harmophase_service.client import Client
from tests.servers import free_port, is_up, refused, server_process, wait_for
from tests.signals import fringe, tone

CONFIGURATION = Path(__file__).parents[2] / "deploy/nginx.conf"


@pytest.fixture
def cluster(tmp_path):
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not nginx:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("nginx is not installed")
    with ExitStack() as stack:
        replicas = [stack.enter_context(server_process(api_key="sesame")) for _ in range(2)]
        port = free_port()
        changes = {
            "/tmp/": f"{tmp_path}/",
            "/dev/stdout": f"{tmp_path}/access.log",
            "listen 8080": f"listen 127.0.0.1:{port}",
            **{f"replica-{n}:8000": url.removeprefix("http://") for n, (_, url) in enumerate(replicas, 1)},
        }
        text = CONFIGURATION.read_text(encoding="utf-8")
        for shipped, here in changes.items():
            assert shipped in text
            text = text.replace(shipped, here)
        (tmp_path / "nginx.conf").write_text(text, encoding="utf-8")
        proxy = subprocess.Popen([nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf", "-g", "daemon off;"])
        stack.callback(proxy.wait)
        stack.callback(proxy.terminate)
        wait_for(lambda: is_up(f"http://127.0.0.1:{port}"))
        yield f"http://127.0.0.1:{port}", replicas


def test_a_record_survives_the_loss_of_a_replica(cluster):
    url, replicas = cluster
    samples = (fringe(tone(40, 50_000), 2**20, 1.9, offset=0, noise=1e-3) * 2e4).astype(np.int16)
    whole = demodulate(samples, psi_m=1.9)

    with Client(url, api_key="sesame", block_bytes=2**27) as client:
        large = np.tile(samples[:1_000_000], 20)
        np.testing.assert_array_equal(
            client.demodulate(large, psi_m=1.9).phase, demodulate(large, psi_m=1.9).phase
        )
        with client.stream(psi_m=1.9) as stream:
            streamed = join([*map(stream.push, np.array_split(samples, 3)), stream.finish()])
        np.testing.assert_allclose(streamed.phase, whole.phase, rtol=0, atol=1e-9)

    parts = []
    with Client(url, api_key="sesame", block_bytes=2**17) as client:
        for part in client.demodulate_blocks(
            lambda start, stop: samples[start:stop], len(samples), psi_m=1.9
        ):
            parts.append(part)
            if len(parts) == 6:
                assert all(
                    "/v1/demodulate" in httpx.get(f"{address}/metrics").text for _, address in replicas
                )
                replicas[0][0].kill()
    assert len(parts) > 12
    np.testing.assert_allclose(join(parts).phase, whole.phase, rtol=0, atol=1e-12)

    replicas[1][0].kill()
    replicas[1][0].wait()
    refused(httpx.get(f"{url}/healthz"), 503, "replica_lost")
