"""Replies as tables for people. Names from files are printed as text, never as markup or control codes."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from harmophase_service.arrays import Array, blocks, is_array, rows
from harmophase_service.cli.console import print_json
from harmophase_service.cli.running import Invocation
from harmophase_service.cli.summaries import MOST_LISTED, across_channels, warning_lines
from harmophase_service.encoding.text import json_chunks
from harmophase_service.jobs.design import grid_table
from harmophase_service.outcome import Outcome
from harmophase_service.schemas.design import Gridded

_MAX_ROWS = 60
_HIDDEN = (
    "warnings",
    "budget",
    "version",
    "bench",
    "unit",
    "response",
    "frequency_unit",
    "time_unit",
    "held",
    "rows",
    "leak_error",
)
_UNITS = {
    **dict.fromkeys(("psi_m", "theta", "delta_theta", "phase", "last_phase", "predicted_error"), "rad"),
    **dict.fromkeys(
        ("best_psi_m", "best_error", "error", "noise_rms", "phi0", "ranges", "tone.amplitude"), "rad"
    ),
    **dict.fromkeys(("sample_rate", "modulation_frequency"), "Hz"),
    **dict.fromkeys(("phase_uncertainty", "uncertainty", "rounding_error"), "rad"),
    "phase_speed": "rad a period",
    "light_speed": "Um a period",
    "bandwidth": "of the carrier's frequency",
    "displacement": "m",
    "asd": "rad/√Hz",
}
_MEASURAND_UNITS = {"measurand": "{}", "measurand_asd": "{}/√Hz", "sensitivity": "rad/{}"}
_FIRST_SOURCE = {"beams": 1, "interference": 0}
"""A further beam is shown with the number that --beam takes."""
_PER_CHANNEL = ("channels", "last_phase", "phase_uncertainty", "sensitivity")


def show(outcome: Outcome, call: Invocation, *, as_json: bool) -> None:
    if as_json:
        print_json(json_chunks(outcome.document))
        return
    console = _console()
    with console.capture() as captured:
        _print_tables(console, outcome, call)
    # Rich pads each line to the table's width.
    print(*map(str.rstrip, captured.get().splitlines()), sep="\n")


def _print_tables(console: Console, outcome: Outcome, call: Invocation) -> None:
    document = outcome.document
    parameters = outcome.source and outcome.source.parameters
    if isinstance(parameters, Gridded):
        console.print(_text(f"{document['algorithm']}; angles and errors in radians, delta_psi relative"))
        _print_rows(console, grid_table(parameters, document))
    elif call.job.name == "inspect":
        console.print(_table(None, _fields({name: v for name, v in document.items() if name != "channels"})))
        listed = enumerate(document["channels"])
        console.print(
            _table(
                ["index", *document["channels"][0]], ([str(n), *map(_words, c.values())] for n, c in listed)
            )
        )
    elif call.job.name == "weights":
        console.print(_table(None, _fields({name: v for name, v in document.items() if not is_array(v)})))
        _print_rows(
            console, {"sample": np.arange(len(document["a"])), "a": document["a"], "b": document["b"]}
        )
    else:
        console.print(_table(None, _fields(document)))
    if call.output:
        console.print(_text(f"Wrote {call.output}"), soft_wrap=True)


def _print_rows(console: Console, columns: Mapping[str, Array]) -> None:
    cells = [[_cell(name, value) for value in column[:_MAX_ROWS]] for name, column in columns.items()]
    console.print(_table(list(columns), zip(*cells, strict=True)))
    if (more := len(next(iter(columns.values()))) - _MAX_ROWS) > 0:
        console.print(_text(f"{more} more rows; -o FILE.csv writes them all."))


def show_warnings(warnings: Iterable[Mapping[str, Any]]) -> None:
    for line in warning_lines(warnings):
        complain(line)


def complain(message: str) -> None:
    _console(stderr=True).print(_text(message), soft_wrap=True)


def _console(*, stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    return Console(file=stream, width=None if stream.isatty() else 120)


def _text(text: str) -> Text:
    return Text("".join(character if character.isprintable() else "?" for character in text))


def _table(headings: Sequence[str] | None, lines: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD if headings else None, show_header=bool(headings), show_edge=False)
    for heading in headings or ("", ""):
        table.add_column(_text(heading), overflow="fold")
    for line in lines:
        table.add_row(*map(_text, line))
    return table


def _fields(
    document: Mapping[str, Any], prefix: str = "", sigmas: Any = None, unit: str = ""
) -> Iterator[tuple[str, str]]:
    """`unit` is that of the measurand."""
    unit = document.get("unit", unit)
    units = _UNITS | {name: form.format(unit) for name, form in _MEASURAND_UNITS.items() if unit}
    if isinstance(document.get("uncertainty"), dict):
        document = dict(document)
        sigmas = document.pop("uncertainty")
    sigmas = sigmas or {}
    for name, value in document.items():
        if name in _HIDDEN or value is None:
            continue
        if name == "effects":
            yield from _effects(value, prefix)
        elif name in _FIRST_SOURCE:
            for number, source in enumerate(value, _FIRST_SOURCE[name]):
                yield from _fields(source, f"{prefix}{name}[{number}].")
        elif name == "amplitude_fluctuation":
            yield prefix + name, _fluctuation(value, document["leak_error"])
        elif isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.", sigmas.get(name), unit)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            if len(value) > MOST_LISTED:
                yield from _fields(across_channels(value), f"{prefix}{name}.", unit=unit)
                continue
            for number, item in enumerate(value):
                yield from _fields(item or {}, f"{prefix}{name}[{number}].", unit=unit)
        elif name == "notes":
            yield from (("note", note) for note in value)
        else:
            if name in _PER_CHANNEL and isinstance(value, list) and len(value) > MOST_LISTED:
                value = _shortened(value)
            spread = "" if sigmas.get(name) is None else f" ± {np.max(sigmas[name]):.2g}"
            suffix = units.get(f"tone.{name}" if "tone" in prefix else name, "")
            yield (
                prefix + name,
                f"{_words(value)}{spread} {'' if isinstance(value, list) and not value else suffix}".rstrip(),
            )


def _effects(effects: Sequence[Mapping[str, Any]], prefix: str) -> Iterator[tuple[str, str]]:
    """They sum the bench up; --json and the saved file have its terms."""
    if not effects:
        yield f"{prefix}effects", "none found"
    for effect in effects:
        size, error = (math.nan if effect[key] is None else effect[key] for key in ("size", "phase_error"))
        yield (
            f"{prefix}effects.{effect['name']}",
            f"{100 * size:.3g} %; uncorrected, an error of {error:.2g} rad RMS",
        )


def _fluctuation(share: Any, error: Any) -> str:
    """Of several channels, the worst."""
    return (
        f"{'up to ' * bool(np.ndim(share))}{100 * np.max(share):.3g} % of Um; "
        f"if a second sensor leaks in, an error of {np.max(error):.2g} rad RMS"
    )


def _shortened(values: list[Any]) -> Any:
    if isinstance(values[0], str):
        return f"{len(values)}: {values[0]} to {values[-1]}"
    return np.array(values, dtype=np.float64)


def _words(value: Any) -> str:
    if is_array(value):
        return _extent(value) if len(value) > MOST_LISTED else "; ".join(map(_extent, rows(value)))
    if isinstance(value, list):
        words = [" to ".join(map(_words, item)) if isinstance(item, list) else _words(item) for item in value]
        return ", ".join(words) or "none"
    return "-" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)


def _extent(values: Array) -> str:
    low, high = math.inf, -math.inf
    for block in blocks(values):
        if len(finite := block[np.isfinite(block)]):
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return f"{' × '.join(map(str, values.shape))} values" + (
        f" from {low:.6g} to {high:.6g}" if low <= high else ", all void"
    )


def _cell(name: str, value: float) -> str:
    if isinstance(value, np.integer):
        return str(value)
    return ("yes" if value else "no") if name == "valid" else "-" if math.isnan(value) else f"{value:.6g}"
