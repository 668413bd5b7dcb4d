"""The releases, installed from the repository's history, and a process in which to run each version."""

import hashlib
import io
import multiprocessing
import os
import pickle
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import httpx

ROOT = Path(__file__).resolve().parents[1]
COMMITS = {"0.1.0": "fef346f", "0.2.0": "d1f2ccd"}
RELEASES = list(COMMITS)
TREE = "tree"
_PACKAGE_FOLDERS = ("engine", "service", "site")
_START_SECONDS = 120


class MissingHistoryError(Exception):
    pass


def install(commit):
    """Unpack a commit into `build/`. It uses the third-party packages of the running Python."""
    folder = ROOT / "build" / "releases" / commit
    if folder.is_dir():
        return folder
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        raise MissingHistoryError(
            f"The release {commit} is not in this checkout's history. In a shallow clone, run "
            f"'git fetch --unshallow'. Git said: {archive.stderr.decode().strip()}"
        )
    folder.parent.mkdir(parents=True, exist_ok=True)
    unfinished = Path(tempfile.mkdtemp(dir=folder.parent))
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(unfinished)
    version = tomllib.loads((unfinished / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    metadata = unfinished / "site" / f"harmophase-{version}.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: harmophase\nVersion: {version}\n")
    # 0.2.0's service starts only if this folder exists. It is for the workbench, which nothing here loads.
    (unfinished / "site/youplot/vendor").mkdir(parents=True)
    (unfinished / "site/youplot/__init__.py").touch()
    return Path(shutil.move(unfinished, folder))


class Version(ExitStack):
    """One version of harmophase. A `with` statement ends its processes."""

    def __init__(self, name):
        super().__init__()
        self.name = name
        self.folder = ROOT if name == TREE else install(COMMITS[name])
        self._paths = [str(self.folder / each) for each in _PACKAGE_FOLDERS]
        self._runs, self._services = {}, {}
        self._process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, (self._paths,))
        self.callback(self._process.shutdown, cancel_futures=True)

    def start(self, program, *arguments, **keywords):
        """The future result of a function under this version. The same call is run only once."""
        key = hashlib.sha256(pickle.dumps((program, arguments, keywords))).digest()
        if key not in self._runs:
            self._runs[key] = self._process.submit(program, *arguments, **keywords)
        return self._runs[key]

    def serve(self, **settings):
        """`harmophase serve` with these settings, started if need be. Its `url` waits until it answers."""
        key = tuple(settings.items())
        if key not in self._services:
            with socket.create_server(("127.0.0.1", 0)) as listener:
                port = listener.getsockname()[1]
            variables = {f"HARMOPHASE_{name.upper()}": str(value) for name, value in settings.items()}
            variables |= {"PYTHONPATH": os.pathsep.join(self._paths), "HARMOPHASE_LOG_LEVEL": "error"}
            command = [sys.executable, "-m", "harmophase_service", "serve", "--port", str(port)]
            process = self.enter_context(subprocess.Popen(command, env=os.environ | variables))
            self.callback(process.kill)
            self._services[key] = _Service(process, f"http://127.0.0.1:{port}")
        return self._services[key]

    @property
    def url(self):
        """Of this version's service with the default settings."""
        return self.serve().url


class _Service:
    def __init__(self, process, url):
        self._process, self._url, self._is_up = process, url, False

    @property
    def url(self):
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_up:
            assert self._process.poll() is None, "the service ended"
            assert time.monotonic() < deadline, "the service did not start"
            try:
                self._is_up = httpx.get(f"{self._url}/healthz").is_success
            except httpx.TransportError:
                time.sleep(0.2)
        return self._url


def _enter(paths):
    sys.path[:0] = paths
    import harmophase
    import harmophase_service

    # Otherwise this tree would be compared with itself.
    for package, path in zip((harmophase, harmophase_service), paths, strict=False):
        assert Path(package.__file__).is_relative_to(path), package.__file__
