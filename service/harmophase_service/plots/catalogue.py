"""Which function draws each job's plots."""

from collections.abc import Callable

import numpy as np

from harmophase.problems import HarmophaseError
from harmophase_service.encoding import PLOT_FORMATS
from harmophase_service.outcome import Outcome, Source
from harmophase_service.plots import advice, error, fit, records, spectrum
from harmophase_service.plots.files import encode
from harmophase_service.plots.sheet import Sheet

PLOTS: dict[tuple[str, str | None], Callable[[Outcome, Source], Sheet]] = {
    ("demodulate", "phase"): records.phase,
    ("demodulate", "spectrum"): spectrum.of_demodulation,
    ("demodulate", "fit"): fit.fit,
    ("demodulate", "drift"): records.drift,
    ("calibrate", "fit"): fit.fit,
    ("spectrum", "spectrum"): spectrum.of_reply,
    ("inspect", "signal"): records.recorded_signal,
    ("synthesize", "signal"): records.synthetic_signal,
    ("error/analytic", "error"): error.error,
    ("error/simulated", "error"): error.error,
    ("recommend", "budget"): advice.budget,
    ("tolerance", "tolerance"): advice.tolerances,
}


def draw(outcome: Outcome) -> Sheet:
    """The plot that `outcome.source` names, with the outcome's warning codes on it."""
    source = outcome.source
    if source is None or (source.job, source.plot) not in PLOTS:
        raise HarmophaseError("unsupported_plot", "This result has no such plot. Leave out plot.", "plot")
    # Values that overflow or have no logarithm are left out of a picture.
    with np.errstate(all="ignore"):
        sheet = PLOTS[source.job, source.plot](outcome, source)
    codes = [warning["code"] for warning in outcome.document["warnings"]]
    # The fit does use the nominal values: they are its "before".
    sheet.warnings[:0] = [code for code in codes if (source.plot, code) != ("fit", "nominal_values_unused")]
    return sheet


def render(outcome: Outcome, kind: str) -> bytes:
    """The outcome's plot as a file of the `kind` "svg" or "png". Any thread may call this."""
    if kind not in PLOT_FORMATS:
        raise HarmophaseError("unsupported_format", "A plot's format is svg or png.", "format")
    return encode(draw(outcome), kind)
