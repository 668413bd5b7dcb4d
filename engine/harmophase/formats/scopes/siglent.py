"""Siglent's BIN files, after "How to Extract Data from the Binary File of SIGLENT Oscilloscope".

They are read here, because RigolWFM rejects real files for the leftover bytes in their unused fields. Real
files depart from the document in two ways: the offset is subtracted, and the scale lacks the probe's factor.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from harmophase.formats.file_format import Glimpse, ParsedFormat, RefusedFormat
from harmophase.formats.limits import ReadLimits, check_columns
from harmophase.formats.objections import cut_short, damaged, refusing_damage, uncertain_scale, unsupported
from harmophase.formats.recording import Recording
from harmophase.formats.scopes.traces import (
    check_time_axis,
    in_units,
    recording_of,
    reserve_samples,
    trace,
    unit_written,
)

_TITLE = "Siglent BIN"
_EXPORT = "Save the waveform as CSV on the scope, or convert it with Siglent's FileConverter"
_PREFIXES, _NO_PREFIX = range(4, 12), 8
"""A quantity is a float64, the index of its prefix from pico to giga, and its unit."""
_SHORT, _LONG = 16, 40
"""The bytes of a quantity: with its unit's index, or from revision 2 on with the powers of V, A and s."""
_SHORT_UNITS = {0: "V", 1: "A"}
_LONG_UNITS = {(0, 1, 1, 0, 1, 0, 1): "V", (0, 0, 1, 1, 1, 0, 1): "A", (0, 1, 1, 1, 1, 0, 1): "W"}
_CODES_PER_DIVISION = 25
"""Of 256 codes, where the header does not say."""
_SMALLEST_HEADER = 0x800
_PROBE_FACTORS = (1e-6, 1e6)
"""What the scopes let one set. Older firmware leaves the field unused."""


@dataclass(frozen=True)
class _Fields:
    """Where the header says whether a trace was saved, and how it is scaled."""

    name: str
    on: int
    division: int
    offset: int
    probe: int | None = None
    codes: int | None = None
    """Per division."""
    length: int | None = None
    """A computed trace has a length and a sample interval of its own."""
    interval: int | None = None


@dataclass(frozen=True)
class _Revision:
    """Places in the header. The sample rate follows `length`, and the byte order follows `width`."""

    time_base: int
    length: int
    traces: tuple[_Fields, ...]
    start: int | None
    """Of the samples. None if the header's second word states it."""
    quantity_bytes: int = _SHORT
    width: int | None = None


def _inputs(first: int, on: int, probe: int, codes: int | None, size: int) -> tuple[_Fields, ...]:
    """Four inputs, whose switches are followed by their scales and then by their offsets."""
    scale = on + 16
    return tuple(
        _Fields(
            f"CH{first + k}",
            on + 4 * k,
            scale + size * k,
            scale + size * (4 + k),
            probe + 8 * k,
            codes and codes + 4 * k,
        )
        for k in range(4)
    )


def _computed(on: int) -> tuple[_Fields, ...]:
    return tuple(
        _Fields(
            f"F{k + 1}",
            on + 4 * k,
            on + 0x10 + _LONG * k,
            on + 0xB0 + _LONG * k,
            codes=on + 0x180,
            length=on + 0x150 + 4 * k,
            interval=on + 0x160 + 8 * k,
        )
        for k in range(4)
    )


def _blocks(division: int, size: int) -> tuple[_Fields, ...]:
    """Four inputs, each with all its settings in a block of `size` bytes."""
    return tuple(
        _Fields(f"CH{k + 1}", 0x44 + size * k, division + size * k, division + _SHORT + size * k)
        for k in range(4)
    )


_V0_1 = _Revision(0xA84, 0xAA4, _blocks(0x90, 0x7C), 0x8A60)
_V0_2 = _Revision(0xDB8, 0xDD8, _blocks(0xB4, 0xA4), 0x932C)
_V1 = _Revision(0xD4, 0xF4, _inputs(1, 0, 0x11C, None, _SHORT), 0x800)
_V3 = _Revision(0x198, 0x1E8, _inputs(1, 4, 0x240, 0x26C, _LONG) + _computed(0x27C), 0x800, _LONG, 0x260)
"""Revision 2 is the same, with zeros for the byte order, the codes per division and the computed traces."""
_V4 = _Revision(
    0x19C,
    0x1EC,
    _inputs(1, 8, 0x244, 0x270, _LONG) + _inputs(5, 0x404, 0x554, 0x574, _LONG) + _computed(0x280),
    None,
    _LONG,
    0x264,
)


def _number(data: bytes | memoryview, code: str, position: int) -> Any:
    return struct.unpack_from("<" + code, data, position)[0]


def _is_quantity(head: bytes, position: int) -> bool:
    if position + 12 > len(head):
        return False
    value, prefix = struct.unpack_from("<dI", head, position)
    return bool(1e-12 <= value <= 1e12 and prefix in _PREFIXES)


def _quantity(data: memoryview, position: int) -> float:
    value, prefix = struct.unpack_from("<dI", data, position)
    if value and prefix not in _PREFIXES:
        raise damaged(_TITLE, "a scale in its header makes no sense")
    return float(value and value * 1000.0 ** (prefix - _NO_PREFIX))


def _revision(head: bytes) -> _Revision | None:
    """The one under which the time base and the sample rate make sense. Version numbers do not tell."""
    fitting = (
        each
        for each in (_V4, _V3, _V1, _V0_2, _V0_1)
        if _is_quantity(head, each.time_base) and _is_quantity(head, each.length + 4)
    )
    return next(fitting, None)


def _read(data: memoryview, limits: ReadLimits) -> Recording:
    revision = _revision(bytes(data[: _V0_2.length + 4 + _SHORT]))
    assert revision is not None
    position = revision.start or _number(data, "I", 4)
    if position < _SMALLEST_HEADER:
        raise damaged(_TITLE, "its samples would start inside its header")
    if position > len(data):
        raise cut_short(_TITLE)
    is_wide, is_big_endian = data[revision.width : revision.width + 2] if revision.width else (0, 0)
    kind = np.dtype(f"{'>' if is_big_endian == 1 else '<'}u{2 if is_wide else 1}")
    saved = [fields for fields in revision.traces if _number(data, "I", fields.on) == 1]
    lengths = [_number(data, "I", fields.length or revision.length) for fields in saved]
    if position + sum(lengths) * kind.itemsize > len(data):
        raise cut_short(_TITLE)
    reserve_samples(sum(lengths), limits, _TITLE)
    channels, warnings = [], []
    for fields, length in zip(saved, lengths, strict=True):
        codes = np.frombuffer(data, kind, length, position)
        position += codes.nbytes
        probe = _number(data, "d", fields.probe) if fields.probe else 1.0
        probe = probe if _PROBE_FACTORS[0] <= probe <= _PROBE_FACTORS[1] else 1.0
        if probe != 1 and revision is _V1:
            warnings.append(uncertain_scale(f"The probe's factor of {probe:g} is from an undocumented field"))
        levels = 256**kind.itemsize
        stated = _number(data, "i", fields.codes) if fields.codes else 0
        per_division = stated if 0 < stated < levels else _CODES_PER_DIVISION * levels // 256
        step = probe * _quantity(data, fields.division) / per_division
        with refusing_damage(_TITLE):
            values = in_units(codes, levels // 2, step, -probe * _quantity(data, fields.offset))
        interval = (
            _number(data, "d", fields.interval)
            if fields.interval
            else 1 / _quantity(data, revision.length + 4)
        )
        channels.append(trace(fields.name, _unit(data, fields.division + 12, revision), values, interval))
    return recording_of("siglent_bin", channels, limits, warnings)


def _unit(data: memoryview, position: int, revision: _Revision) -> str | None:
    if revision.quantity_bytes == _SHORT:
        return _SHORT_UNITS.get(_number(data, "I", position))
    return _LONG_UNITS.get(struct.unpack_from("<7I", data, position))


_V6_HEADER = np.dtype(
    [
        *[("", "V4"), ("size", "<u4"), ("", "V6"), ("index", "<u2"), ("label", "S16"), ("", "V72")],
        *[("interval", "<f8"), ("", "V32"), ("time_unit", "S16"), ("", "V16")],
        *[("zero", "<f8"), ("step", "<f8"), ("", "V32"), ("unit", "S16")],
        *[("notes", "<u4"), ("", "V4"), ("length", "<u8"), ("bytes", "<u8")],
    ]
)
_V6_COUNT = 104
_DIGITAL_LABEL = re.compile(r"D\d+(?:\W?_?D\d+)?|digital", re.I)


def _v6_waveforms(data: memoryview, limits: ReadLimits) -> Iterator[tuple[np.void, memoryview]]:
    """In revision 6, each waveform has a header of its own before its samples."""
    if len(data) < _V6_COUNT + 4:
        raise cut_short(_TITLE)
    position = max(_number(data, "H", 4), _V6_COUNT + 4)
    check_columns(count := _number(data, "I", _V6_COUNT), limits)
    for _ in range(count):
        if position + _V6_HEADER.itemsize > len(data):
            raise cut_short(_TITLE)
        header = np.frombuffer(data, _V6_HEADER, 1, position)[0]
        start = position + max(int(header["size"]), _V6_HEADER.itemsize) + int(header["notes"])
        if (position := start + int(header["bytes"])) > len(data):
            raise cut_short(_TITLE)
        yield header, data[start:position]


def _read_v6(data: memoryview, limits: ReadLimits) -> Recording:
    analog = []
    for header, block in _v6_waveforms(data, limits):
        label = header["label"].partition(b"\0")[0].decode("latin-1").strip()
        if 0 < (length := int(header["length"])) <= len(block) and not _DIGITAL_LABEL.fullmatch(label):
            check_time_axis(unit_written(header["time_unit"]))
            if len(block) not in (length, 2 * length):
                raise unsupported(f"The {_TITLE} file holds samples of neither 8 nor 16 bits", _EXPORT)
            analog.append((header, label, np.frombuffer(block, f"<u{len(block) // length}")))
    reserve_samples(sum(len(codes) for *_, codes in analog), limits, _TITLE)
    with refusing_damage(_TITLE):
        channels = [
            trace(
                label or f"CH{max(header['index'], 1)}",
                unit_written(header["unit"]),
                in_units(codes, float(header["zero"]), float(header["step"]), 0.0),
                float(header["interval"]),
            )
            for header, label, codes in analog
        ]
    return recording_of("siglent_bin", channels, limits)


def _is_v6(glimpse: Glimpse) -> bool:
    return glimpse.head.startswith(b"\6\0\0\0") and b"SDS" in glimpse.head[8:40]


def _is_v5(glimpse: Glimpse) -> bool:
    """Its published layout puts the samples inside the header, so where they start is not known."""
    return glimpse.head.startswith(b"\5\0\0\0") and _is_quantity(glimpse.head, 0x1B68)


def _is_old_platform(glimpse: Glimpse) -> bool:
    """Four scales in millivolts, four switches, and the index of a time base. It states no sample rate."""
    if len(head := glimpse.head) < 0x1470:
        return False
    scales, switches = struct.unpack_from("<4f", head, 0xBC), struct.unpack_from("<4I", head, 0x100)
    are_set = max(switches) == 1 and all(
        0.5 <= scale <= 1e7 for scale, on in zip(scales, switches, strict=True) if on
    )
    return are_set and _number(head, "I", 0x248) <= 32 and not glimpse.expects_raw


SIGLENT_FORMATS = (
    ParsedFormat("siglent_bin", _TITLE, _is_v6, _read_v6),
    RefusedFormat("", "a Siglent BIN file of revision 5, whose layout is not known", _is_v5, _EXPORT),
    ParsedFormat("siglent_bin", _TITLE, lambda glimpse: _revision(glimpse.head), _read),
    RefusedFormat("", "a Siglent BIN file of the old SDS1000X or SDS2000X", _is_old_platform, _EXPORT),
)
