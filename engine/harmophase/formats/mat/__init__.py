"""MATLAB's MAT files: version 5 through SciPy, version 7.3 through h5py.

Both libraries can crash, or take any amount of memory, on a damaged file, so they run in a child process.
"""

import json
import math
import os
import subprocess
import sys

import numpy as np

from harmophase.formats.limits import MIB, ReadLimits
from harmophase.formats.objections import damaged
from harmophase.formats.recording import Recording
from harmophase.formats.variables import Variable, from_variables
from harmophase.problems import HarmophaseError, TooLargeError

HEADER_BYTES = 128
_PATIENCE_SECONDS = 30.0
_SECONDS_PER_MIB = 1.0


def read_mat(kind: str, data: memoryview, limits: ReadLimits) -> Recording:
    """Read the numeric variables of a `mat` or `mat73` file, also those inside structures."""
    command = [sys.executable, "-P", "-m", f"{__name__}.child", kind]
    environment = os.environ | {
        "HDF5_PLUGIN_PRELOAD": "::",  # No filter plugins.
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    try:
        child = subprocess.run(
            [*command, str(limits.max_binary_bytes)],
            input=data,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            timeout=_PATIENCE_SECONDS + _SECONDS_PER_MIB * len(data) / MIB,
            check=True,
        )
    except subprocess.SubprocessError:
        raise damaged("MAT", "its structure cannot be read") from None
    except OSError as error:
        detail = f"The reader of MAT files cannot start: {error.strerror}. Save the samples as CSV or NPY."
        raise HarmophaseError("unreadable_file", detail) from None
    return from_variables(kind, _variables(child.stdout), limits)


def _variables(reply: bytes) -> list[Variable]:
    """Undo what the child wrote: a line of JSON, then the bytes of each array."""
    position = reply.index(b"\n") + 1
    listing = json.loads(reply[:position])
    if "code" in listing:
        raise (TooLargeError if listing["code"] == "too_large" else HarmophaseError)(**listing)
    variables: list[Variable] = []
    for name, value in listing["variables"]:
        if isinstance(value, list):
            dtype, shape = value
            if np.dtype(dtype).kind == "c":
                value = np.broadcast_to(1j, shape)
            else:
                value = np.frombuffer(reply, dtype, math.prod(shape), position).reshape(shape, order="F")
                position += value.nbytes
        variables.append((name, value))
    return variables
