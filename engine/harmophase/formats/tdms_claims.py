"""Check what the segment headers of a TDMS file claim, before npTDMS takes memory and time for it."""

import struct

from harmophase.formats.booking import reserve
from harmophase.formats.limits import MOST_VARIABLES, ReadLimits, check_bytes, check_parts
from harmophase.formats.objections import damaged
from harmophase.interruption import checkpoint

_LEAD_IN = 28
_HAS_METADATA, _NEW_OBJECTS, _INTERLEAVED, _BIG_ENDIAN = 0x02, 0x04, 0x20, 0x40
_NO_DATA, _AS_BEFORE, _UNFINISHED = 0xFFFFFFFF, 0, 2**64 - 1
_DAQMX_SCALER_BYTES = {0x1269: 20, 0x126A: 17}
_STRING = 0x20
_TYPE_BYTES = {
    code: size
    for size, codes in {
        0: [0],
        1: [1, 5, 0x21],
        2: [2, 6],
        4: [3, 7, 9, 0x19],
        8: [4, 8, 10, 0x1A, 0x08000C],
        16: [0x44, 0x10000D],
    }.items()
    for code in codes
}
# npTDMS takes a step in Python for each channel in each chunk, however few bytes that holds.
_LIMIT_BYTES_PER_STEP = 128
_MOST_STEPS_PER_BYTE = 4
_FEWEST_STEPS = 100_000
# What it keeps for each segment, and for each object or property that a segment names.
_SEGMENT_BYTES, _OBJECT_BYTES = 600, 300


def check_claims(data: memoryview, limits: ReadLimits) -> bool:
    """Refuse a file that claims too much. Returns whether it is complete."""
    sizes: dict[bytes, int] = {}
    active: dict[bytes, int] = {}
    position = steps = kept = 0
    most_steps = min(limits.max_binary_bytes // _LIMIT_BYTES_PER_STEP, _MOST_STEPS_PER_BYTE * len(data))
    most_steps = max(most_steps, _FEWEST_STEPS)
    while position + _LEAD_IN <= len(data):
        checkpoint()
        tag, contents = struct.unpack_from("<4sI", data, position)
        order = ">" if contents & _BIG_ENDIAN else "<"
        length, metadata = struct.unpack_from(order + "QQ", data, position + 12)
        start = position + _LEAD_IN
        if tag != b"TDSm" or metadata > length:
            raise damaged("TDMS", f"no segment starts at byte {position}")
        if length != _UNFINISHED:
            check_bytes(length, limits.max_binary_bytes, "The segment that the TDMS file claims")
        if start + metadata > len(data):
            break
        kept += _SEGMENT_BYTES + 8 * len(active)
        if contents & _HAS_METADATA:
            active = {} if contents & _NEW_OBJECTS else active
            cursor = _Cursor(data[start : start + metadata], order)
            for _ in range(cursor.number("I")):
                steps += (parts := _read_object(cursor, sizes, active, most_steps))
                kept += parts * _OBJECT_BYTES
                check_parts(len(sizes), MOST_VARIABLES, "groups and channels")
                check_parts(steps, most_steps, "small pieces")
        chunk = sum(active.values())
        check_bytes(chunk, limits.max_binary_bytes, "The data that the TDMS file claims")
        present = min(length, len(data) - start) - metadata
        chunks = 1 if contents & _INTERLEAVED and not cursor.daqmx else present // max(chunk, 1) + 1
        check_parts(steps := steps + chunks * max(len(active), 1), most_steps, "small pieces")
        position = start + length
    reserve(kept)
    return position == len(data)


class _Cursor:
    """Reads through the metadata of a segment."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data = data
        self.order = order
        self.position = 0
        self.daqmx = False

    def take(self, size: int) -> memoryview:
        self.position += size
        if self.position > len(self.data):
            raise damaged("TDMS", "the metadata overrun their segment")
        return self.data[self.position - size : self.position]

    def number(self, code: str) -> int:
        return int(struct.unpack(self.order + code, self.take(struct.calcsize("<" + code)))[0])

    def string(self) -> memoryview:
        return self.take(self.number("I"))


def _read_object(cursor: _Cursor, sizes: dict[bytes, int], active: dict[bytes, int], most: int) -> int:
    """Note the bytes that one object takes in each chunk. Returns the number of things read."""
    path, index = bytes(cursor.string()), cursor.number("I")
    sizes.setdefault(path, 0)
    if index not in (_NO_DATA, _AS_BEFORE):
        kind, _, count = cursor.number("I"), cursor.number("I"), cursor.number("Q")
        if index in _DAQMX_SCALER_BYTES:
            cursor.daqmx = True
            check_parts(scalers := cursor.number("I"), MOST_VARIABLES, "scalers")
            cursor.take(scalers * _DAQMX_SCALER_BYTES[index])
            check_parts(buffers := cursor.number("I"), MOST_VARIABLES, "buffers")
            # The channels share the buffers, so these count once, under a name that no object has.
            active[b""] = count * sum(cursor.number("I") for _ in range(buffers))
        else:
            sizes[path] = cursor.number("Q") if kind == _STRING else count * _TYPE_BYTES[kind]
            sizes[path] = max(sizes[path], count)
    active[path] = 0 if index == _NO_DATA else sizes[path]
    check_parts(properties := cursor.number("I"), most, "small pieces")
    for _ in range(properties):
        cursor.string()
        kind = cursor.number("I")
        cursor.take(cursor.number("I") if kind == _STRING else _TYPE_BYTES[kind])
    return 1 + properties
