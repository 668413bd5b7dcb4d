"""Samples that lie at known places, as in raw, NPY and WAV files, so that any range can be read alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats.recording import Channel, Recording
from harmophase.formats.source import Source
from harmophase.problems import ResultWarning


@dataclass(frozen=True)
class Lane:
    """Where one channel lies: its first byte, and the bytes from one sample to the next.

    A `packed` sample is an integer of three bytes, in the byte order of `dtype`.
    """

    name: str
    dtype: np.dtype[Any]
    offset: int
    stride: int
    packed: bool = False

    @property
    def width(self) -> int:
        return 3 if self.packed else self.dtype.itemsize


@dataclass(frozen=True)
class Layout:
    """All that a header says."""

    format: str
    lanes: tuple[Lane, ...]
    n_samples: int
    sample_rate: float | None = None
    warnings: tuple[ResultWarning, ...] = ()

    def recording(self, data: memoryview) -> Recording:
        """The whole record, as views into `data` unless it is packed."""
        rows = _views(np.frombuffer(data, np.uint8), 0, self.lanes, self.n_samples)
        channels = tuple(Channel(lane.name, None, row) for lane, row in zip(self.lanes, rows, strict=True))
        return Recording(self.format, channels, self.sample_rate, None, self.warnings)


@dataclass(frozen=True)
class LaneValues:
    """One channel, read when it is sliced."""

    source: Source
    lane: Lane
    n_samples: int

    def __len__(self) -> int:
        return self.n_samples

    def __getitem__(self, span: slice, /) -> SampleArray:
        start, stop, _ = span.indices(self.n_samples)
        return read_lanes(self.source, [self.lane], start, max(start, stop))[0]


def interleaved(count: int, dtype: np.dtype[Any], offset: int, packed: bool = False) -> tuple[Lane, ...]:
    """The lanes of `count` channels that take turns, sample by sample."""
    width = 3 if packed else dtype.itemsize
    return tuple(Lane(str(k), dtype, offset + k * width, count * width, packed) for k in range(count))


def read_lanes(source: Source, lanes: Sequence[Lane], start: int, stop: int) -> list[SampleArray]:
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
            rows.append(np.ndarray((count,), lane.dtype, data, offset, (lane.stride,)))
            continue
        triples: SampleArray = np.ndarray((count, 3), np.uint8, data, offset, (lane.stride, 1))
        words = np.zeros(count, "<i4")
        words.view(np.uint8).reshape(count, 4)[:, 1:] = (
            triples[:, ::-1] if lane.dtype.str[0] == ">" else triples
        )
        words >>= 8  # Extends the sign.
        rows.append(words)
    return rows
