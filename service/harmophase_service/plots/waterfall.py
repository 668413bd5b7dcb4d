"""All channels as one image, against time or against frequency."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from harmophase.arrays import FloatArray, IndexArray
from harmophase.demodulation import Demodulation
from harmophase.interruption import checkpoint
from harmophase_service.arrays import BLOCK, Array, rows
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.plots import marks, style
from harmophase_service.plots.quantity import Quantity, frequency_unit
from harmophase_service.plots.records import about
from harmophase_service.plots.sheet import Sheet
from harmophase_service.plots.thinning import floats

MOST_ROWS, MOST_COLUMNS = 256, 500
"""Fewer than the panel's pixels, so that drawing drops no cell."""
AREA_ID = "channels"
"""In the SVG, of the image's outline. The workbench reads from it where each channel lies."""
_PERCENTILES = (2, 99)
"""The colours' limits. A glitch or one wild channel must not take the whole scale."""
_LEAST_RATIO, _MOST_RATIO = 10.0, 1e8
"""Of a logarithmic scale's ends. With less than a decade, steady noise would look like events."""
_MOST_NAMES = 12
_MOST_RANGES = 8


def waterfall(outcome: Outcome, source: Provenance) -> Sheet:
    return _against_frequency(outcome) if "asd" in outcome.document else _against_time(outcome, source)


def _against_time(outcome: Outcome, source: Provenance) -> Sheet:
    result: Demodulation = outcome.result
    quantity, count = Quantity.of(outcome), result.phase.shape[-1]
    width = max(-(-count // MOST_COLUMNS), 1)
    # Where a cell holds both signs, any one of them would beat with the cells' grid.
    signed = width == 1 and len(quantity.radians) <= MOST_ROWS

    def cells(row: Array, radians: float) -> FloatArray:
        least, greatest = _extremes_about_mean(row, width)
        if signed:
            return greatest / radians
        return _widened(np.fmax(greatest, -least) / abs(radians))

    sheet = _sheet(outcome, f"{quantity.title(source.parameters.unwrap)} by channel")
    label = quantity.label if signed else f"Peak {quantity.name.lower()} ({quantity.unit})"
    _draw(sheet, outcome, map(cells, rows(result.phase), quantity.radians), label, signed=signed)
    scale, time_label = marks.time_scale(result.sample_rate, result.first_index + count * result.step)
    ends = np.array([0, max(-(-count // width), 1) * width]) - 0.5
    sheet.panels[0].set(xlim=(result.first_index + result.step * ends) * scale, xlabel=time_label)
    sheet.notes.insert(0, "Each channel's mean is removed.")
    if not signed:
        sheet.notes.insert(1, f"A colour is the largest magnitude among {3 * width:,} values in a row.")
    return sheet


def _against_frequency(outcome: Outcome) -> Sheet:
    quantity, rate = Quantity.of(outcome), outcome.result.sample_rate
    frequency = outcome.document["frequency"]
    # A logarithmic axis has no place for the frequency 0.
    starts = np.rint(np.geomspace(1, len(frequency) - 1, MOST_COLUMNS + 1)[:-1]).astype(np.int64)

    def cells(row: Array, radians: float) -> FloatArray:
        return _widened(np.fmax.reduceat(floats(row[:]), starts) / abs(radians))

    sheet = _sheet(outcome, f"{quantity.name} spectrum by channel")
    densities = map(cells, rows(outcome.document["asd"]), quantity.radians)
    _draw(sheet, outcome, densities, quantity.density_label(rate), signed=False)
    marks.log_x(sheet.panels[0], frequency[1], frequency[-1])
    sheet.panels[0].set_xlabel(f"Frequency ({frequency_unit(rate)})")
    sheet.notes.insert(0, "Where frequencies crowd, the colour is their largest density.")
    return sheet


def _extremes_about_mean(row: Array, width: int) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest of each `width` values, less the mean of all. It reads a block at a time."""
    least, greatest = np.full((2, max(-(-len(row) // width), 1)), np.nan)
    total, known = np.float64(0), 0
    for first in range(0, len(row), BLOCK):
        checkpoint()
        block = floats(row[first : first + BLOCK])
        starts = np.arange(-(first % width), len(block), width).clip(0)
        touched = np.s_[first // width : first // width + len(starts)]
        least[touched] = np.fmin(least[touched], np.fmin.reduceat(block, starts))
        greatest[touched] = np.fmax(greatest[touched], np.fmax.reduceat(block, starts))
        total, known = total + np.nansum(block), known + int(np.isfinite(block).sum())
    return least - total / known, greatest - total / known


def _widened(peaks: FloatArray) -> FloatArray:
    """The largest of each cell and its two neighbours; a gap stays one.

    A tone too fast for the columns then has a crest in every cell, so it is even and does not beat with them.
    """
    padded = np.pad(peaks, 1, constant_values=np.nan)
    widened: FloatArray = np.maximum(peaks, np.fmax(np.fmax(padded[:-2], padded[2:]), peaks))
    return widened


def _sheet(outcome: Outcome, title: str) -> Sheet:
    count = len(outcome.document["channels"])
    height = 2.6 if count == 1 else 3.9
    subtitle = f"{about(outcome)} · {style.counted(count, 'channel')}"
    return Sheet(title, subtitle, columns=2, height=height, width_ratios=(40, 1))


def _draw(sheet: Sheet, outcome: Outcome, cells: Iterable[FloatArray], label: str, *, signed: bool) -> None:
    """Fill the panel with each channel's cells, the first channel at the top."""
    (panel, scale), names = sheet.panels, outcome.document["channels"]
    image, void = _image(cells, len(names))
    values = marks.finite([image])
    norm = _even_limits(values) if signed else _logarithmic_limits(values)
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=style.RULE)
    drawn = panel.imshow(
        # A logarithmic scale would take 0 for a missing value.
        image if signed else image.clip(min=np.finfo(np.float64).tiny),
        colours,
        norm,
        aspect="auto",
        interpolation="none",
        interpolation_stage="data",
        extent=(0, 1, 0, 1),
        transform=panel.transAxes,
    )
    bar = sheet.figure.colorbar(drawn, cax=scale, extend="both", label=label)
    _dress_bar(bar)
    panel.grid(visible=False)
    panel.patch.set_gid(AREA_ID)
    ticks = MaxNLocator(_MOST_NAMES, integer=True, steps=[1, 2, 5, 10]).tick_values(0, max(len(names) - 1, 1))
    named = [int(each) for each in ticks if 0 <= each < len(names)]
    panel.set_yticks(named, [style.plain_text(names[each], 16) for each in named], parse_math=False)
    panel.set(ylim=(len(names) - 0.5, -0.5), ylabel="Channel")
    if len(image) < len(names):
        most = -(-len(names) // len(image))
        sheet.notes.append(f"A row shows the strongest of up to {most:,} neighbouring channels.")
    if len(values) < image.size:
        sheet.key("No phase", Patch(color=style.RULE))
    if len(void):
        sheet.notes.append(f"Channels with nothing to show: {_ranges(void, names)}.")


def _image(cells: Iterable[FloatArray], count: int) -> tuple[FloatArray, IndexArray]:
    """The rows, each the largest of its channels, and the channels that have no value at all."""
    height = min(count, MOST_ROWS)
    image: dict[int, FloatArray] = {}
    void = np.zeros(count, np.bool_)
    for channel, values in enumerate(cells):
        checkpoint()
        row = (2 * channel + 1) * height // (2 * count)
        image[row], void[channel] = np.fmax(image.get(row, values), values), np.isnan(values).all()
    return np.array(list(image.values())), np.flatnonzero(void)


def _even_limits(values: FloatArray) -> Normalize:
    sizes = np.abs(values[values != 0])
    limit = float(np.percentile(sizes, _PERCENTILES[1])) if len(sizes) else 1.0
    return Normalize(-limit, limit)


def _logarithmic_limits(values: FloatArray) -> LogNorm:
    sizes = values[values > 0]
    low, high = np.percentile(sizes, _PERCENTILES) if len(sizes) else (1.0, 1.0)
    return LogNorm(max(low, high / _MOST_RATIO), max(high, low * _LEAST_RATIO))


def _dress_bar(bar: Colorbar) -> None:
    if isinstance(bar.norm, LogNorm):
        low, high = bar.ax.get_ylim()
        marks.log_ticks(bar.ax.yaxis, high / low)
    else:
        bar.ax.ticklabel_format(axis="y", scilimits=(-4, 6), useMathText=False)
    bar.ax.spines["outline"].set_visible(False)


def _ranges(channels: IndexArray, names: Sequence[str]) -> str:
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    listed = [
        " to ".join(style.plain_text(names[end]) for end in sorted({run[0], run[-1]}))
        for run in runs[:_MOST_RANGES]
    ]
    rest = sum(map(len, runs[_MOST_RANGES:]))
    return ", ".join(listed) + (f" and {rest:,} more" if rest else "")
