"""The process that reads a MAT file: the file on standard input, its variables on the output."""

import contextlib
import importlib
import json
import sys

import numpy as np

from harmophase.formats.limits import MIB
from harmophase.problems import HarmophaseError


def _bound_memory(size: int) -> None:
    """An inner element may claim, or unpack to, far more than the outer sizes say."""
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError, OverflowError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (size, size))


def main() -> None:
    kind, limit, data, output = sys.argv[1], int(sys.argv[2]), sys.stdin.buffer.read(), sys.stdout.buffer
    reader = importlib.import_module(f"{__package__}.{'version73' if kind == 'mat73' else 'version5'}")
    _bound_memory(512 * MIB + len(data) + 3 * limit)
    try:
        variables = reader.read_variables(data, limit)
    except HarmophaseError as error:
        output.write(json.dumps({"code": error.code, "detail": error.detail}).encode() + b"\n")
        return
    listing = [(name, [v.dtype.str, v.shape] if isinstance(v, np.ndarray) else v) for name, v in variables]
    output.write(json.dumps({"variables": listing}).encode() + b"\n")
    for _, value in variables:
        if isinstance(value, np.ndarray) and value.dtype.kind != "c":
            output.write(np.ravel(value, order="F").view(np.uint8).data)


if __name__ == "__main__":
    main()
