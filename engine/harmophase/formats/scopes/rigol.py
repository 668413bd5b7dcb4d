"""Rigol's WFM files: those of the DS and MSO series with 8 bits, and those of the DHO series with 12."""

import re
import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harmophase.formats.booking import reserve_for_library
from harmophase.formats.file_format import Glimpse
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import maybe_envelope, uncertain_scale
from harmophase.formats.recording import Recording
from harmophase.formats.scopes.traces import (
    ADAPTER_GROWTH,
    in_units,
    recording_of,
    scope_format,
    trace,
    unit_named,
)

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
_DHO_VOLTS = {5: 1e-9, 9: 1e-8}
"""The unit of an input's settings, by the type of their block: a DHO800's, and a DHO1000's."""
_DHO_CODES_PER_DIVISION = 7500
_ZLIB_MARK = b"x\x9c"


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
    if model == "Z":
        cause = "A DS1000Z saves raw codes without their calibration, which may cost 15 % and half a division"
        warnings.append(uncertain_scale(cause))
    return recording_of("rigol_wfm", channels, limits, warnings)


def _is_ds(glimpse: Glimpse) -> bool:
    # Samples could start with four such bytes, but would not have a header's many zeros behind them.
    head = glimpse.head
    return bool(_MARK.match(head)) and (not glimpse.expects_raw or bytes(6) in head[4:128])


def _read_dho(path: Path, limits: ReadLimits) -> Recording:
    """RigolWFM finds the codes. It would scale them as if the inputs that were on began at 1."""
    from RigolWFM import dho

    reserve_for_library(ADAPTER_GROWTH * path.stat().st_size, limits)
    header = dho.from_file(str(path)).header
    lanes = [codes for codes in header.raw_data if codes is not None]
    inputs = _dho_inputs(path)
    on = sorted(number for number, settings in inputs.items() if settings.is_on)
    # The memory is shared among one, two or four inputs, so three take four lanes.
    numbers = range(1, 5) if len(lanes) == 4 else on
    if not on or len(numbers) != len(lanes):
        channels = [
            trace(f"CH{k + 1}", "V", header.channel_data[k], header.x_increment) for k in range(len(lanes))
        ]
        warning = uncertain_scale("The file does not say which inputs were on")
        return recording_of("rigol_wfm", channels, limits, [warning])
    channels = [
        trace(f"CH{k}", "V", in_units(codes, 2**15, inputs[k].step, -inputs[k].offset), header.x_increment)
        for k, codes in zip(numbers, lanes, strict=True)
        if k in on
    ]
    return recording_of("rigol_wfm", channels, limits)


class _DhoInput(NamedTuple):
    is_on: bool
    step: float
    offset: float


def _dho_inputs(path: Path) -> dict[int, _DhoInput]:
    """By the input's number. RigolWFM cuts a DHO800's offset to 32 bits, which hold only ±2.1 V."""
    from RigolWFM.rigol_dho800_1000_wfm import RigolDho8001000Wfm

    blocks = [
        each for each in RigolDho8001000Wfm.from_bytes(path.read_bytes()).blocks if 1 <= each.block_id <= 4
    ]
    kind = min({block.block_type for block in blocks} & _DHO_VOLTS.keys(), default=None)
    inputs = {}
    for block in (block for block in blocks if block.block_type == kind):
        content = block.content_raw[: block.comp_size]
        content = zlib.decompress(content) if content.startswith(_ZLIB_MARK) else content
        is_on, division, offset = struct.unpack_from("<?q29xq", content)
        volts = _DHO_VOLTS[block.block_type]
        inputs[block.block_id] = _DhoInput(is_on, division * volts / _DHO_CODES_PER_DIVISION, offset * volts)
    return inputs


def _is_dho(glimpse: Glimpse) -> bool:
    """Blocks of settings follow the first 24 bytes, each with its sizes, and most of them compressed."""
    head, position = glimpse.head, 24
    while head.startswith(b"\2\0\0\0") and position + 14 <= len(head):
        packed, padded, _, start = struct.unpack_from("<HHH2s", head, position + 6)
        if not 0 < packed <= padded < packed + 64:
            break
        if start == _ZLIB_MARK:
            return True
        position += 12 + padded
    return False


RIGOL_DS_WFM = scope_format("rigol_wfm", "Rigol WFM", _is_ds, _read_ds)
RIGOL_DHO_WFM = scope_format("rigol_wfm", "Rigol WFM", _is_dho, _read_dho)
