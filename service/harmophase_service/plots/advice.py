"""Plots that help to choose a modulation: the error budget and the tolerances."""

import numpy as np

from harmophase.analysis import Recommendation, Tolerance, simulated_error, tolerance
from harmophase.analysis.curves import NOISE_COVERAGE
from harmophase.arrays import FloatArray
from harmophase.modulation import MAX_DELTA_PSI
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style, sweeps
from harmophase_service.plots.sheet import Sheet
from harmophase_service.plots.thinning import thin

_SOURCES = {
    "amplitude": ("Amplitude Δψ", style.BLUE, "solid"),
    "start_phase": ("Start phase Δθ", style.ORANGE, (0, (5, 1.5))),
    "motion": ("Motion", style.SKY, (0, (5, 1.5, 1, 1.5))),
    "bench": ("Bench", style.GREEN, (0, (3, 1.2))),
    "noise": (f"Noise, {NOISE_COVERAGE:g} × RMS", style.PURPLE, (0, (1, 1.3))),
}
_DISTURBANCES = ("delta_psi", "delta_theta", "phase_rate", "phase_acceleration", "noise")
_TOLERANCES = {
    "delta_psi": ("Amplitude Δψ", "%", 100.0, style.BLUE),
    "delta_theta": ("Start phase Δθ", "rad", 1.0, style.ORANGE),
}
_BUDGET_DEPTH = 2e-3
"""A source this far below the least total no longer stretches the axis."""
_ROUNDING = 1e-16
_FEW = 30


def budget(outcome: Outcome, source: Provenance) -> Sheet:
    result: Recommendation = outcome.result
    curves, max_error = result.budget, source.parameters.max_error
    sheet = Sheet("Error budget", sweeps.describe(source, result.algorithm, *_DISTURBANCES))
    (panel,) = sheet.panels

    def plot(values: FloatArray, name: str, colour: str, **look: object) -> FloatArray:
        kept, shown = thin(values)
        sheet.key(name, marks.line(panel, curves.psi_m[kept], shown, colour, name, **look))
        return shown

    drawn = [plot(curves.total, "Total", style.INK, linewidth=2.6)]
    floor = max(np.min(curves.total[curves.total > 0], initial=np.pi) * _BUDGET_DEPTH, _ROUNDING)
    for field, (name, colour, dashes) in _SOURCES.items():
        if (getattr(curves, field) > 0).any():
            name += "" if (getattr(curves, field) > floor).any() else ", below the scale"
            drawn.append(plot(getattr(curves, field), name, colour, linestyle=dashes))
    if max_error is not None:
        limit = panel.axhline(max_error, color=style.VERMILION, linewidth=1.2, label="max_error")
        sheet.key(f"Limit {style.number(max_error)} rad", limit)
        drawn.append(np.array([max_error]))
    if result.best_psi_m is not None and result.best_error is not None:
        best = marks.highlight(panel, [result.best_psi_m], [result.best_error], "Best")
        sheet.key(f"Best ψm {result.best_psi_m:.3f}: {style.number(result.best_error, 3)} rad", best)
    sweeps.shade_recommended(sheet, panel, result.ranges)
    sweeps.shade_guards(sheet, panel, marks.spans_where(curves.psi_m, ~curves.allowed))
    if len(totals := curves.total[curves.total > 0]):
        floor = min(floor, max_error or np.inf)
        marks.log_y(panel, np.clip(marks.finite(drawn), floor, max(2 * np.pi, 10 * totals.min())))
    else:
        top = 1.2 * (max_error or 1.0)
        panel.set_ylim(-0.04 * top, top)
    panel.set(xlim=(0, curves.psi_m[-1]), xlabel=style.PSI_M_LABEL, ylabel="Worst-case error (rad)")
    sheet.notes += map(style.in_symbols, result.notes)
    return sheet


def tolerances(outcome: Outcome, source: Provenance) -> Sheet:
    result: Tolerance = outcome.result
    parameters, analysis = source.parameters, sweeps.Analysis(source)
    title = f"Largest miscalibration for an error within {style.number(parameters.max_error)} rad"
    subtitle = f"{sweeps.describe(source, result.algorithm)} · each alone, of either sign"
    if analysis.own:
        return _of_own(
            Sheet(title, subtitle, columns=1 + bool(np.isfinite(result.delta_theta).any())), result, source
        )
    sheet = Sheet(title, subtitle, rows=2, height=4.2, sharex=True)
    order = np.argsort(asked := np.ravel(parameters.psi_m), kind="stable")
    psi_m, curve, places = asked[order], result, order
    if len(asked) <= _FEW:
        dense = np.linspace(psi_m[0], psi_m[-1], sweeps.DENSE) if np.ptp(asked) else analysis.around(asked[0])
        if found := analysis.run(tolerance, {"psi_m": dense}, sweeps.DENSE, "max_error"):
            psi_m, curve = found[0]["psi_m"], found[1]
            places = np.arange(len(psi_m))
    for panel, (field, (name, unit, factor, colour)) in zip(sheet.panels, _TOLERANCES.items(), strict=True):
        values = np.ravel(getattr(curve, field))[places] * factor
        kept, shown = thin(values)
        marks.line(panel, psi_m[kept], shown, colour, name)
        if len(asked) <= _FEW:
            replied = np.ravel(getattr(result, field)) * factor
            label = "Asked"
            if len(asked) == 1:
                label = f"{name} ±{style.number(replied[0], 3)} {unit} at {sweeps.stated('psi_m', asked[0])}"
            sheet.key(label, marks.highlight(panel, asked, replied, "Asked"))
        analysis.shade_guards(sheet, panel, psi_m, values)
        marks.span_x(panel, psi_m)
        panel.update_datalim([(0, 0)], updatex=False)
        panel.set_ylabel(f"{name} ({unit})")
    sheet.panels[-1].set_xlabel(style.PSI_M_LABEL)
    sheet.figure.align_ylabels()
    sheet.notes += sorted(analysis.notes)
    return sheet


def _of_own(sheet: Sheet, result: Tolerance, source: Provenance) -> Sheet:
    """Own coefficients hold for one ψm, so this shows where the error crosses the limit."""
    analysis, max_error = sweeps.Analysis(source), source.parameters.max_error
    setting = {name: np.ravel(grid)[:1] for name, grid in source.parameters.grids.items()}
    for panel, (field, (name, unit, factor, colour)) in zip(sheet.panels, _TOLERANCES.items(), strict=False):
        panel.set(xlabel=f"{name} ({unit})", ylabel="Worst-case error (rad)", ylim=(0, 2 * max_error))
        limit = panel.axhline(max_error, color=style.VERMILION, linewidth=1.2, label="max_error")
        sheet.key("Limit", limit)
        if not (size := float(np.ravel(getattr(result, field))[0])) > 0:
            continue
        sweep = np.linspace(-1, 1, sweeps.DENSE - 1) * min(2 * size, MAX_DELTA_PSI if unit == "%" else np.pi)
        if found := analysis.run(simulated_error, setting | {field: sweep}, len(sweep)):
            marks.line(panel, found[0][field] * factor, found[1].error, colour, name)
        within = marks.bands(panel, [(-size * factor, size * factor)], colour, "Tolerance", 0.15)
        sheet.key(f"{name} ±{style.number(size * factor, 3)} {unit}", within)
        marks.span_x(panel, sweep * factor)
    sheet.notes += sorted(analysis.notes)
    return sheet
