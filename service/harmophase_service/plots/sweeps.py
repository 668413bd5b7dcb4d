"""Curves through a grid of parameters, and the bounded extra analysis that fills them in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harmophase.algorithms import Coefficients, choose_scheme
from harmophase.analysis import recommend
from harmophase.arrays import FloatArray, IndexArray
from harmophase.modulation import MAX_PSI_M
from harmophase.problems import HarmophaseError
from harmophase_service.jobs.design import analysis_keywords
from harmophase_service.outcome import Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.sheet import Sheet
from harmophase_service.plots.thinning import spread

Values = dict[str, FloatArray]
"""Parameters by name, each with one value or with one for every point of a curve."""

DENSE = 300
"""Points of a smooth line."""
_MOST_CURVES = 4
_ENOUGH_FOR_AN_AXIS = 8
_FEWEST_POINTS = 8
_EXTRA_WORK = 4e7
"""For each kind of extra analysis; about a second."""
_SHOWN_RANGE = 4.5
_MOST_GUARD_BANDS = 50
_SETTING = ("theta", "samples_per_period", "algorithm", "order", "guards", "bench", "correct_bench")
SYMBOLS = {
    "psi_m": "ψm {} rad",
    "phi0": "φ0 {} rad",
    "delta_psi": "Δψ {}",
    "delta_theta": "Δθ {} rad",
    "phase_rate": "δ {} rad/sample",
    "phase_acceleration": "γ {} rad/sample²",
    "noise": "σ/Um {}",
}


def stated(name: str, value: float) -> str:
    # The spaces do not break, so that a value stays with its symbol and unit.
    return SYMBOLS[name].format(style.number(value)).replace(" ", "\u00a0")


@dataclass(frozen=True, eq=False)
class Curve:
    label: str
    values: Values
    places: IndexArray
    """Where its points, in the order of rising x, lie in the flattened result."""


def pick(values: Values, chosen: IndexArray) -> Values:
    return {name: each if len(each) == 1 else each[chosen] for name, each in values.items()}


def cut(grids: Values, sheet: Sheet) -> tuple[str, list[Curve]]:
    """The parameter for the x axis, and a few curves along it. The grid has more than one point."""
    shape = np.broadcast_shapes(*(grid.shape for grid in grids.values()))
    own = {name: (1,) * (len(shape) - grid.ndim) + grid.shape for name, grid in grids.items()}
    of_psi_m = own.get("psi_m", (1,))
    axis = int(np.argmax(of_psi_m if max(of_psi_m) >= _ENOUGH_FOR_AN_AXIS else shape))
    along = [name for name in grids if own[name][axis] > 1]
    x_name = next((name for name in along if np.ptp(grids[name])), along[0])
    across = [name for name in grids if name not in along and grids[name].size > 1]
    places = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1).reshape(-1, shape[axis])
    if len(places) > _MOST_CURVES:
        sheet.notes.append(f"{_MOST_CURVES} of the grid's {len(places):,} curves are drawn.")
    if others := [name for name in along if name != x_name and np.ptp(grids[name])]:
        sheet.notes.append(f"Along the axis, {' and '.join(others)} also changes from point to point.")
    curves = []
    for row in spread(len(places), _MOST_CURVES):
        values = {name: np.broadcast_to(grid, shape).flat[places[row]] for name, grid in grids.items()}
        order = np.argsort(values[x_name], kind="stable")
        values = {
            name: each[order] if name in (x_name, *others) else each[:1] for name, each in values.items()
        }
        label = ", ".join(stated(name, values[name][0]) for name in across) or f"Row {row}"
        curves.append(Curve(label, values, places[row][order]))
    return x_name, curves


class Analysis:
    """The setting of a request, for further calls whose cost is bounded."""

    def __init__(self, source: Provenance) -> None:
        parameters = source.parameters
        self.notes: set[str] = set()
        """What the bound on the work has cost the picture."""
        self._keywords = analysis_keywords(parameters, source.settings)
        self.on_bench = "bench" in self._keywords
        if not self.on_bench:
            self._keywords.pop("correct_bench", None)
        self._work = min(_EXTRA_WORK, source.settings.max_work)
        self._guard_band = source.settings.guard_band
        self.own = isinstance(parameters.engine_algorithm, Coefficients)
        self._four_point = (
            not self.own
            and choose_scheme(
                parameters.engine_algorithm,
                samples_per_period=parameters.rates.samples_per_period,
                theta=parameters.theta or 0.0,
                order=parameters.order,
            ).singular_at_multiples_of_pi
        )

    def _taken(self, *names: str) -> dict[str, Any]:
        return {name: value for name, value in self._keywords.items() if name in (*_SETTING, *names)}

    def run(
        self, function: Callable[..., Any], values: Values, most: int, *names: str, share: float = 1.0
    ) -> tuple[Values, Any] | None:
        """`function` at as many of the points as the work allows, with the request's keywords `names`."""
        count = max(map(len, values.values()))
        wanted = most = min(most, count)
        while most == wanted or most >= _FEWEST_POINTS:
            chosen = pick(values, spread(count, most))
            try:
                result = function(**self._taken(*names), **chosen, max_work=self._work * share)
            except HarmophaseError as refusal:
                if refusal.code != "too_much_work":
                    raise
                most = most * 2 // 3
                continue
            if most < min(wanted, DENSE / 3):
                self.notes.add("Curves are coarse: at this window length more points take too much work.")
            return chosen, result
        self.notes.add("A curve is left out: at this window length it would take too much work.")
        return None

    def around(self, psi_m: float) -> FloatArray:
        """A sweep that holds ψm, between the singularities next to it where they are known."""
        if self._four_point:
            high, width = math.pi * max(math.ceil(psi_m / math.pi), 1), math.pi
        else:
            high, width = max(_SHOWN_RANGE, psi_m + _SHOWN_RANGE / 4), _SHOWN_RANGE
        return np.linspace(max(high - width, 0), min(high, MAX_PSI_M), DENSE, dtype=np.float64)

    def shade_guards(self, sheet: Sheet, panel: Axes, psi_m: FloatArray, result: FloatArray) -> None:
        """Shade where the guards forbid ψm: exactly where that has a formula, else where `result` is NaN."""
        spans = marks.spans_where(psi_m, np.isnan(result))
        band = self._guard_band
        poles = range(math.ceil((psi_m[0] - band) / math.pi), math.floor((psi_m[-1] + band) / math.pi) + 1)
        if self._four_point and len(poles) <= _MOST_GUARD_BANDS:
            spans = [(pole * math.pi - band, pole * math.pi + band) for pole in poles]
        shade_guards(sheet, panel, spans)

    def shade_recommended(self, sheet: Sheet, panel: Axes) -> None:
        try:
            advice = recommend(**self._taken("noise"), max_work=self._work)
        except HarmophaseError as refusal:
            reason = "it would take too much work" if refusal.code == "too_much_work" else refusal.code
            sheet.notes.append(f"The recommended range is left out: {reason}.")
            return
        shade_recommended(sheet, panel, advice.ranges, " (paper's rule)")
        if not advice.ranges:
            sheet.notes.append("No range of ψm is recommended. The error budget says why.")


def shade_guards(sheet: Sheet, panel: Axes, spans: marks.Spans) -> None:
    if spans:
        sheet.key("Guard band", marks.bands(panel, spans, style.RULE, "Guard band", 0.4))


def shade_recommended(sheet: Sheet, panel: Axes, ranges: marks.Spans, rule: str = "") -> None:
    if ranges:
        ends = f" {ranges[0][0]:.2f} to {ranges[0][1]:.2f}" if len(ranges) == 1 else ""
        sheet.key(f"Recommended{ends}{rule}", marks.bands(panel, ranges, style.GREEN, "Recommended", 0.13))


def describe(source: Provenance, algorithm: str, *disturbances: str) -> str:
    """The algorithm and its setting, and those of the named parameters that have one value that counts."""
    parameters = source.parameters
    parts = [f"Algorithm {algorithm}"]
    if period := parameters.rates.samples_per_period:
        parts.append(f"N\u00a0{style.number(period, 7)}")
    if parameters.theta:
        parts.append(f"θ\u00a0{style.number(parameters.theta)}\u00a0rad")
    if getattr(parameters, "bench", None):
        parts.append(f"bench\u00a0{'corrected' if parameters.correct_bench else 'uncorrected'}")
    for name in disturbances:
        value = getattr(parameters, name)
        if value is not None and np.size(value) == 1 and (np.any(value) or name == "phi0"):
            parts.append(stated(name, np.ravel(value)[0]))
    return " · ".join(parts)
