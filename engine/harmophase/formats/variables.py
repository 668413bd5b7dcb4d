"""Named arrays, scalars and strings, as NPZ, MAT, HDF5 and TDMS files hold them, as a recording."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats import vocabulary as words
from harmophase.formats.axes import Column, find_signals
from harmophase.formats.booking import reserve
from harmophase.formats.limits import ReadLimits, check_channels, check_columns
from harmophase.formats.objections import complex_samples, listed, no_samples
from harmophase.formats.recording import Channel, Recording, common_rate, distinct
from harmophase.formats.settings import StatedSettings, read_settings
from harmophase.problems import ResultWarning

Variable = tuple[str, SampleArray | str | None]
"""A name, such as "scope.y" for a field of a structure, and a value. None stands for what cannot be read."""


def from_variables(
    kind: str, variables: Sequence[Variable], limits: ReadLimits, separator: str = "."
) -> Recording:
    """Vectors and the rows of matrices are signals; scalars and strings are settings."""
    arrays = [(name, np.squeeze(value)) for name, value in variables if isinstance(value, np.ndarray)]
    scalars = [(name, str(value)) for name, value in arrays if value.ndim == 0 and value.dtype.kind in "iuf"]
    arrays = [(name, value) for name, value in arrays if value.size > 1]
    notes = _Notes(scalars, [(name, value) for name, value in variables if isinstance(value, str)], separator)
    unread = [name for name, value in variables if value is None]
    complex_names = [name for name, value in arrays if value.dtype.kind == "c"]
    columns: list[Column] = []
    paths: list[str] = []
    for name, value in arrays:
        if (
            value.dtype.kind not in "iufMm"
            or value.ndim > 2
            or min(np.atleast_2d(value).shape) > limits.max_channels
        ):
            unread += [] if value.dtype.kind in "cbSU" else [name]
            continue
        owner, _, leaf = name.rpartition(separator)
        settings = notes.settings_for(name)
        if value.ndim == 1:
            leaf, unit = words.split_unit(leaf)
            is_time = words.TIME_NAME.fullmatch(words.plain(leaf)) or leaf == "t"
            unit = unit or notes.unit(name, words.UNIT_KEY)
            unit = unit or notes.unit(owner, words.TIME_UNIT_KEY if is_time else words.UNIT_KEY)
            columns.append(column_of(leaf, unit, value, settings, owner))
            paths.append(name)
        else:
            rows = value if len(value) <= len(value.T) else value.T
            columns += [column_of("", None, row, settings, owner) for row in rows]
            paths += [f"{name}[{k}]" for k in range(len(rows))]
        check_columns(len(columns), limits)

    if complex_names and all(words.TIME_NAME.fullmatch(c.name) or c.name == "t" for c in columns):
        raise complex_samples(listed(complex_names))
    if not columns:
        check_channels(max((min(value.shape) for _, value in arrays if value.ndim == 2), default=0), limits)
        raise no_samples("The file holds no vector or matrix of real numbers")
    modulation = notes.overall.modulation_frequency
    return from_columns(kind, columns, paths, modulation, limits, left_out(complex_names, unread))


class _Notes:
    """The scalars and strings of a file, by the structure or array that they belong to. Each is read once."""

    def __init__(self, scalars: list[tuple[str, str]], texts: list[tuple[str, str]], separator: str) -> None:
        self._separator = separator
        self._units: dict[tuple[str, str], str] = {}
        lines: dict[str, list[str]] = defaultdict(list)
        for name, value in scalars + texts:
            owner, _, leaf = name.rpartition(separator)
            lines[owner].append(f"{leaf}={value}")
        for name, value in texts:
            owner, _, leaf = name.rpartition(separator)
            for key in (words.UNIT_KEY, words.TIME_UNIT_KEY):
                if re.fullmatch(key, words.plain(leaf)):
                    self._units.setdefault((owner, key), value)
        self._stated = {owner: read_settings(own) for owner, own in lines.items()}
        self.overall = read_settings([line for own in lines.values() for line in own])

    def settings_for(self, name: str) -> StatedSettings:
        """Those of the array itself or the nearest structure around it that states a rate, or the file's."""
        while True:
            if name in self._stated and self._stated[name].sample_rate:
                return self._stated[name]
            if not name:
                return self.overall
            name = name.rpartition(self._separator)[0]

    def unit(self, owner: str, key: str) -> str | None:
        return words.unit_symbol(self._units.get((owner, key), "").strip())


def from_columns(
    kind: str,
    columns: Sequence[Column],
    names: Sequence[str],
    modulation_frequency: float | None,
    limits: ReadLimits,
    warnings: Sequence[ResultWarning],
    *,
    is_cut: bool = False,
) -> Recording:
    """The recording of columns in memory, whose signals are called by `names`."""
    signals, found = find_signals(columns, limits, is_cut=is_cut)
    chosen = distinct([names[signal.position] for signal in signals])
    channels = tuple(
        Channel(name, columns[s.position].unit, columns[s.position].values[:], sample_rate=s.sample_rate)
        for name, s in zip(chosen, signals, strict=True)
    )
    return Recording(kind, channels, common_rate(channels), modulation_frequency, (*warnings, *found))


def column_of(
    name: str, unit: str | None, values: SampleArray, settings: StatedSettings, group: str
) -> Column:
    """A column of numbers, or of NumPy dates or durations."""
    column = Column(name, unit, values, settings, group=group)
    if values.dtype.kind not in "Mm":
        return column
    reserve(values.nbytes)
    ticks = values.astype(f"{values.dtype.kind}8[ns]").view(np.int64)
    return replace(column, unit="ns", values=ticks, clock=True)


def left_out(complex_names: Sequence[str], unread: Sequence[str]) -> list[ResultWarning]:
    """The warnings for variables that are not offered as channels."""
    warnings = []
    if complex_names:
        warnings.append(
            ResultWarning("complex_samples", f"Complex data were left out: {listed(complex_names)}.")
        )
    if unread:
        message = f"These are not vectors or small matrices of numbers, and were left out: {listed(unread)}."
        warnings.append(ResultWarning("ignored_data", message))
    return warnings
