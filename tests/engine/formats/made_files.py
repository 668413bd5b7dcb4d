"""Small files of each format, written byte by byte after the makers' descriptions, that all hold `CODES`."""

import io
import struct
import zipfile
import zlib
from xml.sax.saxutils import escape

import h5py
import numpy as np
import pytest

from harmophase.formats import read_recording
from harmophase.problems import HarmophaseError

# The last code is a line feed.
CODES = np.append(np.rint(100 * np.sin(np.arange(59.0))), 10).astype(int)
VOLTS = 0.02 * CODES + 0.5
RATE = 2.5e6


def written(write, *arguments, **keywords):
    write(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


def refusal(data, **keywords):
    with pytest.raises(HarmophaseError) as caught:
        read_recording(data, **keywords)
    return caught.value


def codes(recording):
    return [warning.code for warning in recording.warnings]


def placed(size, fields, order="<"):
    """A header of zeros, with each of `fields` as offset: (struct code, *values)."""
    header = bytearray(size)
    for offset, (code, *values) in fields.items():
        struct.pack_into(order + code, header, offset, *values)
    return bytes(header)


def isf(kind=">i2", name="Ch2", points="Y", axis="s", long_keys=False):
    kind = np.dtype(kind)
    middle = 128 * (kind.kind == "u")
    block = (CODES + middle).astype(kind).tobytes()
    fields = [
        ("BYT_N", "R", kind.itemsize),
        ("BN_F", "MT", {"i": "RI", "u": "RP", "f": "FP"}[kind.kind]),
        ("BYT_O", "R", "LSB" if kind.str[0] == "<" else "MSB"),
        ("WFI", "D", f'"{name}, DC coupling; probe #1"'),
        ("NR_P", "T", len(CODES)),
        ("PT_F", "MT", points),
        ("XUN", "IT", f'"{axis}"'),
        ("XIN", "CR", "400.0000E-9"),
        ("YUN", "IT", '"V"'),
        ("YMU", "LT", "20.0E-3"),
        ("YOF", "F", middle),
        ("YZE", "RO", "0.5"),
    ]
    preamble = ";".join(f"{key}{rest * long_keys} {value}" for key, rest, value in fields)
    start, curve = (":WFMPRE:", ":CURVE") if long_keys else (":WFMP:", ":CURV")
    return f"{start}{preamble};{curve} #4{len(block):04d}".encode() + block


def tek_wfm(order="<", frames=1, storage=0, axis=b"s", content=2):
    """Version 3, with 16 samples before and after each frame that are no part of it."""
    frame = np.pad(CODES, 16).astype(order + "i2").tobytes()
    start = 838 + 54 * (frames - 1)
    fields = {
        0: ("2s8s", b"\x0f\x0f" if order == "<" else b"\xf0\xf0", b":WFM#003"),
        15: ("Bi", 2, start),
        72: ("I", frames - 1),
        122: ("i", content),
        142: ("I", 1),
        168: ("ddI20s", 0.02, 0.5, 0, b"V"),
        240: ("ii", 0, storage),
        488: ("ddI20s", 1 / RATE, 0, len(CODES) + 32, axis),
        818: ("5I", 0, 32, len(frame) - 32, len(frame), len(frame)),
    }
    return placed(start, fields, order) + frame * frames + bytes(8)


def trc(order="<", segments=1, record_type=0, axis=b"S", source=2):
    block = CODES.astype(order + "i2").tobytes()
    fields = {
        0: ("16s16sHHi", b"WAVEDESC", b"LECROY_2_3", 1, order == "<", 346),
        60: ("i", len(block)),
        116: ("i", len(CODES)),
        144: ("i", segments),
        156: ("ff", 0.02, -0.5),
        176: ("f", 1 / RATE),
        196: ("48s48s", b"V", axis),
        316: ("H", record_type),
        344: ("H", source),
    }
    return b"#9%09d" % (346 + len(block)) + placed(346, fields, order) + block


def waveform(label, buffers=(1,), kind=1, segment=0, axis=2, wide=False, size=140):
    """A waveform of a Keysight or Rigol BIN file. Buffers of type 1 to 3 hold volts, and others bits."""
    fields = {0: ("4I", size, kind, len(buffers), len(CODES)), 32: ("ddII", 1 / RATE, 0, axis, 1)}
    fields |= {112: ("16s", label.encode())} | ({136: ("I", segment)} if segment else {})
    content = placed(size, fields)
    for buffer in buffers:
        block = (VOLTS + segment).astype("<f4") if buffer <= 3 else np.ones(len(CODES), "u1")
        code = "<IHHQ" if wide else "<IHHI"
        content += struct.pack(code, struct.calcsize(code), buffer, block.itemsize, block.nbytes)
        content += block.tobytes()
    return content


def waveforms(mark, *parts):
    content = b"".join(parts)
    return struct.pack("<4sQI" if mark.endswith(b"03") else "<4sII", mark, len(content), len(parts)) + content


def rigol_ds1000z(mode=0):
    """Channel 2 alone, at 0.4 V a division of 20 codes. The zero line is one division up."""
    fields = {
        0: ("8s20s20s2s", b"\x01\xff\xff\xff\xa6\xa5\x38\0", b"DS1054Z", b"00.04.04.SP4", b"\1\0"),
        84: ("2sHB", b"\xd8\0", 0, 0b10),
        112: ("B3xIf", mode, len(CODES), RATE / 1e9),
        **{124 + 28 * k: ("B3xB3xffBB", k == 1, 6, 0.4, -0.1, 0, 2) for k in range(4)},
        256: ("II", 0, 600),
    }
    return placed(600, fields) + (CODES + 127).astype("u1").tobytes()


def rigol_dho(on=(1,), offset=-0.5):
    """Input k has k times the scale and the offset. Three inputs take the memory of four."""

    def block(number, kind, content):
        packed = zlib.compress(content)
        return struct.pack("<6H", number, kind, len(content), len(packed), len(packed), 0) + packed

    start = b"\2" + bytes(23) + block(11, 17, b"DHO824\0")
    for k in (4, 3, 2, 1):
        settings = {0: ("?q", k in on, round(k * 0.02 * 7.5e12)), 38: ("q", round(k * offset * 1e9))}
        start += block(k, 5, placed(80, settings))
    lanes = np.repeat(CODES + 32768, 4 if len(on) == 3 else len(on)).astype("<u2")
    sizes = placed(40, {0: ("Q", len(lanes)), 16: ("I", 500), 24: ("II", len(CODES), len(CODES))})
    return start + bytes(40) + sizes + lanes.tobytes()


def rigol_false_header(*channels):
    """As early MSO5000 firmware writes it before each channel's bytes."""
    fields = {0: ("4s7I", b"RG01", 4168, 1, 144, 1, 1, 1000, 0), 32: ("f8xd", 1e-9, 1e-12)}
    header = placed(168, fields | {156: ("IHHI", 12, 1, 4, 4000)})
    return b"".join(header + np.asarray(codes).astype("u1").tobytes() for codes in channels)


def siglent_0(second=False):
    """Revision 0.1 or 0.2, with input 3."""
    on, scale, timing, start = (0x18C, 0x1FC, 0xDB8, 0x932C) if second else (0x13C, 0x188, 0xA84, 0x8A60)
    fields = {on: ("I", 1), scale: ("dIIdI", 0.5, 8, 0, -500, 7), timing: ("dI20xIdI", 2, 6, 60, RATE, 8)}
    return placed(start, fields) + (CODES + 128).astype("u1").tobytes()


def siglent_1(on=(0, 1, 0, 0), probe=1):
    """As a real one, it has leftover bytes for the unit of its rate, and 3 for a digital line that is off."""
    fields = {
        0: ("4I", *on),
        16: ("dI4x" * 4, *[500 / probe, 7] * 4),
        80: ("dI4x" * 4, *[-0.5 / probe, 8] * 4),
        144: ("17I", not any(on), *[3] * 16),
        212: ("dI", 2, 6),
        244: ("IdII", 60, 2.5, 10, 0x3135AC70),
        284: ("4d", *[probe] * 4),
    }
    return placed(2048, fields) + (CODES + 128).astype("u1").tobytes() * max(sum(on), 1)


def _siglent_scale(value, unit=(0, 1, 1, 0, 1, 0, 1)):
    return ("dI7I", value, 8, *unit)


def siglent_2(version=1, wide=False):
    """Inputs 1 and 4 behind probes of 10. From version 2 on, the header states 30 codes a division."""
    gain = 256 if wide else 1
    division = 0.002 * (30 if version >= 2 else 25)
    fields = {0: ("5I", version, 1, 0, 0, 1), 408: ("dI", 2e-6, 8), 488: ("IdI", 60, RATE, 8)}
    fields |= {20 + 40 * k: _siglent_scale(division if k < 4 else -0.05) for k in range(8)}
    fields |= {576: ("4dB", 10, 1, 1, 10, wide)} | ({620: ("4i", *[30 * gain] * 4)} if version >= 2 else {})
    return placed(2048, fields) + ((CODES + 128) * gain).astype("<u2" if wide else "u1").tobytes() * 2


def siglent_4(on=8, order="<"):
    """The trace whose switch is at `on`: input 1 at 8, input 5 at 0x404, or the computed F1 at 0x280."""
    probe = 1 if on == 0x280 else 10
    fields = {
        0: ("II", 4, 4096),
        on: ("I", 1),
        on + 16: _siglent_scale(0.6 / probe),
        on + 176: _siglent_scale(-0.5 / probe),
        412: ("dI", 2e-6, 8),
        492: ("IdI", 7, 1e9, 8) if on == 0x280 else ("IdI", len(CODES), RATE, 8),
        612: ("BB", 1, order == ">"),
        **{
            8: {580: ("d", probe), 624: ("i", 7680)},
            0x404: {0x554: ("d", probe), 0x574: ("i", 7680)},
            0x280: {0x3D0: ("I", len(CODES)), 0x3E0: ("d", 1 / RATE), 0x400: ("i", 7680)},
        }[on],
    }
    return placed(4096, fields) + (256 * CODES + 32768).astype(order + "u2").tobytes()


def siglent_6(*labels):
    content = placed(108, {0: ("IHH8s", 6, 108, 0, b"SDS1002X"), 104: ("I", len(labels))})
    for label in labels:
        fields = {4: ("I", 264), 16: ("16s", label), 104: ("d", 1 / RATE), 176: ("dd", 103, 0.02)}
        fields |= {144: ("s", b"s"), 224: ("s", b"V"), 240: ("I4xQQ", 5, 60, 60)}
        content += placed(264, fields) + b"notes" + (CODES + 128).astype("u1").tobytes()
    return content


def red_pitaya(size=144, lost=0):
    """Two packs of channels 1 and 3."""
    content = b""
    for number, part in enumerate(np.split(CODES.astype("<i2"), 2)):
        fields = {0: ("4B4I4I", 2, 0, 2, 0, 60, 0, 60, 0, 30, 0, 30, 0), 40: ("Q", lost * number)}
        fields |= {72: ("4Q", int(RATE), 0, int(RATE), 0)} if size > 80 else {}
        content += placed(size, fields | {size - 8: ("I", 120)}) + part.tobytes() + (-part).tobytes()
        content += b"\xff" * 12
    return content


def hdf5(fill, **keywords):
    with h5py.File(stream := io.BytesIO(), "w", **keywords) as file:
        fill(file)
    return stream.getvalue()


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return stream.getvalue()


def xlsx(sheets):
    """`sheets` gives the rows of each, or the XML of its rows. None is an empty cell."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'

    def row(number, values):
        cells = (cell(f"{letter}{number}", value) for letter, value in zip("ABCDEF", values, strict=False))
        return f'<row r="{number}">{"".join(cells)}</row>'

    def link(number, kind, target):
        return f'<Relationship Id="rId{number}" Type="{_RELATION}/{kind}" Target="{target}"/>'

    members, listing, links = {}, "", ""
    for number, (name, rows) in enumerate(sheets.items(), 1):
        rows = rows if isinstance(rows, str) else "".join(row(k, values) for k, values in enumerate(rows, 1))
        members[f"xl/worksheets/sheet{number}.xml"] = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
        listing += f'<sheet name="{name}" sheetId="{number}" r:id="rId{number}"/>'
        links += link(number, "worksheet", f"worksheets/sheet{number}.xml")
    root = link(1, "officeDocument", "xl/workbook.xml")
    members["_rels/.rels"] = f"<Relationships>{root}</Relationships>"
    members["xl/workbook.xml"] = f'<workbook xmlns:r="{_RELATION}"><sheets>{listing}</sheets></workbook>'
    members["xl/_rels/workbook.xml.rels"] = f"<Relationships>{links}</Relationships>"
    return zipped(members)


_RELATION = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

# The format's name, the bytes, and the names of the channels.
SCOPE_FILES = {
    "isf": ("tek_isf", isf(), ["CH2"]),
    "isf_long_keys": ("tek_isf", b":HEADER 1;" + isf("i1", long_keys=True), ["CH2"]),
    "isf_unsigned": ("tek_isf", isf("u1") + b"\r\n", ["CH2"]),
    "isf_float": ("tek_isf", isf("<f4"), ["CH2"]),
    "isf_two": ("tek_isf", isf(name="Ch1") + b";" + isf(points="ENV") + isf(name="Ch4"), ["CH1", "CH4"]),
    "tek_wfm": ("tek_wfm", tek_wfm(), ["CH1"]),
    "tek_wfm_big": ("tek_wfm", tek_wfm(">"), ["CH1"]),
    "trc": ("lecroy_trc", trc(), ["CH3"]),
    "trc_big": ("lecroy_trc", trc(">"), ["CH3"]),
    "trc_eighth": ("lecroy_trc", trc(source=7), ["CH8"]),
    "keysight": ("keysight_bin", waveforms(b"AG10", waveform("2"), waveform("POD1", [6], 6)), ["CH2"]),
    "keysight_eight": ("keysight_bin", waveforms(b"AG03", waveform("8", wide=True)), ["CH8"]),
    "mso5000": ("rigol_bin", waveforms(b"RG01", waveform("CH1"), waveform("LA", [6], 6)), ["CH1"]),
    "mso7000": ("rigol_bin", waveforms(b"RG01", waveform("CH3", size=128)), ["CH3"]),
    "dho_bin": (
        "rigol_bin",
        waveforms(b"RG03", *[waveform(f"CH{k}", wide=True) for k in "12"]),
        ["CH1", "CH2"],
    ),
    "ds1000z": ("rigol_wfm", rigol_ds1000z(), ["CH2"]),
    "dho_wfm": ("rigol_wfm", rigol_dho(), ["CH1"]),
    "siglent_1": ("siglent_bin", siglent_1(), ["CH2"]),
    "siglent_0_1": ("siglent_bin", siglent_0(), ["CH3"]),
    "siglent_0_2": ("siglent_bin", siglent_0(second=True), ["CH3"]),
    "siglent_1_three": ("siglent_bin", siglent_1((1, 0, 1, 1)), ["CH1", "CH3", "CH4"]),
    "siglent_2": ("siglent_bin", siglent_2(), ["CH1", "CH4"]),
    "siglent_2_wide": ("siglent_bin", siglent_2(0, wide=True), ["CH1", "CH4"]),
    "siglent_3": ("siglent_bin", siglent_2(2, wide=True), ["CH1", "CH4"]),
    "siglent_4": ("siglent_bin", siglent_4(), ["CH1"]),
    "siglent_4_fifth": ("siglent_bin", siglent_4(0x404, ">"), ["CH5"]),
    "siglent_4_computed": ("siglent_bin", siglent_4(0x280), ["F1"]),
    "siglent_6": ("siglent_bin", siglent_6(b"D0", b"C2", b"C7"), ["C2", "C7"]),
}
