"""What the model leaves unexplained, without and with the bench's terms."""

import numpy as np
from matplotlib.axes import Axes
from scipy.signal import welch

from harmophase.arrays import IndexArray
from harmophase.modulation import Modulation
from harmophase_service.plots import marks, style
from harmophase_service.plots.explanation import Explanation
from harmophase_service.plots.sheet import caption
from harmophase_service.plots.thinning import COLUMNS, thin

WITHOUT, WITH = "Without the bench's terms", "With the bench's terms"
COLOURS = {WITHOUT: style.VERMILION, WITH: style.BLUE}
_SEGMENT_PERIODS = 16
"""Enough to set the carrier's harmonics apart."""
_BEYOND_THE_BAND = 1.5


def draw_misfits(
    spectrum: Axes,
    period: Axes,
    explanations: dict[str, Explanation],
    modulation: Modulation,
    index: IndexArray,
) -> None:
    """Each misfit against frequency, and at the samples `index` of one period."""
    samples_per_period = modulation.samples_per_period
    highest = min(samples_per_period / 2, _BEYOND_THE_BAND * modulation.bench.bandwidth(modulation.psi_m))
    spectra = []
    for name, each in explanations.items():
        percent = 100 * each.misfit / explanations[WITH].amplitude
        marks.line(period, index - index[0], percent[index], COLOURS[name], name, linewidth=1.2)
        segment = min(round(_SEGMENT_PERIODS * samples_per_period), len(percent))
        harmonics, power = welch(
            np.nan_to_num(percent), samples_per_period, nperseg=segment, scaling="spectrum"
        )
        kept, sizes = thin(np.sqrt(power[harmonics <= highest]), COLUMNS // 4)
        marks.line(spectrum, harmonics[kept], sizes, COLOURS[name], name, linewidth=1.1)
        spectra.append(sizes)
    if (values := marks.finite(spectra)).any():
        marks.log_y(spectrum, values)
    spectrum.set(xlabel="Frequency ÷ the carrier's", ylabel="RMS (% of Um)")
    period.set_ylabel("Misfit (% of Um)")
    period.margins(x=0.03)
    caption(spectrum, "Spectrum of the misfit")
    caption(period, "Samples − model in that period")
