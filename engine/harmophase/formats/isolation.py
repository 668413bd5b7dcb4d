"""Run a reader in a child process, because its library can crash or take any memory on a damaged file.

The file and the samples pass through a temporary folder. The child (`child.py`) writes a line for each amount
of memory that it wants and waits for the answer; its last line describes the recording or the refusal.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.formats.booking import reserve
from harmophase.formats.limits import MIB, ReadLimits
from harmophase.formats.objections import damaged, out_of_memory, require
from harmophase.formats.recording import Channel, Recording
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

INPUT_NAME, SAMPLES_NAME = "input", "samples"
_START_BYTES = 128 * MIB
"""An interpreter with NumPy and the largest of the libraries, until the child has measured itself."""
_PATIENCE_SECONDS = 30.0
_SECONDS_PER_MIB = 1.0
_WATCH_SECONDS = 0.01
"""A process touches some 20 MB of new memory in this time."""


@dataclass(frozen=True)
class IsolatedReader:
    """Calls `read` in a child that has imported `library`. `kind` names the file in messages."""

    read: Callable[[Path, ReadLimits], Recording]
    library: str
    kind: str

    def __call__(self, data: memoryview, limits: ReadLimits) -> Recording:
        require(self.library, self.kind)
        require("psutil", self.kind)
        reserve(_START_BYTES)
        try:
            with tempfile.TemporaryDirectory(prefix="harmophase-", ignore_cleanup_errors=True) as folder:
                Path(folder, INPUT_NAME).write_bytes(data)
                task = [self.read.__module__, self.read.__name__, self.library, self.kind, folder]
                reply = self._supervise(json.dumps([*task, astuple(limits)]), len(data))
                return _recording(reply, Path(folder, SAMPLES_NAME))
        except OSError as error:
            raise no_workspace(self.kind, error) from None

    def _supervise(self, task: str, n_bytes: int) -> dict[str, Any]:
        """The child's last line. It is ended if it outgrows its booking, hangs, or is not waited for."""
        import psutil

        deadline = time.monotonic() + _PATIENCE_SECONDS + _SECONDS_PER_MIB * n_bytes / MIB
        booked, worker = _START_BYTES, None
        with _start(task) as child, ThreadPoolExecutor(1) as listener:
            assert child.stdin is not None
            assert child.stdout is not None
            try:
                while True:
                    line = listener.submit(child.stdout.readline)
                    while not wait([line], _WATCH_SECONDS).done:
                        checkpoint()
                        if time.monotonic() > deadline:
                            raise damaged(self.kind, "reading it does not end")
                        if worker and _resident_bytes(worker) > booked:
                            raise out_of_memory(self.kind)
                    message: dict[str, Any] = json.loads(line.result())
                    if "wants" not in message:
                        reserve(-booked)
                        return message
                    reserve(message["wants"] - booked)
                    # On Windows, a virtual environment's python.exe only launches the process that works.
                    booked, worker = message["wants"], worker or psutil.Process(message["pid"])
                    os.write(child.stdin.fileno(), b"\n")
            except (json.JSONDecodeError, psutil.Error, OSError):
                if worker is None:
                    raise OSError(0, f"Python with {self.library} does not start") from None
                raise damaged(self.kind, "its structure cannot be read") from None
            finally:
                if worker and worker.pid != child.pid:
                    with contextlib.suppress(psutil.Error):
                        worker.kill()
                        worker.wait(_PATIENCE_SECONDS)  # Windows deletes no file that is still open.
                child.kill()


def no_workspace(kind: str, error: OSError) -> HarmophaseError:
    return HarmophaseError(
        "unreadable_file",
        f"{kind} is read by a second process in the temporary folder, which failed: {error.strerror}. "
        "Check that folder, or save the samples as CSV or NPY.",
    )


def _resident_bytes(process: Any) -> int:
    """0 for a process that has ended, whose last line may still be on its way."""
    import psutil

    try:
        return int(process.memory_info().rss)
    except psutil.Error:
        return 0


def _start(task: str) -> "subprocess.Popen[bytes]":
    environment = os.environ | {
        "HDF5_PLUGIN_PRELOAD": "::",  # No filter plugins.
        "MPLBACKEND": "agg",  # RigolWFM imports pyplot.
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.child", task],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _recording(reply: dict[str, Any], path: Path) -> Recording:
    if "code" in reply:
        raise (TooLargeError if reply["code"] == "too_large" else HarmophaseError)(**reply)
    reserve(path.stat().st_size)
    content = np.fromfile(path, np.uint8)
    channels = tuple(
        Channel(name, unit, np.ndarray(count, dtype, content, offset), sample_rate=rate)
        for name, unit, rate, dtype, count, offset in reply.pop("channels")
    )
    warnings = tuple(ResultWarning(code, message) for code, message in reply.pop("warnings"))
    return Recording(channels=channels, warnings=warnings, **reply)
