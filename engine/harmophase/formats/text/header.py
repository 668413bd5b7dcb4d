"""The name, unit and settings of each column, from the lines above a table and the cells beside it."""

import itertools
import re
from dataclasses import dataclass

from harmophase.formats import vocabulary as words
from harmophase.formats.settings import StatedSettings, read_settings
from harmophase.formats.text.cells import COMMENT_MARKS, Kind, kind_of, split, unreadable
from harmophase.formats.text.dialect import SEPARATORS
from harmophase.formats.text.table import Table

_MOST_LINES = 1000
_MOST_CHARACTERS = 2**18
_HEADING_ROWS = 4
_MARKS = "".join(COMMENT_MARKS)
_EMPTY_NAME = re.compile(r"(?:waveform )?data|values?|")
_KEY = re.compile(
    "|".join((words.RATE_KEY, words.INTERVAL_KEY, words.MODULATION_KEY, words.LENGTH_KEY, words.UNIT_KEY))
)
_RATE_KEY = re.compile(f"{words.RATE_KEY}|{words.INTERVAL_KEY}")
_HOLDS_NUMBER = re.compile(r"(?<![\w.])[-+]?\d++[.,]\d|^\D{0,20}+(?<![\w#])\d++$")
_WORDS_AND_NUMBER = re.compile(r"((?:[^\W\d_]++\.? ){1,3})([-+]?\d++(?:[.,]\d++)?(?:[eE][-+]?\d++)?)")
_HEADER_WORD = re.compile(
    r"\b(?:ch|chan|channel|ai|input|trace|signal|sensor|detector|pd|adc|run|test|record|range|gain|scale|offset"
    r"|version|rev|firmware|samples|points|bits?|nm)\b"
)


@dataclass(frozen=True)
class Heading:
    name: str
    unit: str | None
    settings: StatedSettings


def read_header(table: Table) -> tuple[list[Heading], StatedSettings]:
    """The heading of each column that is read, and the settings of the whole file."""
    lines = table.preamble
    first, last = _affordable(lines), _affordable(lines[::-1])
    lines = lines if first + last >= len(lines) else lines[:first] + lines[-last:]
    lines = [line for line in lines if any(map(str.isalnum, line))]
    rows = [split(_uncommented(line, table.separator), table.separator) for line in lines]
    columns = table.columns
    _check_first_row(table, rows)
    names, units = _heading_rows(table, lines)
    beside = [["" if k in columns else cell for k, cell in enumerate(cells)] for cells in table.head]
    beside = [cells for cells in beside if any(cells)]

    def settings_in(extra: list[str]) -> StatedSettings:
        return read_settings(extra, table.separator, table.decimal)

    overall = settings_in(lines + ["\t".join(cells) for cells in beside] + _stacked_settings(rows))
    keyed = _Keyed(rows + beside)
    headings = []
    for k in columns:
        name, unit = words.split_unit(names[k]) if names else ("", None)
        if units and not names:
            name = units[k] if words.is_signal_unit(units[k]) and len(units[k]) == 1 else ""
        unit = (words.unit_symbol(units[k]) if units else None) or unit
        stated_name = keyed.value(words.NAME_KEY, k)
        if _EMPTY_NAME.fullmatch(words.plain(name)) and kind_of(stated_name) is Kind.TEXT:
            name = stated_name if not keyed.is_time_of_pair(k, columns) else name
        is_time = words.TIME_NAME.fullmatch(words.plain(name)) or keyed.is_time_of_pair(k, columns)
        if unit is None and not is_time and not words.seconds_in(name):
            stated_unit = keyed.value(words.UNIT_KEY, k).rpartition(":")[2]
            unit = words.unit_symbol(stated_unit) if kind_of(stated_unit) is Kind.TEXT else None
        own = settings_in(keyed.rate_lines(k))
        name = "" if words.plain(name) == "waveform data" else name
        headings.append(Heading(name, unit, own if own.sample_rate else overall))
    return headings, overall


def _affordable(lines: list[str]) -> int:
    """How many lines from one end of a header are looked at, cell by cell."""
    sizes = itertools.accumulate(map(len, lines[: _MOST_LINES // 2]))
    return sum(size <= _MOST_CHARACTERS // 2 for size in sizes)


class _Keyed:
    """Rows in which a key is followed by its value, or by one value above each column."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.found: dict[str, list[tuple[int, list[str]]]] = {words.NAME_KEY: [], words.UNIT_KEY: []}
        self.rates = [
            cells
            for cells in rows[-50:]
            if cells
            and _RATE_KEY.fullmatch(words.plain(words.split_unit(cells[0])[0]))
            and sum(kind_of(cell) is Kind.NUMBER for cell in cells) > 1
        ]
        for cells in rows:
            for k, cell in enumerate(cells[:-1]):
                for key, found in self.found.items():
                    if cell and len(found) < _MOST_LINES and re.fullmatch(key, words.plain(cell)):
                        found.append((k, cells))

    def value(self, key: str, column: int) -> str:
        """The value for `column`: the one above it, or else that of the nearest key on its left."""
        fitting = [(k, cells) for k, cells in self.found[key] if k <= column]
        if not fitting:
            return ""
        k, cells = max(fitting, key=lambda pair: pair[0])
        above = cells[column] if k < column < len(cells) else ""
        return above or cells[k + 1]

    def is_time_of_pair(self, column: int, columns: list[int]) -> bool:
        """Whether a column is the first of several under one key, so that the key's value is not about it."""
        starts = [k for found in self.found.values() for k, _ in found]
        start = max((k for k in starts if k <= column), default=None)
        if start is None or any(start <= k < column for k in columns):
            return False
        own_cell = any(
            k < column < len(cells) and cells[column]
            for f in self.found.values()
            for k, cells in f
            if k == start
        )
        return not own_cell and column + 1 in columns and column + 1 not in starts

    def rate_lines(self, column: int) -> list[str]:
        """Rates that are stated column by column."""
        return [f"{cells[0]}={cells[column]}" for cells in self.rates if 0 < column < len(cells)]


def _uncommented(line: str, separator: str | None) -> str:
    marks = _MARKS.replace(separator or "", "")
    bare = line.lstrip(" ")
    return bare.lstrip(marks + " ") if bare[:1] in marks and not bare.startswith(f"#{separator}") else line


def _check_first_row(table: Table, rows: list[list[str]]) -> None:
    """Refuse a spoilt first row, which would otherwise pass for the last line of the header."""
    last = next((k for k in reversed(range(len(table.preamble))) if table.preamble[k].strip()), None)
    if last is None or not rows or table.preamble[last].lstrip().startswith(COMMENT_MARKS):
        return
    cells = rows[-1]
    if len(table.holds) == 1 and len(rows) > 1 and _is_marked_sample(cell := " ".join(cells), rows[-2]):
        raise unreadable(f"line {last + 1}, column 1", cell)
    if not table.columns[-1] < len(cells) <= len(table.holds):
        return
    kinds = {k: kind_of(cells[k]) for k in table.columns}
    spoilt = [k for k, kind in kinds.items() if kind in (Kind.TEXT, Kind.MALFORMED)]
    if len(spoilt) != 1:
        return
    cell = cells[spoilt[0]]
    if len(kinds) == 1:
        is_row = kinds[spoilt[0]] is Kind.MALFORMED and bool(_HOLDS_NUMBER.match(cell.lstrip("(")))
    elif spoilt[0] == table.columns[0]:
        numbers = [cells[k] for k, kind in kinds.items() if kind is Kind.NUMBER]
        is_row = bool(numbers and (kinds[spoilt[0]] is Kind.MALFORMED or _HOLDS_NUMBER.search(cell)))
    else:
        is_row = kinds[table.columns[0]] in (Kind.NUMBER, Kind.STAMP)
    if is_row:
        raise unreadable(f"line {last + 1}, column {spoilt[0] + 1}", cell)


def _is_marked_sample(line: str, above: list[str]) -> bool:
    """Whether the line between a lone column's header and its numbers is a sample with a word: "ERR 0.53".

    "Channel 12" and "Rate 2.5" belong to the header, and so does "Photodiode 2" under a title.
    """
    if not (match := _WORDS_AND_NUMBER.fullmatch(line)):
        return False
    if _KEY.search(word := words.plain(match[1])) or _HEADER_WORD.search(word):
        return False
    return len(match[2]) > 1 or len(" ".join(above).split()) == 1


def _heading_rows(table: Table, lines: list[str]) -> tuple[list[str] | None, list[str] | None]:
    """The cells of the row of names and of the row of units, where the lines above the table hold them."""
    names = units = None
    for line in reversed(lines[-_HEADING_ROWS:]):
        cells = _fitted(line, table)
        if cells is None:
            if names or units:
                break
        elif 0 not in table.columns and re.fullmatch(words.TIME_UNIT_KEY, words.plain(cells[0])):
            continue  # The time axis's unit, repeated above every signal.
        elif units is None and _are_units([cells[k] for k in table.columns]):
            units = cells
        elif names is None and _are_names(cells, table.columns):
            names = cells
        else:
            break
    return names, units


def _fitted(line: str, table: Table) -> list[str] | None:
    """A line's cells, one above each column, or None if they cannot be made to fit."""
    line = _uncommented(line, table.separator)
    width, columns = len(table.holds), table.columns
    if table.separator and table.separator in line:
        cells = split(line, table.separator)
        if len(cells) == columns[-1] and len(cells) > 1:
            return ["", *cells]  # R leaves out the cell above its row names.
        return cells if len(cells) > columns[-1] and (width > 1 or not any(cells[1:])) else None
    if width == 1:
        return [line.strip(' \t"')] if not re.search("[=:]", line) else None
    # A header written by hand, or above aligned columns, often has a separator of its own.
    spaced = re.sub(r"(?<=\S) (?=[(\[])", "\0", line)
    options = [split(line, mark) for mark in SEPARATORS if mark] + [
        split(re.sub(r"\s{2,}", "\t", line.strip()), "\t")
    ]
    options += [split(line, None), [cell.replace("\0", " ") for cell in split(spaced, None)]]
    for cells in options:
        if len(cells) == width:
            return cells
    for cells in options:
        if len(cells) == len(columns) and len(columns) > 1:
            above = dict(zip(columns, cells, strict=True))
            return [above.get(k, "") for k in range(width)]
    return [line.strip(' \t"')] * width if len(columns) == 1 and not re.search("[=:]", line) else None


def _are_units(cells: list[str]) -> bool:
    def is_unit(cell: str) -> bool:
        bracketed = cell[:1] in "([" and cell[-1:] in ")]"
        return bracketed or words.is_signal_unit(cell) or bool(words.seconds_in(cell))

    filled = [cell for cell in cells if cell.strip("-")]
    known = [cell for cell in filled if is_unit(cell)]
    vague = [cell for cell in filled if words.plain(cell) in ("sequence", "value", "unit", "units")]
    # Single letters are as likely to be names, unless they are all units.
    return bool(known) and (
        len(known) + len(vague) == len(filled) or 2 * sum(len(c) > 1 for c in known) > len(filled)
    )


def _are_names(cells: list[str], columns: list[int]) -> bool:
    """Channels may be numbered, but a key with its value is no row of names."""
    above = [cells[k] for k in columns if cells[k]]
    numbers = [cell for cell in above if kind_of(cell) in (Kind.NUMBER, Kind.STAMP)]
    if not all(cell.isdigit() and len(cell) < 4 for cell in numbers) or len(set(numbers)) < len(numbers):
        return False
    if (
        numbers
        and _KEY.fullmatch(words.plain(words.split_unit(cells[0])[0]))
        and cells[0].lower() != "samples"
    ):
        return False
    if re.fullmatch(words.UNIT_KEY, words.plain(cells[0])) or any("=" in cell for cell in above[-1:]):
        return False
    return 2 * len(above) >= len(columns)


def _stacked_settings(rows: list[list[str]]) -> list[str]:
    """StatedSettings whose value stands below their key."""
    return [
        f"{key}={value}"
        for upper, lower in itertools.pairwise(rows)
        for key, value in zip(upper, lower, strict=False)
        if kind_of(value) is Kind.NUMBER and kind_of(key) is Kind.TEXT
    ][:_MOST_LINES]
