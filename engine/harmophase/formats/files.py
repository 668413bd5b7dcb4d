"""Files on disk, read a range at a time where their format allows it."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.checks import whole
from harmophase.formats.layout import SampleLayout, read_lanes
from harmophase.formats.limits import UNLIMITED
from harmophase.formats.objections import unreadable
from harmophase.formats.reading import find_layout, read_recording
from harmophase.formats.recording import Channel, ChannelChoice, Recording, evened
from harmophase.formats.source import ByteSource, FileSource
from harmophase.problems import ResultWarning


class RecordingFile:
    """The chosen channels of an open file. Made by `open_recording`; use it in a `with` statement."""

    def __init__(
        self, file: BinaryIO, chosen: Recording, n_samples: int, read: Callable[[int, int], SampleArray]
    ) -> None:
        self._file = file
        self._read = read
        self.in_memory: Recording | None = chosen if chosen.n_samples else None
        """The whole recording, if the format had to be read whole."""
        self.format: str = chosen.format
        self.sample_rate: float | None = chosen.sample_rate
        self.modulation_frequency: float | None = chosen.modulation_frequency
        self.warnings: tuple[ResultWarning, ...] = chosen.warnings
        self.names: tuple[str, ...] = tuple(channel.name for channel in chosen.channels)
        self.units: tuple[str | None, ...] = tuple(channel.unit for channel in chosen.channels)
        self.n_samples: int = n_samples

    def read(self, start: int, stop: int) -> SampleArray:
        """Samples from `start` up to `stop` or the end: 1-D for one channel, else channels × samples."""
        start = min(whole("start", start, 0), self.n_samples)
        return self._read(start, min(max(whole("stop", stop, 0), start), self.n_samples))

    def close(self) -> None:
        """Close the file. Its samples can no longer be read."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_recording(
    path: str | os.PathLike[str],
    *,
    dtype: str | None = None,
    channels: int | None = None,
    channel: ChannelChoice = None,
) -> RecordingFile:
    """Open a file of any size. The arguments are those of `read_recording` and `Recording.select`.

    Raw, NPY and WAV files stay on disk. Other formats, and pipes, are read whole.
    """
    try:
        file = Path(path).open("rb")  # noqa: SIM115 (the RecordingFile closes it)
        try:
            source = FileSource(file) if file.seekable() else memoryview(file.read())
            if isinstance(layout := find_layout(source, dtype, channels, UNLIMITED), SampleLayout):
                return _on_disk(file, source, layout, channel)
            recording = read_recording(source[:], dtype=dtype, channels=channels, limits=UNLIMITED)
            return _in_memory(file, recording.select(channel))
        except BaseException:
            file.close()
            raise
    except OSError as error:
        raise unreadable(path, error, "path") from None


def _on_disk(
    file: BinaryIO, source: ByteSource, layout: SampleLayout, channel: ChannelChoice
) -> RecordingFile:
    def described(names: Sequence[str], rows: Sequence[SampleArray]) -> Recording:
        channels = tuple(Channel(name, None, row) for name, row in zip(names, rows, strict=True))
        return Recording(layout.format, channels, layout.sample_rate, None, layout.warnings)

    def read(start: int, stop: int) -> SampleArray:
        return described(names, read_lanes(source, [lanes[name] for name in names], start, stop)).samples

    lanes = {lane.name: lane for lane in layout.lanes}
    chosen = described(list(lanes), [np.empty(0)] * len(lanes)).select(channel)
    names = [each.name for each in chosen.channels]
    return RecordingFile(file, chosen, layout.n_samples, read)


def _in_memory(file: BinaryIO, chosen: Recording) -> RecordingFile:
    # Stacked at the first read, so that a file with channels of unequal length can still be described.
    samples = functools.cache(lambda: chosen.samples)
    return RecordingFile(
        file, chosen, evened(chosen).n_samples, lambda start, stop: samples()[..., start:stop]
    )
