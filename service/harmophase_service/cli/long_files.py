"""Files that may be larger than memory: samples are read a block at a time, and results wait on disk."""

import tempfile
from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from rich.progress import Progress

from harmophase.arrays import FloatArray, SampleArray
from harmophase.demodulation.joining import ARRAYS, Summary
from harmophase.drift import Drift
from harmophase.formats import Channel, Recording, RecordingFile, open_recording
from harmophase.formats.layout import LaneValues, SampleLayout
from harmophase.formats.limits import UNLIMITED
from harmophase.formats.reading import find_layout
from harmophase.formats.recording import ChannelChoice
from harmophase.formats.source import FileSource
from harmophase_service.arrays import LazyArray
from harmophase_service.client import Client
from harmophase_service.client.calls import Reader
from harmophase_service.jobs.selection import Selection, choose_channels
from harmophase_service.jobs.signal import (
    channel_names,
    demodulate_blocks,
    demodulation_outcome,
    engine_options,
)
from harmophase_service.outcome import Outcome
from harmophase_service.schemas.signal import DemodulateParameters, InspectParameters
from harmophase_service.settings import Settings

_BLOCK_VALUES = 2**21
_MOST_KNOTS = 2**18


@dataclass(frozen=True, eq=False)
class LongFile:
    recording: Selection
    """Where the format allows it, its channels are read only as far as they are sliced."""
    read: Reader
    """All the chosen channels at once."""

    @property
    def read_reference(self) -> Reader | None:
        reference = self.recording.reference
        return None if reference is None else lambda start, stop: reference.samples[start:stop]


def open_long_file(path: Path, parameters: InspectParameters, stack: ExitStack) -> LongFile:
    def opened(channel: ChannelChoice) -> RecordingFile:
        layout = {"dtype": parameters.dtype, "channels": parameters.channels}
        return stack.enter_context(open_recording(path, channel=channel, **cast(Any, layout)))

    whole = opened("all")
    chosen = choose_channels(whole.in_memory or _on_disk(path, parameters, stack), parameters)
    if whole.in_memory:
        samples = cache(lambda: chosen.samples)
        return LongFile(chosen, lambda start, stop: samples()[..., start:stop])
    return LongFile(chosen, opened(channel_names(chosen)).read)


def _on_disk(path: Path, parameters: InspectParameters, stack: ExitStack) -> Recording:
    """A slice of one channel reads that channel alone, however many there are."""
    source = FileSource(stack.enter_context(path.open("rb")))
    layout = find_layout(source, parameters.dtype, parameters.channels, UNLIMITED)
    assert isinstance(layout, SampleLayout)

    def read(row: int, start: int, stop: int) -> Any:
        return LaneValues(source, layout.lanes[row], layout.n_samples)[start:stop]

    samples = LazyArray((len(layout.lanes), layout.n_samples), read)
    channels = tuple(
        Channel(lane.name, None, cast(SampleArray, samples[row])) for row, lane in enumerate(layout.lanes)
    )
    return Recording(layout.format, channels, layout.sample_rate, None, layout.warnings)


def demodulate_in_blocks(
    file: LongFile,
    parameters: DemodulateParameters,
    settings: Settings,
    client: Client | None,
    stack: ExitStack,
    folder: Path | None,
    progress: Progress,
) -> Outcome:
    """The results wait in nameless files in `folder` until `stack` closes."""
    options, warnings = engine_options(parameters, file.recording, settings)
    names, n_samples = channel_names(file.recording), file.recording.n_samples
    if client:
        del options["guards"]
        parts = client.demodulate_blocks(file.read, n_samples, reference=file.read_reference, **options)
    else:
        parts = demodulate_blocks(file.recording, file.read, max(1, _BLOCK_VALUES // len(names)), options)
    summary = Summary()
    spools: dict[str, _Spool] = {}
    for part in parts:
        summary.add(replace(part, drifts=tuple(_thinned(drift, n_samples) for drift in part.drifts)))
        for name in ARRAYS:
            if (values := getattr(part, name)) is not None:
                if name not in spools:
                    spools[name] = _Spool(folder, stack)
                spools[name].append(values)
        done = part.next_index - parameters.start_index
        progress.update(progress.task_ids[0], total=n_samples, completed=done)
    arrays: dict[str, Any] = {name: spool.array() for name, spool in spools.items()}
    return demodulation_outcome(replace(summary.result(), **arrays), names, warnings, parameters)


def _thinned(drift: Drift, n_samples: int) -> Drift:
    """The drift stays in memory, so the record keeps at most one knot in each of `_MOST_KNOTS` stretches."""
    kept = np.unique(drift.index * _MOST_KNOTS // n_samples, return_index=True)[1]
    return Drift(*(getattr(drift, field.name)[kept] for field in fields(Drift)))


class _Spool:
    """A growing array in one file, block after block: there can be more channels than files may be open."""

    def __init__(self, folder: Path | None, stack: ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._rows = 1
        self._edges = [0]

    def append(self, values: FloatArray) -> None:
        # A stream knows its beams only with its first phases.
        self._rows = len(np.atleast_2d(values))
        if values.size:
            self._file.write(np.ascontiguousarray(values).data)
            self._edges.append(self._edges[-1] + values.shape[-1])

    def _read(self, row: int, start: int, stop: int) -> FloatArray:
        pieces = []
        while start < stop:
            block = bisect_right(self._edges, start)
            first, end = self._edges[block - 1 : block + 1]
            self._file.seek(8 * (self._rows * first + row * (end - first) + start - first))
            pieces.append(self._file.read(8 * (min(end, stop) - start)))
            start = end
        return np.frombuffer(b"".join(pieces))

    def array(self) -> LazyArray:
        length = self._edges[-1]
        return LazyArray((length,) if self._rows == 1 else (self._rows, length), self._read)
