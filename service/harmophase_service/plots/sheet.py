"""The frame that every plot shares: a title, a legend, panels, notes and warning codes."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from harmophase_service.plots import style

_WIDTH = 7.2
"""Inches. Shown 500 pixels wide, a point is then about a pixel."""
_MARGIN = 0.12
_LINE_HEIGHT = 1.45 / 72
_MOST_WARNINGS = 24
_LEGEND_HANDLE = 3.6 * style.SMALL_SIZE / 72


class Sheet:
    """Draw in `panels`, add to `notes` and `warnings`, then call `finish` once."""

    def __init__(
        self,
        title: str,
        subtitle: str = "",
        rows: int = 1,
        columns: int = 1,
        height: float = 3.4,
        **grid: Any,
    ) -> None:
        self.title, self.subtitle = title, subtitle
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.figure = Figure(figsize=(_WIDTH, height), facecolor="white")
        FigureCanvasAgg(self.figure)
        self.panels: list[Axes] = list(self.figure.subplots(rows, columns, squeeze=False, **grid).flat)
        self._keys: dict[str, Artist] = {}
        for panel in self.panels:
            _dress(panel)

    def key(self, label: str, artist: Artist) -> None:
        """Explain an artist in the legend. A label appears once, however often it is given."""
        self._keys.setdefault(label, artist)

    def channels(self, names: Sequence[str], most: int) -> list[str]:
        """Distinct labels for the channels that are drawn, with a note if there are more."""
        if len(names) > most:
            self.notes.append(f"The first {most} of {len(names)} channels are drawn.")
        labels = [style.plain_text(name) for name in names[:most]]
        if len(set(labels)) < len(labels) or any("�" in label for label in labels):
            labels = [f"{label} #{position}" for position, label in enumerate(labels)]
        return [f"Channel {label}" if label.isdigit() else label for label in labels]

    def finish(self) -> Figure:
        """Place the texts. The figure grows to hold them, so the panels keep their size."""
        head = [(line, style.TITLE_SIZE, style.INK) for line in _wrap(self.title, style.TITLE_SIZE)]
        head += [(line, style.SMALL_SIZE, style.MUTED) for line in _wrap(self.subtitle, style.SMALL_SIZE)]
        foot = [
            (line, style.SMALL_SIZE, colour)
            for text, colour in (
                (self._warning_text(), style.ALERT),
                (" ".join(dict.fromkeys(self.notes)), style.MUTED),
            )
            for line in _wrap(text, style.SMALL_SIZE)
        ]
        columns = _legend_columns(list(self._keys))
        legend_top = _MARGIN + sum(size for _, size, _ in head) * _LINE_HEIGHT
        above = legend_top + math.ceil(len(self._keys) / columns) * style.SMALL_SIZE * _LINE_HEIGHT * 1.06
        below = _MARGIN / 2 + sum(size for _, size, _ in foot) * _LINE_HEIGHT
        figure = self.figure
        height = round(figure.get_figheight() + above + below, 1)
        figure.set_figheight(height)
        for lines, top in ((head, height - _MARGIN), (foot, below)):
            for line, size, colour in lines:
                baseline = (top - size / 72) / height
                figure.text(_MARGIN / _WIDTH, baseline, line, size=size, color=colour, va="baseline")
                top -= size * _LINE_HEIGHT
        if self._keys:
            self._legend(columns, 1 - (legend_top + 0.04) / height)
        texts: list[Text] = figure.findobj(Text)
        for text in texts:
            text.set(parse_math=False, usetex=False, fontfamily=style.FONT)
        room = (0.0, below / height, 0.99, 1 - (above + below + 0.04) / height)
        figure.set_layout_engine(ConstrainedLayoutEngine(rect=room, w_pad=0.09, h_pad=0.06, wspace=0.05))
        return figure

    def _legend(self, columns: int, top: float) -> None:
        legend = self.figure.legend(
            list(self._keys.values()),
            # matplotlib may drop a label that starts with an underscore, so the labels are set afterwards.
            ["-"] * len(self._keys),
            loc="upper left",
            bbox_to_anchor=(_MARGIN / _WIDTH, top),
            ncols=columns,
            frameon=False,
            fontsize=style.SMALL_SIZE,
            labelcolor=style.INK,
            borderpad=0,
            borderaxespad=0,
            handlelength=1.7,
            handletextpad=0.5,
            columnspacing=1.3,
            labelspacing=0.45,
        )
        for text, label in zip(legend.get_texts(), self._keys, strict=True):
            text.set_text(label)

    def _warning_text(self) -> str:
        codes = [style.plain_text(code, 40) for code in dict.fromkeys(self.warnings)]
        more = f" and {len(codes) - _MOST_WARNINGS} more" if len(codes) > _MOST_WARNINGS else ""
        return f"Warnings: {', '.join(codes[:_MOST_WARNINGS])}{more}" if codes else ""


def _dress(panel: Axes) -> None:
    panel.set_facecolor("white")
    panel.grid(color=style.GRID, linewidth=0.8)
    panel.set_axisbelow(True)
    panel.tick_params(labelsize=style.SMALL_SIZE, color=style.RULE, labelcolor=style.INK, which="both")
    panel.ticklabel_format(scilimits=(-4, 6), useMathText=False)
    panel.locator_params(nbins="auto", steps=[1, 2, 5, 10])
    panel.margins(x=0.01, y=0.06)
    for side, spine in panel.spines.items():
        spine.set(visible=side in ("left", "bottom"), color=style.RULE)
    for axis in (panel.xaxis, panel.yaxis):
        axis.label.set(size=style.TEXT_SIZE, color=style.INK)
        axis.get_offset_text().set(size=style.SMALL_SIZE, color=style.INK)


def caption(panel: Axes, text: str) -> None:
    panel.set_title(text, loc="left", size=style.SMALL_SIZE, color=style.INK)


def _inches(text: str, size: float) -> float:
    font = FontProperties(family=[style.FONT], size=size)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def _wrap(text: str, size: float) -> list[str]:
    lines: list[str] = []
    space, left = _inches("i i", size) - _inches("ii", size), 0.0
    for word in filter(None, text.split(" ")):
        # Hinting makes a PNG's text a little wider than its outlines.
        if (width := 1.03 * (space + _inches(word, size))) <= left:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
            left = _WIDTH - 2 * _MARGIN
        left -= width
    return lines


def _legend_columns(labels: Sequence[str]) -> int:
    """As many as fit. matplotlib fills them downwards, the longer ones first."""
    widths = [_inches(label, style.SMALL_SIZE) + _LEGEND_HANDLE for label in labels]
    for columns in range(len(labels), 1, -1):
        rows, longer = divmod(len(labels), columns)
        starts = [column * rows + min(column, longer) for column in range(columns + 1)]
        if sum(max(widths[start:stop]) for start, stop in pairwise(starts)) <= _WIDTH - _MARGIN:
            return columns
    return 1
