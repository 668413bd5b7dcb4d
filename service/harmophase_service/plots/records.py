"""Plots against time: the phase, the samples, and the drift of the modulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from harmophase.arrays import FloatArray, IndexArray
from harmophase.demodulation import Demodulation
from harmophase.formats import Recording
from harmophase.problems import HarmophaseError
from harmophase_service.arrays import Array, rows
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.quantity import Quantity
from harmophase_service.plots.sheet import Sheet, caption
from harmophase_service.plots.thinning import COLUMNS, floats, thin

MOST_OVERLAID = 4
_MOST_ROWS = 4
_CLOSE_UP = 120
_CLOSE_UP_PERIODS = 4
_LENGTH_UNITS = ((1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))
_WITH_UNCERTAINTY = {"rows": 2, "height": 4.4, "height_ratios": (2.2, 1), "sharex": True}
_FINEST_DRIFT = 1e-7
_DRIFTS = {"psi_m": "ψm (rad)", "theta": "θ (rad)", "samples_per_period": "N (samples)"}


def about(outcome: Outcome) -> str:
    """The algorithm, and the channel if there is only one and it has a name."""
    names = outcome.document["channels"]
    named = f" · channel {style.plain_text(names[0], 40)}" if len(names) == 1 and names[0] != "0" else ""
    calibrated = ", calibrated" if outcome.result.calibrations else ""
    return f"Algorithm {outcome.result.algorithm}{calibrated}{named}"


def phase(outcome: Outcome, source: Provenance) -> Sheet:
    result: Demodulation = outcome.result
    quantity, count = Quantity.of(outcome), result.phase.shape[-1]
    each_value = outcome.document.get("uncertainty")
    layout: dict[str, Any] = {} if each_value is None else _WITH_UNCERTAINTY
    sheet = Sheet(
        quantity.title(source.parameters.unwrap),
        f"{about(outcome)} · {style.counted(count, 'value')}",
        **layout,
    )
    labels = sheet.channels(outcome.document["channels"], MOST_OVERLAID)
    scale, time_label = marks.time_scale(result.sample_rate, result.first_index + count * result.step)

    def draw(panel: Axes, array: Array, divisors: FloatArray) -> tuple[list[Line2D], list[FloatArray]]:
        traces, drawn = [], []
        for label, row, divisor, colour in zip(labels, rows(array), divisors, style.COLOURS, strict=False):
            positions, values = thin(row)
            values = values / divisor
            time = (result.first_index + result.step * positions) * scale
            traces.append(marks.line(panel, time, values, colour, label, linewidth=1.2))
            marks.span_x(panel, time)
            drawn.append(values)
        return traces, drawn

    panel = sheet.panels[0]
    traces, phases = draw(panel, result.phase, quantity.radians)
    panel.set_ylabel(quantity.label)
    sheet.panels[-1].set_xlabel(time_label)
    errors_in_words = _uncertainties(outcome, quantity)
    for label, trace, values, stated in zip(labels, traces, phases, errors_in_words, strict=False):
        error = "no phase" if np.isnan(values).all() else stated
        if len(labels) > 1:
            sheet.key(f"{label}: {error}" if error else label, trace)
        elif error:
            sheet.subtitle += f" · {error}"
    if each_value is not None:
        if (errors := marks.finite(draw(sheet.panels[1], each_value, np.abs(quantity.radians))[1])).any():
            # A decade at least, so that the scatter of a steady estimate does not look like an event.
            decade = np.median(errors[errors > 0]) * np.array([0.3, 3])
            marks.log_y(sheet.panels[1], np.append(errors, decade), most_ticks=5)
        sheet.panels[1].set_ylabel(f"Uncertainty ({quantity.unit})")
        sheet.figure.align_ylabels()
    # The gap of a channel without any phase would shade all the others.
    void = [row for row, values in enumerate(phases) if len(labels) > 1 and np.isnan(values).all()]
    warnings = [each for each in outcome.notable_warnings if each.get("channel") not in void]
    _shade_warnings(sheet, warnings, labels, scale)
    if count > 2 * COLUMNS:
        sheet.notes.append("Thinned to minima and maxima, so every peak is drawn.")
    if any(np.isnan(each).any() for each in phases):
        sheet.notes.append("The line is open where there is no phase.")
    # Channels of different sensitivities have no displacement axis in common.
    radians, *others = set(quantity.radians[: len(labels)])
    if (wavelength := source.parameters.wavelength) and source.parameters.unwrap and not others:
        largest = np.abs(marks.finite(phases)).max(initial=0)
        _displacement_axis(panel, radians * wavelength / (2 * np.pi * source.parameters.passes), largest)
    return sheet


def _uncertainties(outcome: Outcome, quantity: Quantity) -> list[str]:
    """Each channel's in words; empty where it is not known."""
    stated = np.asarray(outcome.document.get("phase_uncertainty"), dtype=np.float64)
    return [
        f"uncertainty {style.number(each, 2)} {quantity.unit} RMS" if np.isfinite(each) else ""
        for each in stated / np.abs(quantity.radians)
    ]


def _shade_warnings(
    sheet: Sheet, warnings: Sequence[dict[str, Any]], labels: Sequence[str], scale: float
) -> None:
    """Shade the ranges that the warnings name: in a channel's own colour where there are several."""
    for warning in warnings:
        channel = warning.get("channel") if len(labels) > 1 else None
        if not warning.get("ranges") or (channel or 0) >= len(labels):
            continue
        name, colour = (
            ("Warned", style.ORANGE)
            if channel is None
            else (f"{labels[channel]}: warned", style.COLOURS[channel])
        )
        for panel in sheet.panels:
            shade = marks.bands(panel, np.multiply(warning["ranges"], scale).tolist(), colour, name)
            # The outline keeps a range of a few samples in sight.
            shade.set(edgecolor=colour, linewidth=1.5)
            sheet.key(name, shade)


def _displacement_axis(panel: Axes, metres_per_unit: float, largest_value: float) -> None:
    largest = largest_value * abs(metres_per_unit)
    metres, unit = next((each for each in _LENGTH_UNITS if largest >= each[0]), _LENGTH_UNITS[-1])
    if abs(factor := metres_per_unit / metres) < 1e-100:
        return
    axis = panel.secondary_yaxis(
        "right", (lambda phi: np.multiply(phi, factor), lambda x: np.divide(x, factor))
    )
    axis.set_ylabel(f"Displacement ({unit})", size=style.TEXT_SIZE, color=style.INK)
    axis.tick_params(labelsize=style.SMALL_SIZE, color=style.RULE, labelcolor=style.INK)
    axis.spines["right"].set_color(style.RULE)


def drift(outcome: Outcome, source: Provenance) -> Sheet:
    result: Demodulation = outcome.result
    if not result.drifts:
        detail = "Nothing followed the modulation's drift. Add calibrate=track or a reference."
        raise HarmophaseError("unsupported_plot", detail, "plot")
    sheet = Sheet("Drift of the modulation", about(outcome), rows=len(_DRIFTS), height=4.6, sharex=True)
    # A channel's beams share one drift.
    assert source.recording is not None
    labels = sheet.channels([channel.name for channel in source.recording.channels], MOST_OVERLAID)
    scale, time_label = marks.time_scale(result.sample_rate, result.next_index)
    for row, (label, track, colour) in enumerate(zip(labels, result.drifts, style.COLOURS, strict=False)):
        if result.calibrations and not result.calibrations[row].is_usable:
            sheet.notes.append(f"{label} could not be calibrated.")
            continue
        held = marks.spans_where(track.index * scale, track.held)
        for panel, field in zip(sheet.panels, _DRIFTS, strict=True):
            positions, values = thin(getattr(track, field), COLUMNS // 2)
            trace = marks.line(panel, track.index[positions] * scale, values, colour, label)
            if len(labels) > 1:
                sheet.key(label, trace)
            if held and len(labels) > 1:
                sheet.key(f"{label} held", marks.bands(panel, held, colour, "held", 0.18))
            elif held:
                sheet.key("Held: too little signal to follow", marks.bands(panel, held, style.RULE, "held"))
    for panel, axis_label in zip(sheet.panels, _DRIFTS.values(), strict=True):
        panel.set_ylabel(axis_label)
        panel.ticklabel_format(axis="y", useOffset=False)
        # A value that was not fitted differs from knot to knot by rounding alone.
        low, high = panel.get_ylim()
        if (short := _FINEST_DRIFT * max(abs(high), 1) - (high - low)) > 0:
            panel.set_ylim(low - short / 2, high + short / 2)
    marks.span_x(sheet.panels[-1], np.array([result.first_index, result.next_index]) * scale)
    sheet.panels[-1].set_xlabel(time_label)
    sheet.figure.align_ylabels()
    period = style.number(result.step / source.parameters.decimate, 8)
    sheet.notes.append(f"θ is counted against N = {period}, so a drifting clock shows as a slope of θ.")
    return sheet


def signal(outcome: Outcome, source: Provenance) -> Sheet:
    return (
        _synthetic_signal(outcome, source) if source.recording is None else _recorded_signal(source.recording)
    )


def _recorded_signal(recording: Recording) -> Sheet:
    channels = recording.channels[:_MOST_ROWS]
    rate = f" at {style.number(recording.sample_rate, 7)} Hz" if recording.sample_rate else ""
    sheet = _signal_sheet(
        "Recorded signal", f"{style.counted(recording.n_samples, 'sample')}{rate}", len(channels)
    )
    labels = sheet.channels([channel.name for channel in recording.channels], _MOST_ROWS)
    for row, (label, channel) in enumerate(zip(labels, channels, strict=True)):
        panels, own_rate = sheet.panels[2 * row : 2 * row + 2], channel.sample_rate or recording.sample_rate
        _signal_row(
            panels, channel.samples, "Signal", channel.unit, own_rate, 0, _CLOSE_UP, style.COLOURS[row]
        )
        caption(panels[0], label)
    return sheet


def _synthetic_signal(outcome: Outcome, source: Provenance) -> Sheet:
    result, parameters = outcome.result, source.parameters
    period = result.samples_per_period
    subtitle = f"ψm {style.number(parameters.psi_m)} rad · N {style.number(period, 7)}"
    sheet = _signal_sheet(
        "Synthetic signal", f"{style.counted(len(result.samples), 'sample')} · {subtitle}", 2
    )
    close_up = int(np.clip(_CLOSE_UP_PERIODS * period + 1, 33, 2 * COLUMNS))
    timing = (result.sample_rate, parameters.start_index, close_up)
    unit = "codes" if parameters.adc_bits else None
    _signal_row(sheet.panels[:2], result.samples, "Signal", unit, *timing, style.BLUE)
    _signal_row(sheet.panels[2:], result.phase, "True phase", "rad", *timing, style.VERMILION)
    caption(sheet.panels[0], "Whole record")
    return sheet


def _signal_sheet(title: str, subtitle: str, count: int) -> Sheet:
    return Sheet(title, subtitle, count, 2, height=max(3.0, 1.9 * count), width_ratios=(3, 2))


def _signal_row(
    panels: Sequence[Axes],
    samples: Array,
    quantity: str,
    unit: str | None,
    rate: float | None,
    start: int,
    close_up: int,
    colour: str,
) -> None:
    """The whole of a channel, and its first samples one by one."""
    positions, values = thin(samples, COLUMNS // 2)
    head = floats(samples[:close_up])
    divisor, unit = marks.value_scale(values, unit)
    dots = {"marker": "." if len(head) <= _CLOSE_UP else "none", "markersize": 3.5, "linewidth": 0.8}
    views: tuple[tuple[IndexArray, FloatArray, dict[str, Any]], ...] = (
        (positions, values, {"linewidth": 1.2}),
        (np.arange(len(head)), head, dots),
    )
    for panel, (index, shown, look) in zip(panels, views, strict=True):
        scale, time_label = marks.time_scale(rate, start + index.max(initial=0))
        marks.line(panel, (start + index) * scale, shown / divisor, colour, quantity, **look)
        marks.span_x(panel, (start + index) * scale)
        panel.set_xlabel(time_label)
    panels[0].set_ylabel(f"{quantity} ({unit})")
    caption(panels[1], f"First {style.counted(len(head), 'sample')}")
