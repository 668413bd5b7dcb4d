"""How well the signal model fits: the quadrature figure, and one period's samples over the model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from harmophase.algorithms import choose_scheme
from harmophase.arrays import TURN
from harmophase.calibration import Calibration
from harmophase.demodulation.options import CheckedOptions, check_options
from harmophase.demodulation.plan import make_plan
from harmophase.modulation import Modulation
from harmophase.problems import HarmophaseError
from harmophase_service.jobs.signal import channel_names, engine_options
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.quadratures import Quadratures, choose_stretch, quadratures
from harmophase_service.plots.sheet import Sheet, caption

_MOST_ROWS = 3
_MOST_DOTS = 600

_CROWDED = 60
"""So many samples would hide the model, so they go behind it."""
_MODEL_POINTS = 600
_WIDEST_VIEW = 4.0


def fit(outcome: Outcome, source: Provenance) -> Sheet:
    assert source.recording is not None
    channels = source.recording.channels
    calibrations, drifts = (
        (outcome.result, ())
        if source.job == "calibrate"
        else (outcome.result.calibrations, outcome.result.drifts)
    )
    request = check_options(engine_options(source.parameters, source.recording, source.settings)[0])
    plan = make_plan(request, len(channels), calibrations)
    count = min(len(channels), _MOST_ROWS)
    sheet = Sheet("Fit of the signal model", "", count, 2, height=0.4 + 2.8 * count, width_ratios=(1, 1.15))
    labels = sheet.channels(channel_names(source.recording), _MOST_ROWS)
    for row, (label, channel, modulation) in enumerate(zip(labels, channels, plan.modulations, strict=False)):
        circle, period = sheet.panels[2 * row : 2 * row + 2]
        prefix = f"{label}: " if count > 1 else ""
        stretch = choose_stretch(channel.samples, channel.unit, request.start_index, plan.scheme)
        used = quadratures(stretch, plan.scheme, modulation, request.guards, drifts[row] if drifts else None)
        _frame(sheet, circle, period, stretch.unit)
        caption(circle, label if count > 1 else "Quadratures")
        if len(stretch.values) < len(channel.samples):
            last = stretch.start + len(stretch.values) - 1
            sheet.notes.append(f"{prefix}Drawn from samples {stretch.start:,} to {last:,}.")
        if not (amplitude := used.amplitude):
            sheet.notes.append(f"{prefix}The samples hold no fringe to draw.")
            continue
        if calibrations and (before := _before(sheet, prefix, request, row, used)):
            _dots(sheet, circle, before, amplitude, style.ORANGE, "Before calibration")
        _dots(
            sheet, circle, used, amplitude, style.BLUE, "After calibration" if calibrations else "As stated"
        )
        _one_period(sheet, period, used)
    if not calibrations:
        sheet.notes.append("A wrong ψm, θ or N moves the dots off the circle. calibrate=once measures them.")
    stated = "own shifts" if plan.scheme.own_shifts is not None else _values(plan.modulations[0])
    sheet.subtitle = (
        _measured(labels, calibrations) or f"Not calibrated: {stated}, algorithm {plan.scheme.name}"
    )
    return sheet


def _values(modulation: Modulation) -> str:
    psi_m, theta = style.number(modulation.psi_m), style.number(round(modulation.theta, 4))
    return f"ψm {psi_m} rad, θ {theta} rad, N {style.number(modulation.samples_per_period, 7)}"


def _measured(labels: Sequence[str], calibrations: Sequence[Calibration]) -> str:
    return " · ".join(
        f"{label if len(labels) > 1 else 'Calibrated'}: {_values(each.modulation)}, "
        f"misfit {style.number(round(100 * each.residual, 2), 3)} % of Um"
        for label, each in zip(labels, calibrations, strict=False)
    )


def _before(
    sheet: Sheet, prefix: str, request: CheckedOptions, row: int, used: Quadratures
) -> Quadratures | None:
    """What the nominal values give: those stated, else those of a calibration that was only a start."""
    start = request.calibrations[row] if request.calibrations and request.calibrate != "off" else None
    psi_m = request.psi_m or (start.psi_m if start else None)
    theta = start.theta if start and request.theta is None else request.theta
    period = request.rates.samples_per_period or (start.samples_per_period if start else None)
    if psi_m is None:
        if not row:
            sheet.notes.append("No nominal ψm was stated, so there is no “before”. Give psi_m to compare.")
        return None
    try:
        nominal = Modulation(psi_m, theta or 0.0, period or used.kernel.scheme.samples_per_period)
        scheme = choose_scheme(
            request.algorithm,
            samples_per_period=nominal.samples_per_period,
            theta=nominal.theta,
            order=request.order,
        )
        before = quadratures(used.stretch, scheme, nominal, request.guards)
    except HarmophaseError as refusal:
        sheet.notes.append(f"{prefix}There is no “before”: the nominal values are refused ({refusal.code}).")
        return None
    if start or not row:
        found = "" if period else " (N as measured)"
        sheet.notes.append(
            f"{prefix if start else ''}Before: {_values(nominal)}{found}, algorithm {scheme.name}."
        )
    return before


def _frame(sheet: Sheet, circle: Axes, period: Axes, unit: str) -> None:
    angles = np.linspace(0, TURN, 121)
    ring = marks.line(
        circle, np.cos(angles), np.sin(angles), style.INK, "Unit circle", linewidth=0.8, zorder=3
    )
    sheet.key("Unit circle", ring)
    circle.set(xlabel="C / Um", ylabel="S / Um", aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
    period.set(xlabel="Time (samples)", ylabel=f"Signal ({unit})")
    period.margins(x=0.03)


def _dots(sheet: Sheet, panel: Axes, found: Quadratures, amplitude: float, colour: str, name: str) -> None:
    # An even stride could keep step with a vibration, and show the same few phases over and over.
    chosen = np.sort(np.random.default_rng(0).permutation(len(found.phasors))[:_MOST_DOTS])
    phasors = found.phasors[chosen] / amplitude
    look = {"markersize": 3.6, "markerfacecolor": colour, "markeredgewidth": 0, "alpha": 0.75}
    sheet.key(name, marks.points(panel, phasors.real, phasors.imag, colour, name, **look))
    extent = marks.finite([np.abs(phasors.real), np.abs(phasors.imag)]).max(initial=0)
    if extent > _WIDEST_VIEW:
        sheet.notes.append(f"Some dots of “{name}” lie outside the picture.")
    reach = max(panel.get_xlim()[1], 1.08 * min(extent, _WIDEST_VIEW))
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach))


def _one_period(sheet: Sheet, panel: Axes, used: Quadratures) -> None:
    scheme, stretch, window = used.kernel.scheme, used.stretch, used.typical_window()
    index = used.period(window)
    first, last = int(index[0]), int(index[-1])
    panel.set_xlabel(f"Samples from {stretch.start + first:,}")
    # Own shifts say nothing about the time between two samples.
    time = (
        index.astype(np.float64) if scheme.own_shifts is not None else np.linspace(first, last, _MODEL_POINTS)
    )
    sheet.key(
        "Model", marks.line(panel, time - first, used.model(window, time), style.BLUE, "Model", zorder=3)
    )
    sheet.key(
        "Samples",
        marks.points(
            panel,
            index - first,
            stretch.values[index],
            style.INK,
            "Samples",
            zorder=4 if len(index) < _CROWDED else 2,
        ),
    )
    caption(panel, "A period with the median misfit")
    if (
        len(index) <= last - first
        and (note := f"{len(index)} of the period's samples are drawn.") not in sheet.notes
    ):
        sheet.notes.append(note)
