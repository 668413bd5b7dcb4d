"""Files that may be larger than memory: samples are read a block at a time, and results wait on disk."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from rich.progress import Progress

from harmophase.arrays import FloatArray, SampleArray
from harmophase.demodulation import Demodulation, Options, StreamDemodulator
from harmophase.demodulation.joining import ARRAYS, Summary
from harmophase.demodulation.options import with_calibrations
from harmophase.formats import Channel, Recording, RecordingFile
from harmophase_service.arrays import LazyArray
from harmophase_service.client import Client
from harmophase_service.jobs.signal import calibrate_recording, demodulation_outcome, engine_options
from harmophase_service.outcome import Outcome
from harmophase_service.schemas.signal import DemodulateParameters
from harmophase_service.settings import Settings

_BLOCK_VALUES = 2**21


def on_disk(file: RecordingFile) -> Recording:
    """A recording whose channels are read only as far as they are sliced."""
    if file.in_memory:
        return file.in_memory
    samples = LazyArray(
        (len(file.names), file.n_samples), lambda row, start, stop: np.atleast_2d(file.read(start, stop))[row]
    )
    channels = tuple(
        Channel(name, unit, cast(SampleArray, samples[row]))
        for row, (name, unit) in enumerate(zip(file.names, file.units, strict=True))
    )
    return Recording(file.format, channels, file.sample_rate, file.modulation_frequency, file.warnings)


def demodulate_in_blocks(
    file: RecordingFile,
    parameters: DemodulateParameters,
    settings: Settings,
    client: Client | None,
    stack: ExitStack,
    folder: Path | None,
    progress: Progress,
) -> Outcome:
    """The results wait in nameless files in `folder` until `stack` closes."""
    options, warnings = engine_options(parameters, on_disk(file), settings)
    if client:
        del options["guards"]
        parts = client.demodulate_blocks(file.read, file.n_samples, **options)
    else:
        parts = _local_blocks(file, options)
    summary = Summary()
    spools: dict[str, _Spool] = {}
    for part in parts:
        summary.add(part)
        for name in ARRAYS:
            if (values := getattr(part, name)) is not None:
                if name not in spools:
                    spools[name] = _Spool(len(file.names), folder, stack)
                spools[name].append(values)
        progress.update(
            progress.task_ids[0], total=file.n_samples, completed=part.next_index - parameters.start_index
        )
    arrays: dict[str, Any] = {name: spool.array() for name, spool in spools.items()}
    return demodulation_outcome(replace(summary.result(), **arrays), file.names, warnings, parameters)


def _local_blocks(file: RecordingFile, options: Options) -> Iterator[Demodulation]:
    if options["calibrate"] == "once":
        # A stream would see only the start, but the whole file pins the frequency down.
        options = with_calibrations(options, calibrate_recording(on_disk(file), options))
    stream, size = StreamDemodulator(**options), max(1, _BLOCK_VALUES // len(file.names))
    for start in range(0, file.n_samples, size):
        yield stream.push(file.read(start, start + size))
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
