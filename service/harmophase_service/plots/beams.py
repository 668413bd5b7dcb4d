"""The drive and the further beams in the plot of the fit."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import make_interp_spline

from harmophase.arrays import TURN, FloatArray
from harmophase.calibration import Calibration
from harmophase.demodulation.separation import Separator
from harmophase.drift import Drift
from harmophase.model import IDEAL_BENCH, Beam
from harmophase.modulation import Modulation
from harmophase_service.plots import marks, style
from harmophase_service.plots.explanation import solve, without_bench
from harmophase_service.plots.sheet import Sheet, caption
from harmophase_service.plots.stretch import ShownSamples
from harmophase_service.plots.thinning import COLUMNS, thin

_COLOURS = (style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
"""Not those of the fit without and with the bench's terms."""
_DRIVE_POINTS = 513
_SPLINE_DEGREE, _SPLINE_REACH = 5, 8


class ShownBeams:
    """A stretch with further beams or interference.

    Attributes:
        stretches: Each beam's own samples, the strongest first.
    """

    def __init__(
        self, stretch: ShownSamples, calibration: Calibration, separator: Separator, drift: Drift | None
    ) -> None:
        self._calibration, self._drift = calibration, drift
        beams = range(1 + len(calibration.beams))
        rows = separator(stretch.values * stretch.divisor, stretch.start, beams, drift) / stretch.divisor
        self.stretches = [replace(stretch, values=row) for row in rows]
        self._others = np.nan_to_num(stretch.values - rows[0])

    def others(self, time: FloatArray) -> FloatArray:
        """All that was fitted beside the strongest beam, at rising times from the stretch's start."""
        first = max(math.floor(time[0]) - _SPLINE_REACH, 0)
        near = self._others[first : math.ceil(time[-1]) + _SPLINE_REACH]
        spline = make_interp_spline(np.arange(len(near)), near, min(_SPLINE_DEGREE, len(near) - 1))
        values: FloatArray = spline(time - first)
        return values

    @property
    def note(self) -> str:
        found = self._calibration
        sources = [
            (f"beam {number} (ψm {style.number(each.psi_m)} rad,", each.samples_per_period, each.amplitude)
            for number, each in enumerate(found.beams, 1)
        ]
        sources += [
            ("interference (a sine,", each.samples_per_period, each.amplitude) for each in found.interference
        ]
        listed = ", ".join(
            f"{name} N {style.number(period, 6)}, "
            f"{style.number(100 * size / found.amplitude, 3)}\u00a0% of Um)"
            for name, period, size in sources
        )
        return f"The model includes {listed}."

    def draw_phases(self, panel: Axes, modulation: Modulation) -> None:
        for number, stretch in enumerate(self.stretches):
            if solved := solve(stretch, without_bench(modulation) if number else modulation, self._drift):
                kept, phase = thin(solved[1].phase, COLUMNS // 4)
                marks.line(panel, solved[0][kept], phase, _COLOURS[number], f"Beam {number}", linewidth=1.1)
        panel.set(xlabel=f"Samples from {self.stretches[0].start:,}", ylabel="Phase φ (rad)")
        caption(panel, "Each beam's phase")


def draw_drives(sheet: Sheet, panel: Axes, modulation: Modulation, further: Sequence[Beam]) -> None:
    """Each beam's shift along a period of the strongest one's carrier. Another carrier starts at 0."""
    periods, bench = np.linspace(0, 1, _DRIVE_POINTS), modulation.bench
    carrier = TURN * periods
    shifts = [modulation.psi_m * bench.shift(carrier)]
    for beam in further:
        if (ratio := modulation.samples_per_period / beam.samples_per_period) == 1:
            shifts.append(beam.psi_m * bench.shift(carrier + beam.theta - modulation.theta))
        else:
            shifts.append(beam.psi_m * IDEAL_BENCH.shift(carrier * ratio))
    for number, shift in enumerate(shifts):
        name = f"Beam {number}" if further else "Drive"
        sheet.key(name, marks.line(panel, periods, shift, _COLOURS[number], name, zorder=3))
    if bench.drive:
        sine, name = modulation.psi_m * np.sin(carrier), "The drive's fundamental"
        sheet.key(name, marks.line(panel, periods, sine, style.RULE, name, linewidth=1, linestyle="--"))
    panel.set(xlabel="Time (periods of the carrier)", ylabel="Shift (rad)")
    caption(panel, "Each beam's drive" if further else "The drive")


def draw_harmonics(panel: Axes, modulation: Modulation) -> None:
    drive = modulation.bench.drive
    orders = np.array([1, *(each.order for each in drive)])
    sizes = 100 * np.array([1, *(each.size for each in drive)])
    marks.points(panel, orders, sizes, style.GREEN, "Harmonics")
    marks.log_y(panel, sizes)
    panel.set(xlabel="Frequency ÷ the carrier's", ylabel="Size (% of ψm)", xlim=(0, orders[-1] + 1))
    panel.locator_params(axis="x", integer=True)
    caption(panel, "The drive's harmonics")
