"""The container and cluster files agree with the service, which can be checked without running them."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import yaml

from harmophase_service.settings import Settings
from tests.servers import free_port

ROOT = Path(__file__).parents[2]


def text_of(path):
    return (ROOT / path).read_text(encoding="utf-8")


DOCKERFILE = text_of("Dockerfile")
PROJECT = tomllib.loads(text_of("pyproject.toml"))["project"]


def test_the_health_check_tells_a_running_service_from_none(url):
    command = json.loads(re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", DOCKERFILE)[1])

    def status(port):
        variables = os.environ | {"HARMOPHASE_PORT": str(port)}
        return subprocess.run([sys.executable, *command[1:]], env=variables, capture_output=True).returncode

    assert (status(httpx.URL(url).port), status(free_port())) == (0, 1)


def test_the_image_copies_what_exists_and_pins_every_dependency():
    copied = [name for line in re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.M) for name in line.split()]
    assert {f"!{name}" for name in copied} <= set(text_of(".dockerignore").split())
    assert all((ROOT / name).exists() for name in copied)
    pinned = {
        name.lower().replace("_", "-") for name in re.findall(r"^(.+)==", text_of("constraints.txt"), re.M)
    }
    assert {re.match(r"[\w-]+", each)[0] for each in PROJECT["dependencies"]} <= pinned
    assert all(re.search("[>=]=", each) for each in PROJECT["dependencies"]), "'make lowest' needs a bound"


def test_every_variable_is_a_setting_and_every_setting_is_documented():
    def named(*paths):
        text = "".join(text_of(path) for path in paths)
        return {name.lower() for name in re.findall(r"HARMOPHASE_([A-Z_]+)", text)}

    assert named("Dockerfile", "docker-compose.yml", "deploy/kubernetes.yaml", "deploy/nginx.conf") <= set(
        Settings.model_fields
    )
    assert set(Settings.model_fields) <= named("docs/operation.md")


def test_compose_runs_the_replicas_that_nginx_names():
    services = yaml.safe_load(text_of("docker-compose.yml"))["services"]
    named = set(re.findall(r"server ([\w-]+):8000", text_of("deploy/nginx.conf")))
    assert named == set(services["proxy"]["depends_on"]) <= set(services)
    assert int(services["harmophase"]["stop_grace_period"][:-1]) > Settings().shutdown_seconds


def test_the_cluster_objects_fit_together():
    deployment, service, scaler = yaml.safe_load_all(text_of("deploy/kubernetes.yaml"))
    pod = deployment["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    assert (
        service["spec"]["selector"]
        == deployment["spec"]["selector"]["matchLabels"]
        == pod["metadata"]["labels"]
    )
    assert scaler["spec"]["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
    assert container["ports"][0]["containerPort"] == Settings().port
    assert container["image"].endswith(PROJECT["version"])
    assert pod["spec"]["terminationGracePeriodSeconds"] > Settings().shutdown_seconds
    assert pod["spec"]["enableServiceLinks"] is False
