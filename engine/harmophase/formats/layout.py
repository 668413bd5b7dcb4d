"""Samples that lie at known places, as in raw, NPY and WAV files, so that any range can be read alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats.booking import reserve
from harmophase.formats.recording import Channel, Recording
from harmophase.formats.source import ByteSource
from harmophase.problems import ResultWarning


@dataclass(frozen=True)
class Lane:
    """Where one channel lies: its first byte, and the bytes from one sample to the next.

    `packed` is the number of bytes of an integer that is stored narrower than `dtype`, in its byte order.
    `bits` is the number of a word's low bits that hold a signed integer, whose sign is still to be extended.
    """

    name: str
    dtype: np.dtype[Any]
    offset: int
    stride: int
    packed: int | None = None
    bits: int | None = None

    @property
    def width(self) -> int:
        return self.packed or self.dtype.itemsize


@dataclass(frozen=True)
class SampleLayout:
    """All that a header says."""

    format: str
    lanes: tuple[Lane, ...]
    n_samples: int
    sample_rate: float | None = None
    warnings: tuple[ResultWarning, ...] = ()

    def recording(self, data: memoryview) -> Recording:
        """The whole record, as views into `data` unless it has to be unpacked."""
        reserve(sum(self.n_samples * lane.dtype.itemsize for lane in self.lanes if lane.packed or lane.bits))
        rows = _views(np.frombuffer(data, np.uint8), 0, self.lanes, self.n_samples)
        channels = tuple(Channel(lane.name, None, row) for lane, row in zip(self.lanes, rows, strict=True))
        return Recording(self.format, channels, self.sample_rate, None, self.warnings)


@dataclass(frozen=True)
class LaneValues:
    """One channel, read when it is sliced."""

    source: ByteSource
    lane: Lane
    n_samples: int

    def __len__(self) -> int:
        return self.n_samples

    def __getitem__(self, span: slice, /) -> SampleArray:
        start, stop, _ = span.indices(self.n_samples)
        return read_lanes(self.source, [self.lane], start, max(start, stop))[0]


def interleaved(count: int, dtype: np.dtype[Any], offset: int, packed: int | None = None) -> tuple[Lane, ...]:
    """The lanes of `count` channels that take turns, sample by sample."""
    width = packed or dtype.itemsize
    return tuple(Lane(str(k), dtype, offset + k * width, count * width, packed) for k in range(count))


def read_lanes(source: ByteSource, lanes: Sequence[Lane], start: int, stop: int) -> list[SampleArray]:
    """Samples `start` to `stop` of each lane. Lanes that are interleaved cost one read together."""
    first = min(lane.offset for lane in lanes)
    frame = max(lane.offset + lane.width for lane in lanes) - first
    stride = lanes[0].stride
    if frame > stride:
        return [read_lanes(source, [lane], start, stop)[0] for lane in lanes]
    data = source[first + start * stride : first + (stop - 1) * stride + frame] if stop > start else b""
    return _views(np.frombuffer(data, np.uint8), first, lanes, stop - start)


def _views(data: SampleArray, origin: int, lanes: Sequence[Lane], count: int) -> list[SampleArray]:
    rows: list[SampleArray] = []
    for lane in lanes:
        offset = lane.offset - origin if count else 0
        if not lane.packed:
            row: SampleArray = np.ndarray((count,), lane.dtype, data, offset, (lane.stride,))
            if lane.bits:
                row = row << (spare := 8 * row.itemsize - lane.bits)
                row >>= spare
            rows.append(row)
            continue
        stored: SampleArray = np.ndarray((count, lane.packed), np.uint8, data, offset, (lane.stride, 1))
        words = np.zeros(count, lane.dtype.newbyteorder("<"))
        padding = words.itemsize - lane.packed
        words.view(np.uint8).reshape(count, words.itemsize)[:, padding:] = (
            stored[:, ::-1] if lane.dtype.str[0] == ">" else stored
        )
        words >>= 8 * padding  # Extends the sign.
        rows.append(words)
    return rows
