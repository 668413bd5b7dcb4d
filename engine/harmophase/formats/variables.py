"""Named arrays, scalars and strings, as NPZ, MAT and TDMS files hold them, as a recording."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats import vocabulary as words
from harmophase.formats.axes import Column, find_signals
from harmophase.formats.limits import ReadLimits, check_channels, check_columns
from harmophase.formats.objections import complex_samples, listed, no_samples
from harmophase.formats.recording import Channel, Recording, common_rate, distinct
from harmophase.formats.settings import Settings, read_settings
from harmophase.problems import ResultWarning

Variable = tuple[str, SampleArray | str | None]
"""A name, with dots for the fields of a structure, and a value. None stands for what cannot be read."""


def from_variables(
    kind: str, variables: Sequence[Variable], limits: ReadLimits, warnings: Sequence[ResultWarning] = ()
) -> Recording:
    """Vectors and the rows of matrices are signals; scalars and strings are settings."""
    texts = [(name, value) for name, value in variables if isinstance(value, str)]
    arrays = [(name, np.squeeze(value)) for name, value in variables if isinstance(value, np.ndarray)]
    scalars = [(name, str(value)) for name, value in arrays if value.ndim == 0 and value.dtype.kind in "iuf"]
    arrays = [(name, value) for name, value in arrays if value.size > 1]

    def stated(owner: str) -> Settings:
        # A structure's own settings come before the file's.
        own = [(name, value) for name, value in scalars + texts if _owner(name) == owner]
        return read_settings([f"{_leaf(name)}={value}" for name, value in own])

    def text(key: str, name: str) -> str | None:
        fitting = (
            v for n, v in texts if _owner(n) == _owner(name) and re.fullmatch(key, words.plain(_leaf(n)))
        )
        return words.unit_symbol(next(fitting, "").strip())

    overall = read_settings([f"{_leaf(name)}={value}" for name, value in scalars + texts])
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
        settings = own if (own := stated(_owner(name))).sample_rate else overall
        if value.ndim == 1:
            leaf, unit = words.split_unit(_leaf(name))
            is_time = words.TIME_NAME.fullmatch(words.plain(leaf)) or leaf == "t"
            unit = unit or text(words.TIME_UNIT_KEY if is_time else words.UNIT_KEY, name)
            columns.append(column_of(leaf, unit, value, settings))
            paths.append(name)
        else:
            rows = value if len(value) <= len(value.T) else value.T
            columns += [column_of("", None, row, settings) for row in rows]
            paths += [f"{name}[{k}]" for k in range(len(rows))]
        check_columns(len(columns), limits)

    if complex_names and all(words.TIME_NAME.fullmatch(c.name) or c.name == "t" for c in columns):
        raise complex_samples(listed(complex_names))
    if not columns:
        check_channels(max((min(value.shape) for _, value in arrays if value.ndim == 2), default=0), limits)
        raise no_samples("The file holds no vector or matrix of real numbers")
    notes = [*warnings, *left_out(complex_names, unread)]
    return from_columns(kind, columns, paths, overall.modulation_frequency, limits, notes)


def from_columns(
    kind: str,
    columns: Sequence[Column],
    names: Sequence[str],
    modulation_frequency: float | None,
    limits: ReadLimits,
    warnings: Sequence[ResultWarning],
) -> Recording:
    """The recording of columns in memory, whose signals are called by `names`."""
    signals, found = find_signals(columns, limits)
    chosen = distinct([names[signal.position] for signal in signals])
    channels = tuple(
        Channel(name, columns[s.position].unit, columns[s.position].values[:], sample_rate=s.sample_rate)
        for name, s in zip(chosen, signals, strict=True)
    )
    return Recording(kind, channels, common_rate(channels), modulation_frequency, (*warnings, *found))


def column_of(name: str, unit: str | None, values: SampleArray, settings: Settings) -> Column:
    """A column of numbers, or of NumPy dates or durations."""
    column = Column(name, unit, values, settings)
    if values.dtype.kind not in "Mm":
        return column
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


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]
