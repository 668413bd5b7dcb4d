"""Lines, points, bands and scales that stay readable for any values."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from numpy.typing import ArrayLike

from harmophase.arrays import BoolArray, FloatArray
from harmophase_service.plots import style
from harmophase_service.plots.thinning import COLUMNS

Spans = Sequence[tuple[float, float]]

_TIME_UNITS = ((1.0, "s"), (1e3, "ms"), (1e6, "µs"), (1e9, "ns"))
_MOST_DECADES = 12
_MOST_TICKS = 9
_LARGEST_PLAIN_EXPONENT = 15


def line(panel: Axes, x: ArrayLike, y: ArrayLike, colour: str, name: str, **look: Any) -> Line2D:
    """A line that is open at each NaN. A value between two gaps, which no line would show, is a dot."""
    known = np.pad(np.isfinite(y), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        panel.plot(np.asarray(x)[alone], np.asarray(y)[alone], ".", color=colour, markersize=4)
    return panel.plot(x, y, color=colour, label=name, **{"linewidth": 1.6} | look)[0]


def points(panel: Axes, x: ArrayLike, y: ArrayLike, colour: str, name: str, **look: Any) -> Line2D:
    rings: dict[str, Any] = {
        "marker": "o",
        "markersize": 4.5,
        "markerfacecolor": "white",
        "markeredgewidth": 1.1,
    }
    return panel.plot(x, y, linestyle="none", color=colour, label=name, **rings | look)[0]


def highlight(panel: Axes, x: ArrayLike, y: ArrayLike, name: str) -> Line2D:
    look = {"marker": "D", "markersize": 7.5, "markerfacecolor": style.VERMILION, "zorder": 5}
    return points(panel, x, y, "white", name, **look)


def bands(panel: Axes, spans: Spans, colour: str, name: str, alpha: float = 0.3) -> PolyCollection:
    """Shade ranges of x over the panel's height, without changing its limits."""
    corners = [[(low, 0), (low, 1), (high, 1), (high, 0)] for low, high in spans]
    shade = PolyCollection(
        corners, facecolor=colour, alpha=alpha, linewidth=0, label=name, transform=panel.get_xaxis_transform()
    )
    shade.set_zorder(0.8)
    panel.add_collection(shade, autolim=False)
    return shade


def spans_where(x: FloatArray, flags: BoolArray) -> Spans:
    """The ranges of a rising x, out to halfway to the neighbours, in which `flags` holds.

    Ranges that a picture could not tell apart are joined, which bounds their number.
    """
    if not flags.any():
        return []
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    lows, highs = edges[np.flatnonzero(np.diff(flags, prepend=False, append=False))].reshape(-1, 2).T
    apart = lows[1:] - highs[:-1] > (x[-1] - x[0]) / COLUMNS
    return list(zip(lows[np.append(True, apart)], highs[np.append(apart, True)], strict=True))


def finite(arrays: Iterable[ArrayLike]) -> FloatArray:
    values = np.concatenate([np.empty(0), *(np.ravel(each) for each in arrays)])
    kept: FloatArray = values[np.isfinite(values)]
    return kept


def span_x(panel: Axes, x: ArrayLike) -> None:
    """Show all of x, even where the values at its ends are missing."""
    if len(known := finite([x])):
        panel.update_datalim([(known.min(), 0), (known.max(), 0)], updatey=False)
        panel.autoscale(axis="x")


def log_y(panel: Axes, values: FloatArray, most_ticks: int = _MOST_TICKS) -> None:
    """A logarithmic axis that holds the positive ones of these values; there must be one."""
    high = max(values.max(), 1e-280)
    low = max(values[values > 0].min(), high / 10**_MOST_DECADES)
    margin = max((high / low) ** 0.06, math.sqrt(5 * low / high))
    panel.set_ylim(low / margin, high * margin)
    panel.set_yscale("log", nonpositive="clip")
    log_ticks(panel.yaxis, high / low * margin**2, most_ticks)


def log_x(panel: Axes, low: float, high: float) -> None:
    panel.set_xlim(low, high)
    panel.set_xscale("log")
    log_ticks(panel.xaxis, high / low)


def log_ticks(axis: Axis, ratio: float, most: int = _MOST_TICKS) -> None:
    within_decades = 3 * math.log10(ratio) < most - 1.5
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if within_decades else (1,), numticks=most))
    axis.set_major_formatter(FuncFormatter(style.log_tick))
    axis.set_minor_locator(NullLocator())


def time_scale(rate: float | None, last_index: float) -> tuple[float, str]:
    """The factor from a sample index to the time axis, and that axis's label."""
    if not rate or not 1e-100 < rate < 1e100:
        return 1.0, "Time (samples)"
    factor, unit = next((each for each in _TIME_UNITS if last_index / rate * each[0] >= 0.1), _TIME_UNITS[-1])
    return factor / rate, f"Time ({unit})"


def value_scale(values: ArrayLike, unit: str | None) -> tuple[float, str]:
    """A divisor for samples too large or small to compute an axis for, and the unit that results."""
    largest = np.abs(finite([values])).max(initial=0)
    exponent = max(math.floor(math.log10(largest)), -300) if largest else 0
    unit = style.plain_text(unit, 12) if unit else "a.u."
    if abs(exponent) <= _LARGEST_PLAIN_EXPONENT:
        return 1.0, unit
    return 10.0**exponent, f"{style.power_of_ten(exponent)} {unit}"
