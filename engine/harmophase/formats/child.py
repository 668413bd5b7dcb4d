"""The process that an `IsolatedReader` starts."""

import contextlib
import importlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import psutil

from harmophase.formats.booking import booking_with
from harmophase.formats.isolation import INPUT_NAME, SAMPLES_NAME, no_workspace
from harmophase.formats.limits import MIB, ReadLimits, check_bytes
from harmophase.formats.objections import refusing_damage
from harmophase.formats.recording import Recording
from harmophase.problems import HarmophaseError

_SPARE_BYTES = 48 * MIB
"""For all that is too small to be announced: buffers, headers, late imports."""
_ALIGNMENT = 16
_BLOCK_SAMPLES = 2**18


def _cap_address_space(size: int) -> None:
    """Where the system can, it refuses an allocation at once. Elsewhere the parent's watch has to do."""
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError, OverflowError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (size, resource.getrlimit(resource.RLIMIT_AS)[1]))


def _saved(recording: Recording, path: Path) -> dict[str, Any]:
    """Write the samples to `path`, and return all the rest."""
    channels = []
    with path.open("wb") as file:
        for channel in recording.channels:
            samples = channel.samples
            file.write(bytes(-file.tell() % _ALIGNMENT))
            place = [samples.dtype.str, len(samples), file.tell()]
            channels.append([channel.name, channel.unit, channel.sample_rate, *place])
            for start in range(0, len(samples), _BLOCK_SAMPLES):
                file.write(samples[start : start + _BLOCK_SAMPLES].tobytes())
    warnings = [[warning.code, warning.message] for warning in recording.warnings]
    return vars(recording) | {"channels": channels, "warnings": warnings}


def main() -> None:
    module, function, library, kind, folder, bounds = json.loads(sys.argv[1])
    to_parent, sys.stdout = sys.stdout.buffer, sys.stderr  # Libraries print.
    limits = ReadLimits(*bounds)
    read = getattr(importlib.import_module(module), function)
    importlib.import_module(library)
    idle = psutil.Process().memory_info()

    def tell(message: dict[str, Any]) -> None:
        # Libraries give names that are no valid Unicode, which could not be written into any reply.
        to_parent.write(json.dumps(message, ensure_ascii=False).encode(errors="replace") + b"\n")
        to_parent.flush()

    def book(total: int) -> None:
        tell({"wants": idle.rss + _SPARE_BYTES + total, "pid": os.getpid()})
        if not sys.stdin.readline():
            sys.exit()
        _cap_address_space(idle.vms + _SPARE_BYTES + total)

    book(0)
    try:
        with booking_with(book), refusing_damage(kind):
            recording = read(Path(folder, INPUT_NAME), limits)
        n_bytes = sum(channel.samples.nbytes for channel in recording.channels)
        check_bytes(n_bytes, limits.max_binary_bytes, f"The record in the {kind} file")
        try:
            reply = _saved(recording, Path(folder, SAMPLES_NAME))
        except OSError as error:
            raise no_workspace(kind, error) from None
    except HarmophaseError as error:
        reply = {"code": error.code, "detail": error.detail, "parameter": error.parameter}
    tell(reply)


if __name__ == "__main__":
    main()
