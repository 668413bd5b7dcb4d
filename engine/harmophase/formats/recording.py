"""What every reader returns, and the choice of channels from it."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike

from harmophase.arrays import SampleArray
from harmophase.checks import sample_array
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import listed, truncated
from harmophase.problems import HarmophaseError, ResultWarning

ChannelChoice = Sequence[str | int] | str | int | None


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal. `samples` is 1-D, in its stored type, and may be a view into the bytes that were read.

    `sample_rate` (Hz) is the channel's own; it matters where the channels of a file differ in it.
    """

    name: str
    """As the file gives it, or the channel's index."""
    unit: str | None
    """Of the samples, where the file states it."""
    samples: SampleArray
    sample_rate: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Recording:
    """The signals of one file. `sample_rate` and `modulation_frequency` are in Hz, where it states them."""

    format: str
    """The name of the file's format."""
    channels: tuple[Channel, ...]
    sample_rate: float | None = None
    modulation_frequency: float | None = None
    warnings: tuple[ResultWarning, ...] = ()
    """Doubts about how the file was read."""

    @classmethod
    def from_array(cls, array: ArrayLike) -> "Recording":
        """A recording of a 1-D or channels × samples array, with the names "0", "1", …"""
        rows = np.atleast_2d(sample_array(array))
        return cls("array", tuple(Channel(str(index), None, row) for index, row in enumerate(rows)))

    @property
    def n_samples(self) -> int:
        """The length of the longest channel."""
        return max((len(channel.samples) for channel in self.channels), default=0)

    @property
    def samples(self) -> SampleArray:
        """1-D for one channel, channels × samples for several. Of a file cut short, what they all have."""
        rows = [channel.samples for channel in evened(self).channels]
        if len(rows) == 1:
            return rows[0]
        if len({len(row) for row in rows}) > 1:
            lengths = listed([f"{channel.name[:40]}: {len(channel.samples)}" for channel in self.channels])
            raise HarmophaseError(
                "ragged_samples",
                f"The channels differ in length ({lengths}). Choose channels of one length.",
                "channel",
            )
        if len({channel.sample_rate for channel in self.channels} - {None}) > 1 and self.sample_rate is None:
            raise HarmophaseError(
                "mixed_sample_rates",
                "The channels differ in sample rate. Choose channels of one rate.",
                "channel",
            )
        return _stacked(rows)

    @property
    def stacking_bytes(self) -> int:
        """The memory that `samples` takes: 0 if it is a view, else the size of the copy."""
        rows = [channel.samples for channel in self.channels]
        if len(rows) < 2 or _row_spacing(rows) is not None:
            return 0
        return len(rows) * self.n_samples * np.result_type(*{row.dtype for row in rows}).itemsize

    def select(self, channel: ChannelChoice) -> "Recording":
        """The channels given by name or by index from 0, in that order, or "all"."""
        indices, warnings = choose([each.name for each in self.channels], channel)
        channels = tuple(self.channels[index] for index in indices)
        rate = common_rate(channels) if any(each.sample_rate for each in self.channels) else self.sample_rate
        return replace(self, channels=channels, sample_rate=rate, warnings=self.warnings + warnings)


def evened(recording: Recording) -> Recording:
    """Where a file was cut short between its channels, the samples that they all have."""
    lengths = [len(channel.samples) for channel in recording.channels]
    is_cut = any(warning.code == "truncated_file" for warning in recording.warnings)
    rates = {channel.sample_rate for channel in recording.channels} - {None}
    if not is_cut or len(set(lengths)) < 2 or (len(rates) > 1 and not common_rate(recording.channels)):
        return recording
    length = min(lengths)
    channels = tuple(replace(channel, samples=channel.samples[:length]) for channel in recording.channels)
    warning = truncated(
        f"its channels have up to {max(lengths)} samples, and the {length} that all have were used"
    )
    return replace(recording, channels=channels, warnings=(*recording.warnings, warning))


def common_rate(channels: Sequence[Channel]) -> float | None:
    """The sample rate of the channels that have one, if they agree on it."""
    rates = [channel.sample_rate for channel in channels if channel.sample_rate]
    return rates[0] if rates and max(rates) <= min(rates) * (1 + 1e-6) else None


def distinct(names: Sequence[str]) -> list[str]:
    """Names by which each channel can be chosen: a blank one becomes its index, a repeat gets a number."""
    taken: dict[str, int] = {}
    for index, name in enumerate(names):
        stem = name = name or str(index)
        while name in taken:
            taken[stem] += 1
            name = f"{stem} #{taken[stem]}"
        taken[name] = 1
    return list(taken)


def choose(names: Sequence[str], channel: ChannelChoice) -> tuple[list[int], tuple[ResultWarning, ...]]:
    """The indices that `channel` picks from `names`, and a warning for each name that is also an index."""
    wanted = list(channel) if isinstance(channel, list | tuple | range) else [channel]
    if channel is None or not wanted:
        if len(names) == 1:
            return [0], ()
        raise HarmophaseError(
            "channel_required",
            f"There are {len(names)} signals: {listed(names)}. Set channel to a name, an index or all.",
            "channel",
        )
    positions = {name: index for index, name in enumerate(names)}
    indices: list[int] = []
    warnings = []
    for item in wanted:
        index = _as_index(item, len(names))
        if isinstance(item, str) and item in positions:
            indices.append(positions[item])
            if index not in (None, positions[item]):
                message = f"channel {item} was taken as the channel named {item!r}, not as the index {item}."
                warnings.append(ResultWarning("channel_name_is_index", message))
        elif index is not None:
            indices.append(index)
        elif isinstance(item, str) and item.lower() == "all":
            indices.extend(range(len(names)))
        else:
            raise _unknown(names, str(item))
        # Repeats must not turn a small file into a large array.
        if len(indices) > (most := max(len(names), ReadLimits.max_channels)):
            raise HarmophaseError("too_many_channels", f"Choose at most {most} channels.", "channel")
    return indices, tuple(dict.fromkeys(warnings))


def _as_index(item: object, count: int) -> int | None:
    if isinstance(item, str) and item.isascii() and item.isdigit() and len(item) < 10:
        item = int(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool) and 0 <= item < count:
        return int(item)
    return None


def _unknown(names: Sequence[str], item: str) -> HarmophaseError:
    folded = {name[:100].casefold(): name for name in names}
    nearest = difflib.get_close_matches(item[:100].casefold(), folded, n=1, cutoff=0.3)
    hint = f" The nearest is {listed([folded[nearest[0]]])}." if nearest else ""
    return HarmophaseError(
        "unknown_channel",
        f"There is no channel {listed([item])}.{hint} Choose from {listed(names)}, "
        f"or an index from 0 to {len(names) - 1}.",
        "channel",
    )


def _row_spacing(rows: list[SampleArray]) -> int | None:
    """The bytes from each row to the next, if they lie evenly spaced in one buffer."""
    first = rows[0]
    spacing = set(np.diff([row.ctypes.data for row in rows]).tolist())
    alike = all(
        row.base is first.base and row.dtype == first.dtype and row.strides == first.strides for row in rows
    )
    return spacing.pop() if first.base is not None and alike and len(spacing) == 1 else None


def _stacked(rows: list[SampleArray]) -> SampleArray:
    """The rows as one array: a view where that can be, else a copy."""
    if (spacing := _row_spacing(rows)) is None:
        return np.stack(rows)
    return as_strided(rows[0], (len(rows), len(rows[0])), (spacing, rows[0].strides[0]), writeable=False)
