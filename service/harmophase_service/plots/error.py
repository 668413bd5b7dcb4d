"""The phase error against ψm or another swept parameter: the series as a line, the exact value as points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from harmophase.analysis import analytic_error, simulated_error
from harmophase.analysis.inputs import SMALLEST_ERROR
from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.modulation import MAX_DELTA_PSI
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.sheet import Sheet
from harmophase_service.plots.sweeps import DENSE, SYMBOLS, Analysis, Curve, Values, cut, describe, stated
from harmophase_service.plots.thinning import spread, thin

_X_LABELS = {
    "psi_m": style.PSI_M_LABEL,
    "phi0": "True phase φ0 (rad)",
    "delta_psi": "Amplitude error Δψ (relative)",
    "delta_theta": "Start-phase error Δθ (rad)",
}
_MOTION = ("phase_rate", "phase_acceleration")
_MOST_POINTS = 40
_SMALLEST_DELTA_PSI_SHOWN = 0.05
_LOG_RATIO = 12
_OUTLIER = 8
_NOT_VALID = (0, (2.5, 1.5))
_NOISE = (0, (1, 1.3))


@dataclass(frozen=True, eq=False)
class _ErrorCurve:
    x: FloatArray
    error: FloatArray
    noise: FloatArray
    valid: BoolArray | None

    @classmethod
    def of(cls, x: FloatArray, result: Any, places: IndexArray | slice = np.s_[:]) -> "_ErrorCurve":
        error, noise = (np.ravel(each)[places] for each in (result.error, result.noise_rms))
        return cls(x, error, noise, np.ravel(result.valid)[places] if hasattr(result, "valid") else None)


def error(outcome: Outcome, source: Provenance) -> Sheet:
    parameters, result, analysis = source.parameters, outcome.result, Analysis(source)
    signed = parameters.phi0 is not None
    title = "Phase error" if signed else "Phase error, worst case over φ0"
    sheet = Sheet(title, describe(source, result.algorithm, *SYMBOLS))
    (panel,) = sheet.panels
    single = parameters.points == 1
    x_name, curves = _around(parameters.grids, analysis) if single else cut(parameters.grids, sheet)
    drawn: list[_ErrorCurve] = []
    for curve, colour in zip(curves, style.COLOURS, strict=False):
        line, dots = _fill(analysis, x_name, curve, result, 1 / len(curves))
        _draw(sheet, panel, line, dots, len(curves) == 1, colour, parameters.noise)
        if len(curves) > 1:
            sheet.key(curve.label, Line2D([], [], color=colour, linewidth=4))
        drawn += [each for each in (line, dots) if each]
        marks.span_x(panel, curve.values[x_name])
    sheet.notes += sorted(analysis.notes)
    kept = np.ravel(result.error) if single else np.empty(0)
    if single:
        x = float(np.ravel(parameters.grids.get(x_name, 0.0))[0])
        mark = marks.highlight(panel, [x], kept, "Asked")
        value = f"{style.number(kept[0], 3)} rad" if np.isfinite(kept[0]) else "No value"
        sheet.key(f"{value} at {stated(x_name, x)}", mark)
        if parameters.noise and np.isfinite(kept[0]):
            sheet.notes.append(
                f"At the marked point, noise adds {style.number(result.noise_rms.item(), 3)} rad RMS."
            )
    if x_name == "psi_m" and not analysis.own:
        analysis.shade_recommended(sheet, panel)
        if drawn:
            analysis.shade_guards(sheet, panel, drawn[0].x, drawn[0].error)
    errors = marks.finite([kept, *(each.error for each in drawn)])
    noises = marks.finite(each.noise for each in drawn if parameters.noise)
    _scale(sheet, panel, errors, noises, kept, signed, x_name == "psi_m")
    panel.set(xlabel=_X_LABELS[x_name], ylabel="Error Δφ (rad)" if signed else "Error |Δφ| (rad)")
    return sheet


def _around(grids: Values, analysis: Analysis) -> tuple[str, list[Curve]]:
    """A sweep through a single point: of ψm, or of Δψ for own coefficients, which hold for one ψm."""
    values = {name: np.ravel(grid) for name, grid in grids.items()}
    if analysis.own:
        size = abs(values["delta_psi"][0]) if "delta_psi" in values else 0.0
        reach = min(max(2 * size, _SMALLEST_DELTA_PSI_SHOWN), MAX_DELTA_PSI)
        name, sweep = "delta_psi", np.linspace(-reach, reach, DENSE - 1, dtype=np.float64)
    else:
        name, sweep = "psi_m", analysis.around(values["psi_m"][0])
    return name, [Curve("", values | {name: sweep}, np.empty(0, np.int64))]


def _fill(
    analysis: Analysis, x_name: str, curve: Curve, result: Any, share: float
) -> tuple[_ErrorCurve | None, _ErrorCurve | None]:
    """The line and the points: the reply's own values where it has them, and the others computed."""
    values, x, places = curve.values, curve.values[x_name], curve.places
    analytic = hasattr(result, "valid")

    def computed(function: Any, at: Values, most: int, *names: str) -> _ErrorCurve | None:
        if function is analytic_error and analysis.on_bench:
            # The theory's series knows only the ideal bench.
            return None
        found = analysis.run(function, at, most, *_MOTION, *names, share=share)
        return found and _ErrorCurve.of(found[0][x_name], found[1])

    line = None
    # A few values would give an angular line, or hide a singularity between them.
    if sum(len(each) > 1 for each in values.values()) == 1 and (len(x) < DENSE or not analytic):
        dense = np.linspace(x[0], x[-1], DENSE, dtype=np.float64)
        line = computed(analytic_error, values | {x_name: dense}, DENSE, "noise")
    if not len(places):
        line = line or computed(analytic_error, values, DENSE, "noise")
        return line, computed(simulated_error, values, _MOST_POINTS)
    errors = np.ravel(result.error)[places]
    if analytic:
        kept = thin(errors, DENSE)[0]
        line = line or _ErrorCurve.of(x[kept], result, places[kept])
        return line, computed(simulated_error, values, _MOST_POINTS)
    kept = spread(len(x), _MOST_POINTS)
    if len(x) > len(kept) and not np.isnan(errors).all():
        kept = np.union1d(kept, [np.nanargmin(errors), np.nanargmax(errors)])
    return line or computed(analytic_error, values, DENSE, "noise"), _ErrorCurve.of(
        x[kept], result, places[kept]
    )


def _draw(
    sheet: Sheet,
    panel: Axes,
    line: _ErrorCurve | None,
    dots: _ErrorCurve | None,
    alone: bool,
    colour: str,
    noise: float,
) -> None:
    """Unless a curve is `alone`, colour tells the curves apart, and the keys to the kinds are black."""

    def key(artist: Line2D) -> None:
        sample = Line2D([], [])
        sample.update_from(artist)
        if not alone:
            sample.set_color(style.INK)
        sheet.key(str(artist.get_label()), sample)

    noise_colour = style.PURPLE if alone else colour
    if line and line.valid is not None:
        key(marks.line(panel, line.x, np.where(line.valid, line.error, np.nan), colour, "Analytic"))
        if (doubtful := ~line.valid & ~np.isnan(line.error)).any():
            joined = np.convolve(doubtful, [1, 1, 1])[1:-1] > 0
            look = {"linestyle": _NOT_VALID, "linewidth": 1.2}
            shown = np.where(joined, line.error, np.nan)
            key(marks.line(panel, line.x, shown, colour, "Analytic, not valid", **look))
        if noise:
            key(marks.line(panel, line.x, line.noise, noise_colour, "Noise RMS", linestyle=_NOISE))
    if dots:
        key(marks.points(panel, dots.x, dots.error, style.INK if alone else colour, "Simulated"))
        if marks.finite([dots.noise]).any():
            key(marks.points(panel, dots.x, dots.noise, noise_colour, "Noise RMS, simulated", marker="^"))


def _scale(
    sheet: Sheet,
    panel: Axes,
    errors: FloatArray,
    noises: FloatArray,
    kept: FloatArray,
    signed: bool,
    steep: bool,
) -> None:
    """Keep a singularity, which only a sweep of ψm has (`steep`), from flattening the rest of the curve."""
    if not len(errors):
        sheet.notes.append("The guards allow none of these values of ψm.")
        return
    if np.abs(errors).max() < SMALLEST_ERROR:
        sheet.notes.append("The error without noise is zero but for rounding.")
        errors = errors[:0]
    sizes = np.abs(values := np.append(errors, noises[noises > 0]))
    if not len(values):
        panel.set_ylim(-1e-3 if signed else -5e-5, 1e-3)
    elif steep and not signed and sizes.max() > _LOG_RATIO * sizes.min():
        marks.log_y(panel, np.maximum(sizes, min(SMALLEST_ERROR, sizes.max())))
    elif steep and sizes.max() > (reach := _OUTLIER * np.median(sizes)) > SMALLEST_ERROR:
        reach = max(reach, 1.2 * np.abs(marks.finite([kept])).max(initial=0))
        low, high = np.clip([values.min(), values.max()], -reach, reach)
        panel.set_ylim(min(low, 0) - 0.03 * reach, max(high, 0) + 0.03 * reach)
        sheet.notes.append("The error runs off the scale near a singularity.")
    else:
        panel.update_datalim([(0, 0)], updatex=False)
