"""Tell time and index columns from signals, and give each signal its sample rate."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from harmophase.formats import vocabulary as words
from harmophase.formats.limits import ReadLimits, check_channels
from harmophase.formats.objections import envelope, listed
from harmophase.formats.recording import distinct
from harmophase.formats.settings import StatedSettings, rate_of
from harmophase.formats.timing import Steps, Values, is_envelope, is_ramp, measure_steps
from harmophase.problems import HarmophaseError, ResultWarning

Role = Literal["signal", "time", "index"]
_EPOCH_NANOSECONDS = (1e18, 4e18)
"""The years 2001 to 2096."""
_COARSE = 1e-3
"""A sample rate from rounded stamps is reported if it is less certain than this."""


@dataclass(frozen=True)
class Column:
    """A column or variable, with what the header states for it. A `clock` holds dates or times of day.

    `group` is the structure or folder that holds it.
    """

    name: str
    unit: str | None
    values: Values
    settings: StatedSettings = field(default_factory=StatedSettings)
    clock: bool = False
    group: str = ""


@dataclass(frozen=True)
class Signal:
    """The column at `position`, under the name by which it is chosen. `sample_rate` is in Hz."""

    position: int
    name: str
    sample_rate: float | None


def _sample_number(index: int) -> str:
    return f"sample {index}"


def find_signals(
    columns: Sequence[Column],
    limits: ReadLimits,
    locate: Callable[[int], str] = _sample_number,
    *,
    is_cut: bool = False,
) -> tuple[list[Signal], list[ResultWarning]]:
    """The columns that are signals. `locate` words the place of a sample for a message.

    In a file that `is_cut`, a signal and its time column may end at different rows.
    """
    warnings: list[ResultWarning] = []

    @functools.cache
    def steps(position: int) -> Steps:
        return measure_steps(columns[position].values)

    def rate(position: int) -> float | None:
        column = columns[position]
        fitting = [k for k in axes if len(columns[k].values) == len(column.values)]
        if is_cut and not fitting:
            fitting = [k for k in axes if columns[k].group == column.group]
        # Time before index, its own group first, numbers before clock readings, then the nearest on the left.
        fitting.sort(key=lambda k: (columns[k].clock, k > position, abs(k - position)))
        fitting.sort(key=lambda k: (roles[k] != "time", columns[k].group != column.group))
        if fitting:
            axis, measured = columns[fitting[0]], steps(fitting[0])
            if is_envelope(axis.values, column.values):
                raise envelope()
            warnings.extend(_faults(roles[fitting[0]], measured, locate))
            if roles[fitting[0]] == "time" and measured.step:
                return _rate_from_time(axis, measured, column.settings.sample_rate, warnings)
        warnings.extend(column.settings.doubts)
        return column.settings.sample_rate

    with np.errstate(all="ignore"):
        roles = _roles(columns, steps)
        axes = [k for k, role in enumerate(roles) if role != "signal"]
        kept = [k for k, role in enumerate(roles) if role == "signal"]
        if not kept:
            raise HarmophaseError(
                "no_samples",
                "The file holds no signal, only time or index values. Export the detector's channel too.",
            )
        check_channels(len(kept), limits)
        names = distinct([columns[k].name for k in kept])
        signals = [Signal(k, name, rate(k)) for k, name in zip(kept, names, strict=True)]
    return signals, list(dict.fromkeys(warnings))


def _roles(columns: Sequence[Column], steps: Callable[[int], Steps]) -> list[Role]:
    if len(columns) == 1 and not columns[0].clock:
        # A lone column that does not rise is taken for the signal, whatever its name.
        return [(is_ramp(columns[0].values) and _role_by_name(columns[0], True)) or "signal"]
    ramps = [is_ramp(column.values) for column in columns]
    named = [_role_by_name(column, ramp) for column, ramp in zip(columns, ramps, strict=True)]
    roles: list[Role] = [role or "signal" for role in named]
    for k, column in enumerate(columns):
        others = [j for j in range(len(columns)) if j != k and roles[j] == "signal"] if ramps[k] else []
        others = [j for j in others if len(columns[j].values) == len(column.values)]
        if named[k] or not others or (all(ramps[j] and not named[j] for j in others) and column.name != "x"):
            continue
        times = [j for j in range(len(columns)) if roles[j] == "time"]
        if "signal" not in roles[:k] and not (times and (k or column.name)):
            is_axis = True
        elif column.name:
            is_axis = any(columns[j].name == column.name for j in times)
        else:  # Further right, it is the time of the next block of columns, or the only time there is.
            is_axis = not steps(k).fault and (not times or others[-1] > k > others[0])
        if is_axis:
            is_count = _is_whole(column.values) and not column.unit
            roles[k] = "index" if is_count and not _counts_since_1970(column) else "time"
    return roles


def _role_by_name(column: Column, ramp: bool) -> Role | None:
    name = words.plain(column.name)
    timed = bool(words.seconds_in(column.unit))
    if column.clock or (timed and (ramp or not name)):
        return "time"
    if words.plain(column.unit or "") in ("sequence", "sample", "samples", "index", "points", "ticks"):
        return "index" if ramp else "signal"
    if words.is_signal_unit(column.unit):
        return "signal"
    short = ramp or (len(column.values) == 2 and bool(np.diff(column.values[:2].astype(float))[0] > 0))
    if words.TIME_NAME.fullmatch(name) or (len(name) > 2 and words.seconds_in(name)):
        return "time"
    if (short or timed) and (words.SHORT_TIME_NAME.fullmatch(name) or words.seconds_in(name)):
        return "time"
    if words.INDEX_NAME.fullmatch(name):
        return "index"
    if short and words.SHORT_INDEX_NAME.fullmatch(name) and _is_whole(column.values):
        return "index"
    return "signal" if words.SIGNAL_NAME.fullmatch(name) else None


def _counts_since_1970(column: Column) -> bool:
    """Whether a column without a unit starts at a number that only nanoseconds since 1970 reach."""
    return not column.unit and bool(_EPOCH_NANOSECONDS[0] < column.values[:1][0] < _EPOCH_NANOSECONDS[1])


def _is_whole(values: Values) -> bool:
    head = values[:4096].astype(np.float64)
    return not np.any(np.abs(head - np.rint(head)) > 0)


def _faults(role: Role, steps: Steps, locate: Callable[[int], str]) -> list[ResultWarning]:
    if steps.fault == "dropped":
        message = (
            f"The {role} column skips {steps.lost} row(s), first before {locate(steps.where)}. "
            "The modulation's phase jumps there: demodulate the parts separately, or fill in rows of nan."
        )
        return [ResultWarning("dropped_rows", message)]
    if steps.fault:
        message = (
            f"The {role} column does not rise in even steps, as at {locate(steps.where)}. "
            "The samples were taken as evenly spaced: resample them, or cut the record there."
        )
        return [ResultWarning("uneven_time", message)]
    return []


def _rate_from_time(
    axis: Column, steps: Steps, stated: float | None, warnings: list[ResultWarning]
) -> float | None:
    """The rate over the whole time span, or the header's where the stamps cannot tell the two apart."""
    seconds = words.seconds_in(axis.unit or axis.name) or (1e-9 if _counts_since_1970(axis) else None)
    if not 1e-30 < steps.step < 1e30:
        return stated
    rate = rate_of(steps.step * (seconds or 1.0))
    if not seconds and stated:
        rate *= 1000.0 ** round(math.log(stated / rate, 1000))
    elif not seconds and axis.unit:
        message = (
            f"The time unit {listed([axis.unit])} is not known, so there is no sample rate. Set sample_rate."
        )
        warnings.append(ResultWarning("unknown_time_unit", message))
        return None
    elif not seconds and rate <= 1:
        message = (
            f"The time column states no unit. Seconds give {rate:g} Hz; if that is wrong, set sample_rate."
        )
        warnings.append(ResultWarning("unknown_time_unit", message))
    if stated and abs(stated / rate - 1) <= steps.error + 1e-12:
        return stated
    if stated and abs(stated / rate - 1) > 0.01 + steps.error:
        message = f"The header states {stated:g} Hz, but the time column gives {rate:g} Hz, which was taken."
        warnings.append(ResultWarning("sample_rate_conflict", message))
    elif steps.error > _COARSE:
        message = (
            f"The time stamps are so coarse that {rate:.6g} Hz may be {100 * steps.error:.2g} % off. "
            "Set sample_rate, or calibrate."
        )
        warnings.append(ResultWarning("coarse_time", message))
    return rate
