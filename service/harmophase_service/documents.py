"""The engine's results as reply documents, and back again for the client."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from harmophase.calibration import FORMAT_VERSION, Calibration
from harmophase.demodulation import Demodulation
from harmophase.demodulation.joining import ARRAYS
from harmophase.demodulation.notices import by_channel
from harmophase.demodulation.options import BeamChoice
from harmophase.drift import Drift
from harmophase.problems import ResultWarning
from harmophase_service.arrays import LazyArray, evenly_spaced


def plain(value: Any) -> Any:
    """Dataclasses as dictionaries and tuples as lists. Unlike `dataclasses.asdict` it copies no array."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def per_channel(values: Sequence[Any]) -> Any:
    """One channel's value stands alone; several channels' form a list."""
    return values[0] if len(values) == 1 else list(values)


def _each(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def result_rows(
    beam: BeamChoice, calibrations: Sequence[Calibration], channels: int
) -> list[tuple[int, int]]:
    """The channel and the beam of each row of a result. Without calibrations, `all` is one beam."""
    counts = [1 + len(each.beams) for each in calibrations] or [1] * channels
    chosen = [] if isinstance(beam, str) else [beam] if isinstance(beam, int) else beam
    return [(channel, each) for channel, count in enumerate(counts) for each in chosen or range(count)]


def limited_calibrations(
    calibrations: Sequence[Calibration], version: int | None
) -> tuple[list[Calibration], list[list[ResultWarning]]]:
    """The calibrations as a caller can read them, and the warnings that this adds to each."""
    limited = [each.limited_to(version or FORMAT_VERSION) for each in calibrations]
    added = [
        [warning for warning in less.warnings if warning not in whole.warnings]
        for whole, less in zip(calibrations, limited, strict=True)
    ]
    return limited, added


def context_fields(
    result: Demodulation,
    names: Sequence[str],
    warnings: Iterable[ResultWarning],
    calibration_version: int | None,
    beam: BeamChoice,
    *,
    with_calibration: bool = True,
) -> dict[str, Any]:
    """What every reply that rests on a demodulation says about it. `names` has one for each channel."""
    rows = result_rows(beam, result.calibrations, len(names))
    document: dict[str, Any] = {
        "algorithm": result.algorithm,
        "channels": list(names),
        "sample_rate": result.sample_rate,
    }
    if beam != 0:
        document["channels"] = [f"{names[channel]} beam {number}" for channel, number in rows]
        document["rows"] = plain(rows)
    document["phase_uncertainty"] = per_channel(result.phase_uncertainties or [None])
    if result.sensitivities:
        document["sensitivity"] = per_channel(result.sensitivities)
    if result.unit is not None:
        document["unit"] = result.unit
    if result.calibrations and with_calibration:
        calibrations, losses = limited_calibrations(result.calibrations, calibration_version)
        document["calibration"] = per_channel([each.to_dict() for each in calibrations])
        warnings = (*warnings, *by_channel([losses[channel] for channel, _ in rows]))
    return document | {"warnings": plain(tuple(warnings))}


def time_axis(result: Demodulation) -> LazyArray:
    """`result.time`, computed a slice at a time."""
    rate = result.sample_rate or 1.0
    return evenly_spaced(result.first_index / rate, result.step / rate, result.phase.shape[-1])


def demodulation_document(
    result: Demodulation,
    names: Sequence[str],
    warnings: Iterable[ResultWarning],
    *,
    with_time: bool,
    calibration_version: int | None = None,
    beam: BeamChoice = 0,
    with_calibration: bool = True,
) -> dict[str, Any]:
    document = {
        "first_index": result.first_index,
        "step": result.step,
        "next_index": result.next_index,
        "last_phase": per_channel(result.last_phases) if result.last_phases else None,
        **context_fields(
            result, names, warnings, calibration_version, beam, with_calibration=with_calibration
        ),
    }
    for name in ARRAYS:
        if (values := getattr(result, name)) is not None:
            # One row is flat, with beam=all as with channel=all.
            document[name] = values[0] if values.shape[:-1] == (1,) else values
    if with_time:
        document["time"] = time_axis(result)
        document["time_unit"] = "s" if result.sample_rate else "sample"
    if result.drifts:
        rate = result.sample_rate
        document["track"] = per_channel(
            [plain(drift) | {"time": drift.index / rate if rate else None} for drift in result.drifts]
        )
    return document


def _warning_from(entry: dict[str, Any]) -> ResultWarning:
    ranges = None if entry.get("ranges") is None else tuple(map(tuple, entry["ranges"]))
    return ResultWarning(entry["code"], entry["message"], entry.get("channel"), ranges)


def demodulation_from(document: dict[str, Any], leading_shape: tuple[int, ...]) -> Demodulation:
    """The result that `demodulation_document` described. A single row gets the `leading_shape`."""

    def shaped(name: str) -> Any:
        values = document.get(name)
        if values is None or values.shape[:-1] > (1,):
            return values
        return np.reshape(values, (*leading_shape, values.shape[-1]))

    first_index, step = (
        math.nan if document[name] is None else document[name] for name in ("first_index", "step")
    )
    return Demodulation(
        **{name: shaped(name) for name in ARRAYS},
        first_index=first_index,
        step=step,
        algorithm=document["algorithm"],
        next_index=document["next_index"],
        last_phases=tuple(_each(document["last_phase"])),
        warnings=tuple(map(_warning_from, document["warnings"])),
        sample_rate=document["sample_rate"],
        phase_uncertainties=tuple(_each(document.get("phase_uncertainty"))),
        unit=document.get("unit"),
        sensitivities=tuple(_each(document.get("sensitivity", []))),
        calibrations=tuple(map(Calibration.from_dict, _each(document.get("calibration", [])))),
        drifts=tuple(
            Drift(**{field.name: track[field.name] for field in fields(Drift)})
            for track in _each(document.get("track", []))
        ),
    )
