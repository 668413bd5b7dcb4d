"""Find the separator of a table, and which of its columns hold numbers, from a sample of its lines."""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass

from harmophase.formats.text.cells import Kind, is_comment, kind_of, split

SEPARATORS = (",", ";", "\t", "|", None)
"""In order of preference. None is any run of spaces."""

LONGEST_SAMPLED_LINE = 2**15
_PROBES = 6
_PROBE_LINES = 12
_SMALL_TEXT = 2**13
_LIGHTEST_TABLE = 0.2
"""The share of its header's weight below which lines are a footer rather than the table."""
_VALUES = (Kind.NUMBER, Kind.MARK, Kind.STAMP)
_AMBIGUOUS_PAIR = re.compile(r"[-+]?\d++(?:,\d++(?:[eE][-+]?\d++)?)?")
_ONLY_A_FRACTION = re.compile(r"-0,|,0\d|\d[eE]")


@dataclass(frozen=True)
class Dialect:
    """`columns` hold values in the typical line, and `rows` are the cells of such lines in the sample.

    It is `doubtful` if "1,5" could as well be one number as two.
    """

    separator: str | None
    columns: tuple[int, ...]
    rows: list[list[str]]
    doubtful: bool = False


def sample_lines(text: str) -> list[str]:
    """All lines of a small text. Of a large one, runs of lines from places all over it."""
    if len(text) <= _SMALL_TEXT:
        return [line for line in text.split("\n") if line.strip()]
    lines: list[str] = []
    position = 0
    for probe in range(_PROBES):
        position = max(position, text.rfind("\n", position, len(text) * probe // _PROBES) + 1)
        budget, wanted = LONGEST_SAMPLED_LINE // 4, len(lines) + _PROBE_LINES
        while budget > 0 and len(lines) < wanted and position < len(text):
            end = text.find("\n", position) + 1 or len(text) + 1
            if (line := text[position : min(end - 1, position + LONGEST_SAMPLED_LINE)]).strip():
                lines.append(line)
            budget, position = budget - (end - position), end
    return lines


def find_dialect(lines: list[str]) -> Dialect | None:
    """The separator under which most of the text becomes numbers in the same columns."""
    present = "".join(lines)
    trials = [_trial(lines, mark) for mark in SEPARATORS if mark is None or mark in present]
    weight, best = max(trials, key=lambda trial: trial[0])
    if not weight:
        return None
    spaced = trials[-1][1]
    if best is spaced:
        # Runs of spaces also find numbers in a header's words, and two in "1 625". Tabs that give the same
        # rows keep the places of empty cells, and tabs that give more rows of one shape are the separator.
        tabbed = next((dialect for _, dialect in trials if dialect.separator == "\t"), spaced)
        is_steadier = len(tabbed.columns) > 1 and len(tabbed.rows) > len(spaced.rows)
        if is_steadier or [list(filter(None, cells)) for cells in tabbed.rows] == spaced.rows:
            best = tabbed
    if len(best.rows) > 1 and "," in present and best.separator in (",", None) and len(spaced.columns) == 1:
        return _one_or_two_columns(lines, spaced) or best
    return best


def _trial(lines: list[str], separator: str | None) -> tuple[float, Dialect]:
    """Weigh each line by its digits, and far less the more of it is left over as text."""
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    rows: dict[tuple[int, ...], list[list[str]]] = defaultdict(list)
    places: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, line in enumerate(lines):
        if is_comment(line, separator):
            continue
        cells = split(line, separator)
        kinds = [kind_of(cell) for cell in cells]
        columns = tuple(k for k, kind in enumerate(kinds) if kind in _VALUES)
        malformed = tuple(k for k, kind in enumerate(kinds) if kind is Kind.MALFORMED)
        digits = sum(_size(cells[k]) for k in columns) + 0.3 * sum(_size(cells[k]) for k in malformed)
        if digits:
            key = tuple(sorted(columns + malformed))
            weights[key] += digits * (digits / sum(map(_size, cells))) ** 2
            rows[key].append(cells)
            places[key].append(number)
    best = max(weights, key=weights.__getitem__, default=())
    # A few header lines of long numbers can outweigh a short table, but the table comes after them.
    for key in weights:
        is_below = places[key][0] > places[best][-1] and len(rows[key]) > len(rows[best])
        if is_below and weights[key] > _LIGHTEST_TABLE * weights[best]:
            best = key
    # Lines with gaps still speak for the separator.
    return sum(weights.values()), Dialect(separator, best, rows[best])


def _size(cell: str) -> int:
    """Commas and spaces do not count, so that no separator gains by leaving them in the cells."""
    return len(cell) - cell.count(",") - cell.count(" ")


def _one_or_two_columns(lines: list[str], single: Dialect) -> Dialect | None:
    """Decide whether lines such as "1,5" hold one number with a decimal comma, or two whole numbers."""
    cells = [
        row[single.columns[0]] for row in single.rows if kind_of(row[single.columns[0]]) is not Kind.MARK
    ]
    pairs = [cell.split(",") for cell in cells if "," in cell]
    if not pairs or not all(map(_AMBIGUOUS_PAIR.fullmatch, cells)) or single.columns != (0,):
        return None
    heading = next(
        (line for line in reversed(lines[: _first_data(lines)]) if not is_comment(line, ",")), None
    )
    if heading is not None and "," in heading:
        return None
    if heading or any(map(_ONLY_A_FRACTION.search, cells)) or any('"' in line for line in lines):
        return single
    steps = [float(b[0]) - float(a[0]) for a, b in itertools.pairwise(pairs)]
    if len(pairs) == len(cells) and steps.count(1) > 0.8 * len(steps):
        return None
    return Dialect(",", (0, 1), pairs, doubtful=True)


def _first_data(lines: list[str]) -> int:
    return next((k for k, line in enumerate(lines) if _AMBIGUOUS_PAIR.fullmatch(line.strip(' "'))), 0)
