"""Figures 1 to 5 of Liokumovich, Muravyov, Skliarov and Ushakov, arXiv:1904.13140, redrawn by the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harmophase.algorithms import Guards
from harmophase.analysis import analytic_error, simulated_error
from harmophase.arrays import FloatArray
from harmophase_service.plots import marks, style
from harmophase_service.plots.files import encode
from harmophase_service.plots.sheet import Sheet, caption

_GUARDS = Guards(guard_band=0.004)
"""The figures are about the singularities, so they go closer to them than a user may."""
_CREDIT = "After Liokumovich, Muravyov, Skliarov and Ushakov, arXiv:1904.13140."
_DASHES: dict[str, Any] = {"color": style.MUTED, "linewidth": 0.9, "linestyle": (0, (4, 3))}
_QUARTER, _HALF = np.pi / 4, np.pi / 2
_NEAR_PI = np.pi + np.array([-0.1, -0.05, -0.025, -0.012, 0.012, 0.025, 0.05, 0.1])


@dataclass(frozen=True)
class _Case:
    """One panel of figures 2 to 5."""

    caption: str
    algorithm: str
    phi0: float
    delta_psi: float
    delta_theta: float
    limits: tuple[float, float]
    last_psi_m: float = 3.3
    line_phi0: float | None = None
    """Where the line is drawn for another φ0 than the points."""


def _series(psi_m: FloatArray, algorithm: str, phi0: float, **miscalibration: Any) -> FloatArray:
    return analytic_error(psi_m=psi_m, algorithm=algorithm, phi0=phi0, guards=_GUARDS, **miscalibration).error


def _up_to(last: float, count: int) -> FloatArray:
    """Values of ψm with each multiple of π among them, where the guards open the line."""
    return np.union1d(np.linspace(0.01, last, count), np.arange(np.pi, last, np.pi))


def figure_1() -> Sheet:
    sheet = Sheet("Figure 1. The error for a unit of miscalibration", "Each curve is at its worst φ0.")
    (panel,) = sheet.panels
    psi_m, small = _up_to(4 * np.pi, 800), 1e-3
    curves = {
        "1: Δφ/Δψ, both algorithms, (12), φ0 = π/4": _series(psi_m, "ols4", _QUARTER, delta_psi=small)
        / small,
        "2: Δφ/(2Δθ²), OLS-4, (15), φ0 = π/4": _series(psi_m, "ols4", _QUARTER, delta_theta=small)
        / (2 * small**2),
        "3: Δφ/Δθ, 4+1, (16), φ0 = π/2": _series(psi_m, "4+1", _HALF, delta_theta=small) / small,
    }
    looks = ((style.BLUE, "solid"), (style.ORANGE, (0, (5, 1.5))), (style.GREEN, (0, (5, 1.5, 1, 1.5))))
    for (name, ratio), (colour, dashes) in zip(curves.items(), looks, strict=True):
        sheet.key(name, marks.line(panel, psi_m / np.pi, ratio, colour, name, linestyle=dashes))
    panel.axhline(0, color=style.RULE, linewidth=0.8)
    panel.set(xlim=(0, 4), ylim=(-10, 10), xlabel="Modulation amplitude ψm / π", ylabel="Error ratio")
    sheet.notes.append(_CREDIT)
    return sheet


def figure_2() -> Sheet:
    cases = [_Case(f"Δψ = {size}", "ols4", _QUARTER, size, 0, (-8 * size, 0)) for size in (0.01, 0.1)]
    sheet = _panels("Figure 2. A wrong amplitude", "OLS-4 and 4+1 alike, φ0 = π/4", "Equation (12)", cases)
    _levels(sheet, cases, 0.01)
    return sheet


def figure_3() -> Sheet:
    cases = [_Case(f"Δθ = {size}", "ols4", _QUARTER, 0, size, (0, 8 * size**2)) for size in (0.1, 0.3)]
    sheet = _panels("Figure 3. A wrong start phase, OLS-4", "φ0 = π/4", "Equation (15)", cases)
    _levels(sheet, cases, 0.01)
    return sheet


def figure_4() -> Sheet:
    settings = (
        (0.05, _HALF, "π/2"),
        (0.1, _HALF, "π/2"),
        (0.1, _HALF + 0.08, "π/2 + 0.08"),
        (0.1, 1.8, "1.8"),
    )
    cases = [
        _Case(f"Δθ = {size}, φ0 = {name}", "4+1", phi0, 0, size, (-3 * size, size / 2), 5.0, _HALF)
        for size, phi0, name in settings
    ]
    sheet = _panels("Figure 4. A wrong start phase, 4+1", "", "Equation (16) at φ0 = π/2", cases)
    psi_m = np.linspace(2, 3, 1001)
    best = float(psi_m[np.abs(_series(psi_m, "4+1", _HALF, delta_theta=0.1)).argmin()])
    for panel in sheet.panels:
        mark = panel.axvline(best, color=style.GREEN, linewidth=1.1, linestyle=(0, (1, 1.5)), label="Best")
        sheet.key(f"ψm = {best:.3f}", mark)
    _levels(sheet, cases, best)
    return sheet


def figure_5() -> Sheet:
    cases = [
        _Case("OLS-4, φ0 = π/4\nΔψ = 0.01, Δθ = 0.2", "ols4", _QUARTER, 0.01, 0.2, (0, 0.2)),
        _Case("4+1, φ0 = 1.86\nΔψ = Δθ = 0.05", "4+1", 1.86, 0.05, 0.05, (-0.4, 0.4), 5.0),
    ]
    return _panels("Figure 5. Both wrong at once", "", "(12) + (15) in (a), (12) + (16) in (b)", cases)


def _panels(title: str, subtitle: str, equation: str, cases: list[_Case]) -> Sheet:
    sheet = Sheet(title, subtitle, len(cases) // 2, 2, height=0.4 + 1.3 * len(cases))
    for letter, panel, case in zip("abcd", sheet.panels, cases, strict=False):
        _case(sheet, panel, case, equation)
        caption(panel, f"({letter}) {case.caption}")
    sheet.notes.append(_CREDIT)
    return sheet


def _case(sheet: Sheet, panel: Axes, case: _Case, equation: str) -> None:
    sizes: dict[str, Any] = {"delta_psi": case.delta_psi, "delta_theta": case.delta_theta}
    psi_m = _up_to(case.last_psi_m, 500)
    series = _series(psi_m, case.algorithm, case.line_phi0 or case.phi0, **sizes)
    sheet.key(equation, marks.line(panel, psi_m, series, style.BLUE, "Analytic"))
    psi_m = np.union1d(np.linspace(0.1, case.last_psi_m, 28), _NEAR_PI)
    exact = simulated_error(psi_m=psi_m, algorithm=case.algorithm, phi0=case.phi0, guards=_GUARDS, **sizes)
    sheet.key("Simulated", marks.points(panel, psi_m, exact.error, style.INK, "Simulated", markersize=3.8))
    sheet.key("ψm = π", panel.axvline(np.pi, **_DASHES))
    panel.set(xlim=(0, case.last_psi_m), ylim=case.limits, xlabel="ψm (rad)", ylabel="Error Δφ (rad)")


def _levels(sheet: Sheet, cases: list[_Case], best_psi_m: float) -> None:
    """The series' least error, and twice that, which bounds the recommended range."""
    for panel, case in zip(sheet.panels, cases, strict=True):
        sizes = {"delta_psi": case.delta_psi, "delta_theta": case.delta_theta}
        least = _series(np.array([best_psi_m]), case.algorithm, case.line_phi0 or case.phi0, **sizes).item()
        for level in (least, 2 * least):
            mark = panel.axhline(level, label="Level", **_DASHES | {"color": style.VERMILION})
            sheet.key("Least error, and twice that", mark)


FIGURES: tuple[Callable[[], Sheet], ...] = (figure_1, figure_2, figure_3, figure_4, figure_5)


def draw_paper_figures(folder: str | PathLike[str]) -> list[Path]:
    """Write figure-1.svg to figure-5.svg into `folder`, which is made if need be, and return their paths."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder, f"figure-{number}.svg") for number in range(1, len(FIGURES) + 1)]
    for path, figure in zip(paths, FIGURES, strict=True):
        path.write_bytes(encode(figure(), "svg"))
    return paths
