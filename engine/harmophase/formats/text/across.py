"""Texts that hold each signal in one long line, and not in a column."""

import sys

import numpy as np

from harmophase.formats.axes import Column
from harmophase.formats.booking import reserved
from harmophase.formats.limits import ReadLimits, check_bytes, check_columns
from harmophase.formats.settings import StatedSettings, read_settings
from harmophase.formats.text.body import read_body
from harmophase.formats.text.cells import Kind, is_comment, kind_of, split, unreadable
from harmophase.formats.text.dialect import Dialect
from harmophase.formats.text.table import Holds, Table, decimal_sign, lines_of
from harmophase.formats.vocabulary import split_unit
from harmophase.interruption import checkpoint

_FEWEST_SAMPLES = 17
"""Several lines with fewer values than this are a table with few rows."""
_MOST_LINES = 2000
_LABEL_CELLS = 8
_TELLING_CELLS = 1024
"""So many cells of a line show whether it holds numbers."""
_LINE_COPIES = 5
"""Held at once while a line is turned into a column."""
_VALUES = (Kind.NUMBER, Kind.MARK)


def runs_across(text: str, dialect: Dialect, limits: ReadLimits) -> bool:
    """Whether the lines of numbers are fewer than the values in each, and no line names their columns."""
    width = len(dialect.columns)
    if width < 2 or (width < _FEWEST_SAMPLES and len(dialect.rows) > 1):
        return False
    count = 0
    for number, (_, line) in enumerate(lines_of(text)):
        checkpoint()
        cells = split(line.lstrip("#% "), dialect.separator)
        numbers = _count_values(cells)
        is_names = not count and sum(map(bool, cells)) == width and 2 * numbers < min(width, _TELLING_CELLS)
        count += not is_comment(line, dialect.separator) and 2 * numbers >= min(width, _FEWEST_SAMPLES)
        too_many = count > (min(width - 1, 2 * limits.max_channels + 1) if width >= _FEWEST_SAMPLES else 1)
        if (is_names and width <= limits.max_channels) or too_many or number > _MOST_LINES:
            return False
    return count > 0


def read_across(text: str, dialect: Dialect, limits: ReadLimits) -> tuple[list[Column], StatedSettings]:
    """One column for each line of numbers. A label in front of the numbers is its name."""
    separator = dialect.separator
    decimal = decimal_sign([cell for cells in dialect.rows for cell in cells[:500]], separator)
    fewest = min(len(dialect.columns), _FEWEST_SAMPLES)
    others, found, n_bytes = [], [], 0
    for number, (offset, line) in enumerate(lines_of(text), 1):
        checkpoint()
        cells = split(line, separator)
        if is_comment(line, separator) or 2 * _count_values(cells) < fewest:
            others.append(line)
            continue
        end = text.find("\n", offset)
        labels = _labels(cells, f"line {number}")
        end = end if end >= 0 else len(text)
        with reserved(_LINE_COPIES * (end - offset) * (1 if text.isascii() else 2)):
            values = _one_per_line(text[offset:end], separator, len(labels)) + "\nnan\n"
        with reserved(sys.getsizeof(values)):
            table = Table(None, decimal, (Holds.NUMBERS,))
            body = read_body(values, table, limits, f"line {number}, value {{line}}")
        found.append((split_unit(labels[-1] if labels else ""), np.ascontiguousarray(body.values[0, :-1])))
        check_bytes(n_bytes := n_bytes + body.values.nbytes, limits.max_binary_bytes, "The table")
        check_columns(len(found), limits)
    settings = read_settings(others, separator, decimal)
    return [Column(name, unit, values, settings) for (name, unit), values in found], settings


def _count_values(cells: list[str]) -> int:
    return sum(kind_of(cell) in _VALUES for cell in cells[:_TELLING_CELLS])


def _labels(cells: list[str], place: str) -> list[str]:
    """The cells up to the last label. Counters may precede that, but a spoilt sample is no label."""
    texts = [k for k, cell in enumerate(cells[:_LABEL_CELLS]) if kind_of(cell) is Kind.TEXT]
    labels = cells[: texts[-1] + 1] if texts else []
    if len(labels) > 1 and kind_of(labels[0]) is not Kind.TEXT:
        counters = (
            len(labels) > 2 and all(cell.isdigit() for cell in labels[:-1]) and len(cells) > _FEWEST_SAMPLES
        )
        if not counters or all(cell.lstrip("-").isdigit() for cell in cells[len(labels) : _FEWEST_SAMPLES]):
            raise unreadable(f"{place}, value {len(labels)}", labels[-1])
    return labels


def _one_per_line(line: str, separator: str | None, skipped: int) -> str:
    """The cells of a line, but for the first `skipped`, as the lines of a text. Empty ones become nan."""
    mark = separator or " "
    if '"' in line:
        parts = line.split('"')
        parts[1::2] = [part.replace(mark, "\0") for part in parts[1::2]]
        line = "".join(parts)
    if separator is None:
        line = line.replace("\t", " ")
    while "  " in line:  # Each pass halves the runs of spaces.
        line = line.replace("  ", " ")
    line = line.strip(" ").rstrip(mark + " ").split(mark, skipped)[-1]
    values = f"\n{line}\n".replace(mark, "\n").replace("\n ", "\n").replace("\0", mark)
    # Twice, because runs of empty cells overlap.
    return values.replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")[1:-1]
