"""A header may lie, or a model may lay it out otherwise. This looks at what came out, whoever read it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmophase.formats.objections import listed
from harmophase.formats.recording import Channel, Recording
from harmophase.problems import ResultWarning

_RATES = (1e-3, 5e11)
"""In Hz: from the slowest roll mode to twice the fastest converter."""
_MAGNITUDES = (1e-12, 1e8)
"""Of a typical sample, in the channel's unit: beyond any probe, with room to spare."""
_LOOKED_AT = 4096
_MOST_BYTES_PER_SAMPLE = 16
"""A float64, and as much again for the digital channels beside it."""
_LARGEST_HEADER = 2**16


def with_doubts(recording: Recording, file_bytes: int) -> Recording:
    """The recording, with a warning if its size, scale or sample rate is none that an oscilloscope gives."""
    if not (doubts := list(_doubts(recording, file_bytes))):
        return recording
    message = (
        f"The file may have been misread: {'; '.join(doubts)}. "
        "Compare it with the scope's screen, or save the waveform as CSV."
    )
    return replace(recording, warnings=(*recording.warnings, ResultWarning("implausible_reading", message)))


def _doubts(recording: Recording, file_bytes: int) -> Iterator[str]:
    channels = recording.channels
    n_samples = sum(len(channel.samples) for channel in channels)
    explained = any(warning.code == "ignored_data" for warning in recording.warnings)
    if file_bytes > _LARGEST_HEADER + _MOST_BYTES_PER_SAMPLE * n_samples and not explained:
        yield f"its {file_bytes} bytes gave only {n_samples} samples"
    if odd := [each for each in channels if not _MAGNITUDES[0] < _magnitude(each) < _MAGNITUDES[1]]:
        yield f"the samples of {listed([odd[0].name])} are of the size {_magnitude(odd[0]):.0e}"
    if rates := [r for each in channels if (r := each.sample_rate) and not _RATES[0] <= r <= _RATES[1]]:
        yield f"it states {rates[0]:g} samples a second"


def _magnitude(channel: Channel) -> float:
    """The median, so that the huge numbers that mark an overload do not count. 1 for a channel of zeros."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(channel.samples[:: len(channel.samples) // _LOOKED_AT + 1].astype(np.float64))
    sizes = np.sort(sizes[sizes != 0])
    return float(sizes[len(sizes) // 2]) if len(sizes) else 1.0
