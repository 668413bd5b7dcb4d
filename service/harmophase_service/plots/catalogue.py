"""Which function draws each plot."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError
from harmophase_service.outcome import PLOT_FORMATS, Outcome, Provenance
from harmophase_service.plots import advice, error, fit, records, spectrum, waterfall
from harmophase_service.plots.files import encode
from harmophase_service.plots.sheet import Sheet

PLOTS: dict[str | None, Callable[[Outcome, Provenance], Sheet]] = {
    "phase": records.phase,
    "spectrum": spectrum.phase_spectrum,
    "waterfall": waterfall.waterfall,
    "fit": fit.fit,
    "drift": records.drift,
    "signal": records.signal,
    "error": error.error,
    "budget": advice.budget,
    "tolerance": advice.tolerances,
}


def draw(outcome: Outcome) -> Sheet:
    """The plot that `outcome.source` names, with the outcome's warning codes on it."""
    source = outcome.source
    if source is None or source.plot not in PLOTS:
        raise HarmophaseError("unsupported_plot", "This result has no such plot. Leave out plot.", "plot")
    # Values that overflow or have no logarithm are left out of a picture.
    with np.errstate(all="ignore"):
        sheet = PLOTS[source.plot](outcome, source)
    codes = [warning["code"] for warning in outcome.notable_warnings]
    # The fit does use the nominal values: they are its "before".
    sheet.warnings[:0] = [code for code in codes if (source.plot, code) != ("fit", "nominal_values_unused")]
    return sheet


def render(outcome: Outcome, kind: str) -> bytes:
    """The outcome's plot as a file of the `kind` "svg" or "png". Any thread may call this."""
    if kind not in PLOT_FORMATS:
        raise HarmophaseError("unsupported_format", "A plot's format is svg or png.", "format")
    return encode(draw(outcome), kind)


def embedded(outcome: Outcome, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The named plots as SVG text, for a reply's `figures`. One that cannot be drawn holds the reason."""
    assert outcome.source is not None
    figures: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys(names):
        checkpoint()
        try:
            chosen = replace(outcome, source=replace(outcome.source, plot=name))
            figures[name] = {"svg": render(chosen, "svg").decode()}
        except HarmophaseError as refusal:
            figures[name] = {"refusal": {"code": refusal.code, "detail": refusal.detail}}
    return figures
