"""The BIN files of Red Pitaya's streaming application, for which there is no library.

A file is a run of packs. Each has a header, a block of samples for each of four channels, and an end mark.
"""

import numpy as np

from harmophase.formats.booking import reserve
from harmophase.formats.file_format import ParsedFormat
from harmophase.formats.limits import ReadLimits, check_parts
from harmophase.formats.objections import cut_short, damaged, truncated
from harmophase.formats.recording import Channel, Recording
from harmophase.formats.scopes.traces import recording_of
from harmophase.formats.source import ByteSource
from harmophase.interruption import checkpoint
from harmophase.problems import ResultWarning

_END_MARK = b"\xff" * 12
_TYPES = {1: "i1", 2: "<i2", 4: "<f4"}
_MOST_PACKS = 100_000
_FIELDS = [("width", "u1", 4), ("bytes", "<u4", 4), ("samples", "<u4", 4), ("lost", "<u8", 4)]
_HEADERS = [
    np.dtype([*_FIELDS, *more, ("length", "<u4")], align=True)
    for more in ([], [("rate", "<u8", 4)], [("rate", "<u8", 4), ("time", "<i8", 4)])
]
"""Of 80, 112 and 144 bytes, from the oldest release to the newest."""


def _header_type(source: ByteSource) -> np.dtype[np.void] | None:
    """The kind of header under which the first pack makes sense."""
    for kind in _HEADERS:
        if len(source) >= kind.itemsize:
            header = np.frombuffer(source[: kind.itemsize], kind)[0]
            sizes = header["bytes"].tolist()
            fits = sizes == (header["samples"].astype(int) * header["width"]).tolist()
            if fits and 0 < sum(sizes) == header["length"] and set(header["width"].tolist()) <= {0, *_TYPES}:
                return kind
    return None


def _read(data: memoryview, limits: ReadLimits) -> Recording:
    kind = _header_type(data)
    assert kind is not None
    first = np.frombuffer(data, kind, 1)[0]
    contents = {k: bytearray() for k in range(4) if first["bytes"][k]}
    reserve(len(data) * 9 // 8)  # A bytearray grows by an eighth.
    position, count, warnings, losses = 0, 0, [], []
    while position < len(data):
        checkpoint()
        check_parts(count := count + 1, _MOST_PACKS, "packs")
        start = position + kind.itemsize
        header = np.frombuffer(data, kind, 1, position)[0] if start <= len(data) else first
        sizes = header["bytes"].tolist()
        position = start + sum(sizes) + len(_END_MARK)
        if position > len(data):
            if count == 1:
                raise cut_short("Red Pitaya BIN")
            warnings.append(truncated("its last pack is not complete, and was left out"))
            break
        if data[position - len(_END_MARK) : position] != _END_MARK:
            raise damaged("Red Pitaya BIN", f"pack {count} has no end mark")
        for k, content in contents.items():
            if sizes[k] and (header["width"][k] != first["width"][k] or sizes[k] % int(first["width"][k])):
                raise damaged("Red Pitaya BIN", f"the size of a sample changes in pack {count}")
            content += data[start + sum(sizes[:k]) : start + sum(sizes[: k + 1])]
        if header["lost"].any():
            k = next(iter(contents))
            losses.append((int(header["lost"].max()), len(contents[k]) // int(first["width"][k])))
    if losses:
        message = (
            f"The board lost {sum(lost for lost, _ in losses)} sample(s), first near sample {losses[0][1]}. "
            "The modulation's phase jumps there: demodulate the parts separately, or stream at a lower rate."
        )
        warnings.append(ResultWarning("dropped_rows", message))
    rates = first["rate"].tolist() if "rate" in (kind.names or ()) else [0] * 4
    channels = [
        Channel(
            f"CH{k + 1}",
            None,
            np.frombuffer(content, _TYPES[first["width"][k]]),
            sample_rate=float(rates[k]) or None,
        )
        for k, content in contents.items()
    ]
    return recording_of("red_pitaya_bin", channels, limits, warnings)


RED_PITAYA_BIN = ParsedFormat(
    "red_pitaya_bin", "Red Pitaya BIN", lambda glimpse: _header_type(glimpse.source) is not None, _read
)
