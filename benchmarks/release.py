"""The engine of an earlier commit, taken from the repository's history and run in a process of its own."""

import hashlib
import io
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np

COMMIT = "d1f2ccd"
ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("HARMOPHASE_BENCH_CACHE", ROOT / "build" / "benchmarks"))


def fingerprint(samples, options):
    digest = hashlib.sha256()
    for name, value in [("samples", samples), *sorted(options.items())]:
        is_array = isinstance(value, np.ndarray)
        digest.update(name.encode() + (value.tobytes() if is_array else repr(value).encode()))
    return digest.hexdigest()[:32]


class Release(AbstractContextManager):
    """Its process starts with the first call that is not cached."""

    def __init__(self, folder=FOLDER):
        self._folder, self._stack = Path(folder).resolve() / COMMIT, ExitStack()

    def __exit__(self, *details):
        self._stack.close()

    def answer(self, samples, options):
        """As `benchmarks.answers.answer`."""
        pickle.dump((samples, options), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def cached_answer(self, samples, options):
        """The cache goes by the samples and options themselves, so a changed record is run again."""
        path = self._folder / "answers" / f"{fingerprint(samples, options)}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{os.getpid()}")
            unfinished.write_bytes(pickle.dumps(self.answer(samples, options)))
            unfinished.replace(path)
        return pickle.loads(path.read_bytes())

    def _unpacked(self):
        if not (engine := self._folder / "engine").exists():
            git = subprocess.run(
                ["git", "archive", "--format=zip", COMMIT, "engine"], cwd=ROOT, capture_output=True
            )
            if git.returncode:
                sys.exit(f"This needs a clone with the commit {COMMIT}. Git says: {git.stderr.decode()}")
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as unfinished:
                zipfile.ZipFile(io.BytesIO(git.stdout)).extractall(unfinished)
                Path(unfinished, "engine").rename(engine)
        return engine

    @cached_property
    def _process(self):
        engine = self._unpacked()
        process = subprocess.Popen(
            [sys.executable, "-c", "from benchmarks.answers import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": str(engine)},
        )
        self._stack.enter_context(process)
        if not Path(imported := pickle.load(process.stdout)).is_relative_to(engine):
            sys.exit(f"The process for {COMMIT} imported {imported}, so nothing would be compared.")
        return process
