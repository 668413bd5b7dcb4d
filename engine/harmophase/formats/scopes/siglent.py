"""Siglent's BIN files, in the revisions 0.1 to 6."""

import struct
from pathlib import Path

from harmophase.formats.file_format import Glimpse
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import cut_short
from harmophase.formats.recording import Recording
from harmophase.formats.scopes.traces import adapted_traces, recording_of, scope_format

_TIMING_OFFSETS = {244: 212, 488: 408, 492: 412, 2724: 2692, 3544: 3512, 7048: 7016}
"""For each revision, where the number of samples stands before the sample rate, and where the time base."""
_PREFIXES = range(4, 12)
"""A quantity is a float64 and the index of its prefix: from pico at 4, through none at 8, to giga."""


def _is_siglent(glimpse: Glimpse) -> bool:
    head = glimpse.head

    def is_quantity(offset: int) -> bool:
        value, prefix = struct.unpack_from("<dI", head, offset)
        return bool(1e-12 <= value <= 1e12 and prefix in _PREFIXES)

    return (head.startswith(b"\6\0\0\0") and b"SDS" in head[8:40]) or any(
        length + 16 <= len(head) and is_quantity(length + 4) and is_quantity(time_base)
        for length, time_base in _TIMING_OFFSETS.items()
    )


def _read(path: Path, limits: ReadLimits) -> Recording:
    from RigolWFM import siglent

    try:
        # A revision is found only if the file is as long as its header says. The old platform's never says.
        complete = siglent.detect_revision(str(path)) != "old"
    except ValueError:
        complete = False
    if not complete:
        raise cut_short("Siglent BIN")
    return recording_of("siglent_bin", adapted_traces(siglent, path, limits, unit=None), limits)


SIGLENT_BIN = scope_format("siglent_bin", "Siglent BIN", _is_siglent, _read)
