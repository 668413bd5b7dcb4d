"""Files that may be larger than memory: samples are read a block at a time, and results wait on disk."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from rich.progress import Progress

from harmophase.arrays import FloatArray, SampleArray
from harmophase.demodulation import Demodulation, Options, StreamDemodulator
from harmophase.demodulation.joining import ARRAYS, Summary
from harmophase.demodulation.options import with_calibrations
from harmophase.drift import Drift
from harmophase.formats import Channel, Recording, RecordingFile, open_recording
from harmophase.formats.recording import ChannelChoice
from harmophase_service.arrays import LazyArray
from harmophase_service.client import Client
from harmophase_service.client.calls import Reader
from harmophase_service.jobs.selection import Selection, choose_channels
from harmophase_service.jobs.signal import (
    calibrate_recording,
    channel_names,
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
    chosen = choose_channels(whole.in_memory or _on_disk(whole), parameters)
    if whole.in_memory:
        samples = cache(lambda: chosen.samples)
        return LongFile(chosen, lambda start, stop: samples()[..., start:stop])
    file = opened(channel_names(chosen))
    reference = chosen.reference and _on_disk(opened(chosen.reference.name)).channels[0]
    return LongFile(replace(chosen, channels=_on_disk(file).channels, reference=reference), file.read)


def _on_disk(file: RecordingFile) -> Recording:
    samples = LazyArray(
        (len(file.names), file.n_samples), lambda row, start, stop: np.atleast_2d(file.read(start, stop))[row]
    )
    channels = tuple(
        Channel(name, unit, cast(SampleArray, samples[row]))
        for row, (name, unit) in enumerate(zip(file.names, file.units, strict=True))
    )
    return Recording(file.format, channels, file.sample_rate, file.modulation_frequency, file.warnings)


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
        parts = _local_blocks(file, options)
    summary = Summary()
    spools: dict[str, _Spool] = {}
    for part in parts:
        summary.add(replace(part, drifts=tuple(_thinned(drift, n_samples) for drift in part.drifts)))
        for name in ARRAYS:
            if (values := getattr(part, name)) is not None:
                if name not in spools:
                    spools[name] = _Spool(len(names), folder, stack)
                spools[name].append(values)
        done = part.next_index - parameters.start_index
        progress.update(progress.task_ids[0], total=n_samples, completed=done)
    arrays: dict[str, Any] = {name: spool.array() for name, spool in spools.items()}
    return demodulation_outcome(replace(summary.result(), **arrays), names, warnings, parameters)


def _thinned(drift: Drift, n_samples: int) -> Drift:
    """The drift stays in memory, so the record keeps at most one knot in each of `_MOST_KNOTS` stretches."""
    kept = np.unique(drift.index * _MOST_KNOTS // n_samples, return_index=True)[1]
    return Drift(*(getattr(drift, field.name)[kept] for field in fields(Drift)))


def _local_blocks(file: LongFile, options: Options) -> Iterator[Demodulation]:
    recording, reference = file.recording, file.read_reference
    if options["calibrate"] == "once":
        # A stream would see only the start, but the whole file pins the frequency down.
        options = with_calibrations(options, calibrate_recording(recording, options))
    stream = StreamDemodulator(reference=bool(reference), **options)
    size = max(1, _BLOCK_VALUES // len(recording.channels))
    for start in range(0, recording.n_samples, size):
        stop = start + size
        yield stream.push(file.read(start, stop), reference=reference(start, stop) if reference else None)
    yield stream.finish()


class _Spool:
    """A growing array with one file for each channel."""

    def __init__(self, channels: int, folder: Path | None, stack: ExitStack) -> None:
        self._files = [stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(channels)]  # noqa: SIM115
        self._length = 0

    def append(self, values: FloatArray) -> None:
        for file, row in zip(self._files, np.atleast_2d(values), strict=True):
            file.write(np.ascontiguousarray(row).data)
        self._length += values.shape[-1]

    def array(self) -> LazyArray:
        def read(row: int, start: int, stop: int) -> FloatArray:
            self._files[row].seek(8 * start)
            return np.frombuffer(self._files[row].read(8 * max(stop - start, 0)))

        return LazyArray((self._length,) if len(self._files) == 1 else (len(self._files), self._length), read)
