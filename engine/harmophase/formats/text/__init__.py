"""Tables of numbers in text."""

import io

import numpy as np

from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.objections import refusing_damage
from harmophase.formats.recording import Channel, Recording


def read_text(data: memoryview, limits: ReadLimits) -> Recording:
    check_bytes(len(data), limits.max_text_bytes, "The text")
    with refusing_damage("text"):
        table = np.loadtxt(io.BytesIO(data), delimiter=",", ndmin=2).T
    return Recording("text", tuple(Channel(str(k), None, row) for k, row in enumerate(table)))
