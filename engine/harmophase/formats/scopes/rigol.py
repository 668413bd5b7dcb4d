"""Rigol's WFM files: those of the DS and MSO series with 8 bits, and those of the DHO series with 12."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.formats.booking import reserve_for_library
from harmophase.formats.file_format import Glimpse
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import maybe_envelope
from harmophase.formats.recording import Recording
from harmophase.formats.scopes.traces import adapted_traces, recording_of, scope_format, trace, unit_named

_MODELS = {
    "B": "wfm1000b",
    "C": "wfm1000c",
    "E": "wfm1000e",
    "Z": "wfm1000z",
    "2": "wfm2000",
    "4": "wfm4000",
    "6": "wfm6000",
}
_MARK = re.compile(rb"\xa5\xa5(?:\xa4\x01|\x38\0)|[\xa1\xa5]\xa5\0\0|\x01\xff{3}.{4}[A-Z]{2}", re.DOTALL)
_GROWTH = 9
"""Bytes of memory for a sample: a few copies of its byte, and its float32."""


def _read_ds(path: Path, limits: ReadLimits) -> Recording:
    import RigolWFM

    class LeanChannel(RigolWFM.Channel):  # type: ignore[misc]
        def calc_times_and_volts(self, *arguments: Any, **keywords: Any) -> None:
            """Scale the 256 codes, and not each sample with its time in float64: that takes 32 bytes each."""
            if self.enabled_and_selected:
                codes, self.raw, self.points = self.raw, np.arange(256, dtype=np.uint8), 256  # type: ignore[has-type]
                super().calc_times_and_volts(*arguments, **keywords)
                self.volts = self.volts.astype(np.float32)[codes]  # type: ignore[has-type]

    reserve_for_library(_GROWTH * path.stat().st_size, limits)
    model = RigolWFM.detect_model(str(path))
    parsed = RigolWFM.rigol.parse_file(model, str(path))[0]
    channels = [
        trace(f"CH{number}", unit_named(channel.unit), channel.volts, channel.seconds_per_point)
        for number in (1, 2, 3, 4)
        if (channel := LeanChannel(parsed, number, _MODELS[model])).volts is not None
    ]
    mode = getattr(parsed.header, "acq_mode", None) or getattr(parsed.header, "acquisition_mode", None)
    warnings = [maybe_envelope()] if getattr(mode, "name", "") == "peak" else []
    return recording_of("rigol_wfm", channels, limits, warnings)


def _is_ds(glimpse: Glimpse) -> bool:
    # Samples could start with four such bytes, but would not have a header's many zeros behind them.
    head = glimpse.head
    return bool(_MARK.match(head)) and (not glimpse.expects_raw or bytes(6) in head[4:128])


def _read_dho(path: Path, limits: ReadLimits) -> Recording:
    from RigolWFM import dho

    return recording_of("rigol_wfm", adapted_traces(dho, path, limits), limits)


def _is_dho(glimpse: Glimpse) -> bool:
    """Blocks of settings follow the first 24 bytes, each with its sizes, and most of them compressed."""
    head, position = glimpse.head, 24
    while head.startswith(b"\2\0\0\0") and position + 14 <= len(head):
        packed, padded, _, start = struct.unpack_from("<HHH2s", head, position + 6)
        if not 0 < packed <= padded < packed + 64:
            break
        if start == b"x\x9c":
            return True
        position += 12 + padded
    return False


RIGOL_DS_WFM = scope_format("rigol_wfm", "Rigol WFM", _is_ds, _read_ds)
RIGOL_DHO_WFM = scope_format("rigol_wfm", "Rigol WFM", _is_dho, _read_dho)
