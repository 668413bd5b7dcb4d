"""Parse the rows of a table, block by block.

NumPy parses every number. A block that it refuses is tidied first: one pattern passes the good lines, and
only the others are looked at in Python, each only the first time that it comes.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress, filterfalse

import numpy as np

from harmophase.arrays import FloatArray, IndexArray, SampleArray
from harmophase.formats.booking import reserve, reserved
from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.text import cells as cell_rules
from harmophase.formats.text.cells import Kind, is_comment, kind_of, number_text, split, unreadable
from harmophase.formats.text.stamps import STAMP_TYPE, nanoseconds_of_day
from harmophase.formats.text.table import Holds, Table
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError

_BLOCK_CHARACTERS = 2**16
_LONGEST_LINE = 2**20
_MOST_FOOTER_LINES = 10_000
_BLOCK_GROWTH = 64
"""Bytes of memory for a character of the block in hand, whose shortest lines each become a Python string."""
_BARE_ROW_BYTES = 40
"""Its index, and the copies of that with which such rows are taken out."""
_MOST_REMEMBERED = 2**17
"""Characters of tidied lines. Compression makes lines cheap to send only if they repeat within 32 KiB."""
_TYPES = {Holds.NUMBERS: "f8", Holds.STAMPS: STAMP_TYPE, Holds.NOTHING: "U1", Holds.ANYTHING: "U1"}


@dataclass(frozen=True)
class Body:
    """`values` is columns × rows, and `line_of` gives the line number of a row.

    `bare` are the rows of nothing but separators. `header_lines` are the number and text of header lines
    that come again among the rows, and `footer_line` is the first line with digits behind the last row.
    """

    values: FloatArray
    line_of: Callable[[int], int]
    bare: IndexArray
    blank_lines: int
    header_lines: list[tuple[int, str]]
    footer_line: int | None


def read_body(
    text: str, table: Table, limits: ReadLimits, place: str = "line {line}, column {column}"
) -> Body:
    """The rows from `table.start` on. `place` words the position of a cell for a refusal."""
    parser = _Parser(table, place)
    parts, n_bytes = [], 0
    for block in _blocks(text, table.start):
        checkpoint()
        # Short lines in a wide table must not be filled up to more than the limit.
        most_rows = block.count("\n") if len(table.columns) > 1 else 0
        check_bytes(8 * most_rows * len(table.columns), max(limits.max_binary_bytes, 2**27), "The table")
        with reserved(_BLOCK_GROWTH * len(block) + 2 * parser.dtype.itemsize * most_rows):
            parts.append(parser.parse(block))
        n_bytes += parts[-1].nbytes
        check_bytes(n_bytes, limits.max_binary_bytes, "The table, at 8 bytes a value,")
        reserve(parts[-1].nbytes)
    reserve(n_bytes)  # First for the joined parts, and then for the work on them.
    return parser.finish(np.concatenate(parts, axis=1))


def _blocks(text: str, start: int) -> Iterator[str]:
    """Whole lines, each with its line end."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1
        if (end or len(text)) - start > _BLOCK_CHARACTERS + _LONGEST_LINE:
            number = text.count("\n", 0, start + _BLOCK_CHARACTERS) + 1
            detail = f"Line {number} is far longer than the table's rows. Remove it."
            raise HarmophaseError("unreadable_line", detail)
        yield text[start:end] if end else text[start:].removesuffix("\n") + "\n"
        start = end or len(text)


class _Parser:
    def __init__(self, table: Table, place: str) -> None:
        self.table = table
        self.place = place
        self.columns = table.columns
        self.dtype = np.dtype([(str(k), _TYPES[holds]) for k, holds in enumerate(table.holds)])
        self.good_line = _good_line(table)
        self.header_starts = {_first_cell(line, table.separator) for line in table.preamble} - {""}
        self.first_line = self.line = len(table.preamble) + 1
        self.blocks: list[tuple[int, int, SampleArray | None]] = []
        """The first row and first line of each block, and which of its lines are rows, unless all are."""
        self.n_rows = self.blank_lines = self.n_unknown = 0
        self.bare: list[IndexArray] = []
        self.header_lines: dict[str, int] = {}
        self.unknown: tuple[int, HarmophaseError] | None = None
        self.footer_line: int | None = None
        self.untidy = False
        self.tidied: dict[str, str] = {}
        """What became of recent lines that were not good. Some were `bare_lines`, and some `text_lines`."""
        self.bare_lines: set[str] = set()
        self.text_lines: set[str] = set()

    def parse(self, block: str) -> FloatArray:
        """The columns × rows of one block."""
        values, written = None, []
        plain = self._unquoted(block)
        # Where one block needed tidying the next is likely to, and a failed try is wasted.
        if plain is not None and not self.untidy and not (self.table.decimal == "," and "." in plain):
            values, lines = self._load(plain, checked=False)
        if values is None and plain is not None:
            tidy = self._tidied(written := plain.split("\n")[:-1], trust_pattern=True)
            self.untidy = tidy != plain
            values, lines = self._load(tidy, checked=True)
        if values is None:
            tidy = self._tidied(written := block.split("\n")[:-1], trust_pattern=False)
            values, lines = self._load(tidy, checked=True)
        if values is None:
            raise unreadable(f"line {self.line} or soon after", "")
        bare: list[int] = []
        if self.bare_lines or self.text_lines:
            self.blank_lines -= sum(map(self.text_lines.__contains__, written))
            bare += compress(
                range(self.line, self.line + len(written)), map(self.bare_lines.__contains__, written)
            )
        self._record(values.shape[1], lines, bare)
        return values

    def finish(self, values: FloatArray) -> Body:
        firsts = [first for first, _, _ in self.blocks]

        def line_of(row: int) -> int:
            first, line, is_row = self.blocks[int(np.searchsorted(firsts, row, "right")) - 1]
            return line + (row - first if is_row is None else int(np.flatnonzero(is_row)[row - first]))

        bare = np.concatenate([np.empty(0, np.int64), *self.bare])
        repeated = [(number, line) for line, number in self.header_lines.items()]
        return Body(values, line_of, bare, self.blank_lines, repeated, self.footer_line)

    def _record(self, n_rows: int, lines: list[str] | int, bare: list[int]) -> None:
        """Keep count of the lines, and refuse text that has turned out to stand between rows."""
        n_lines = lines if isinstance(lines, int) else len(lines)
        is_row = None
        numbers = np.arange(self.line, self.line + n_rows)
        if not isinstance(lines, int) and n_rows < n_lines:
            is_row = np.frombuffer(
                bytes(map(bool, lines if self.table.separator else map(str.strip, lines))), bool
            )
            numbers = self.line + np.flatnonzero(is_row)
        if bare:
            reserve(_BARE_ROW_BYTES * len(bare))
            self.bare.append(self.n_rows + np.searchsorted(numbers, bare))
        if self.unknown and np.any(np.setdiff1d(numbers, bare) > self.unknown[0]):
            raise self.unknown[1]
        self.blocks.append((self.n_rows, self.line, is_row))
        self.blank_lines += n_lines - n_rows
        self.n_rows += n_rows
        self.line += n_lines

    def _unquoted(self, block: str) -> str | None:
        """The block without its quotes, or None if they need a look at each line."""
        if '"' not in block:
            return block
        parts = block.split('"')
        inner = '"'.join(parts[1::2])
        if "\n" in inner or self.table.separator is None or (len(self.columns) == 1 and "" in parts[1::2]):
            return None
        if self.table.separator not in inner:
            return block.replace('"', "")
        if self.table.separator != self.table.decimal or "." in block:
            return None
        parts[1::2] = inner.replace(",", "\0").split('"')
        return "".join(parts)

    def _load(self, block: str, checked: bool) -> tuple[FloatArray | None, list[str] | int]:
        """The values, or None if NumPy refuses them, and the lines or their number."""
        table = self.table
        if table.decimal == ",":
            block = block.replace("\0" if table.separator == "," else ",", ".")
        elif Holds.STAMPS in table.holds and table.separator != ",":
            block = re.sub(r"(:\d\d),", r"\1.", block) if "," in block else block
        if len(table.holds) == 1 and table.holds[0] is Holds.NUMBERS and "," not in block and len(block) > 1:
            try:  # One long row parses faster than many short ones.
                row = np.loadtxt([block[:-1].replace("\n", ",")], delimiter=",", comments=None, ndmin=2)
                return row, row.size
            except ValueError:
                pass
        lines = block.split("\n")[:-1]
        if block.isspace() and (table.separator is None or not any(lines)):
            return np.empty((len(self.columns), 0)), lines
        try:
            rows = np.loadtxt(lines, self.dtype, delimiter=table.separator, comments=None, ndmin=1)
            if not checked and not self._only_values(rows):
                return None, lines
            read = [rows[str(k)] for k in self.columns]
            return np.array([nanoseconds_of_day(c) if c.dtype.kind == "S" else c for c in read]), lines
        except ValueError:
            return None, lines

    def _only_values(self, rows: SampleArray) -> bool:
        """Whether no line was a header line or a comment with numbers in the right places."""
        first = self.table.holds[0]
        if first is Holds.NOTHING:
            return not rows["0"].view(np.uint32).any()
        return first is not Holds.ANYTHING or not np.isin(rows["0"], ("#", "%")).any()

    def _tidied(self, lines: list[str], trust_pattern: bool) -> str:
        """The lines as one block that NumPy can parse, with an empty line for each that is no row."""
        if sum(map(len, self.tidied)) > _MOST_REMEMBERED:
            self.tidied, self.bare_lines, self.text_lines = {}, set(), set()
        untidy = filterfalse(self.tidied.__contains__, dict.fromkeys(lines))
        position = 0
        for line in filterfalse(self.good_line.fullmatch, untidy) if trust_pattern else untidy:
            position = lines.index(line, position)
            self.tidied[line] = self._rewritten(line, self.line + position)
        return "\n".join(map(self.tidied.get, lines, lines)) + "\n"

    def _rewritten(self, line: str, number: int) -> str:
        """A line as NumPy can parse it, or "" if it is no row."""
        table = self.table
        if is_comment(line, table.separator):
            self.text_lines.add(line)
            return ""
        # Where commas both separate and mark decimals, `_unquoted` has turned the second kind into NULs.
        marked = "\0" in line and table.separator == table.decimal
        cells = split(
            '"' + line.replace(",", '","').replace("\0", ",") + '"' if marked else line, table.separator
        )
        if not any(cells) and (len(cells) < len(table.holds) or (len(cells) == 1 and '"' not in line)):
            return ""
        if not any(cells) and len(table.holds) > 1:
            self.bare_lines.add(line)
        cells += [""] * (len(table.holds) - len(cells))
        row = []
        for k, (cell, holds) in enumerate(zip(cells, table.holds, strict=False)):
            if holds is Holds.NUMBERS:
                spelt = number_text(cell, table.decimal)
            elif holds is Holds.STAMPS:
                spelt = (
                    cell.replace(",", ".")
                    if kind_of(cell) is Kind.STAMP or cell_rules.is_epoch_stamp(cell)
                    else cell_rules.mark_value(cell) and "nan"
                )
            else:
                spelt = None if cell and holds is Holds.NOTHING and not k else "_"
            if spelt is None:
                return self._text_line(line, number, cells, k)
            row.append(spelt)
        for k in range(len(table.holds), len(cells)):
            if table.holds[-1] is not Holds.ANYTHING and kind_of(cells[k]) is Kind.NUMBER:
                place = self.place.format(line=number, column=k + 1)
                raise HarmophaseError(
                    "unreadable_line",
                    f"At {place} there is a number beyond the table's last column. "
                    "Look for a lost line end or a thousands mark.",
                )
        if any(cells) and not any(cells[k] for k in self.columns):
            return self._text_line(line, number, cells, next(k for k, cell in enumerate(cells) if cell))
        return (table.separator or " ").join(row)

    def _text_line(self, line: str, number: int, cells: list[str], column: int) -> str:
        """Note a line of text: a piece of the header again, or one that only a footer may hold."""
        self.text_lines.add(line)
        if _first_cell(line, self.table.separator) in self.header_starts:
            if len(self.header_lines) < _MOST_FOOTER_LINES:
                self.header_lines.setdefault(line, number)
            return ""
        error = unreadable(self.place.format(line=number, column=column + 1), cells[column])
        self.n_unknown += 1
        self.unknown = self.unknown or (number, error)
        # Beside proper values, or if it starts like a number, it is a spoilt row.
        is_row = kind_of(cells[self.columns[0]]) in (Kind.NUMBER, Kind.STAMP) and column > self.columns[0]
        if is_row or error.code == "complex_samples" or self.n_unknown > _MOST_FOOTER_LINES:
            raise self.unknown[1]
        if self.footer_line is None and any(map(str.isdigit, line)):
            self.footer_line = number
        return ""


def _first_cell(line: str, separator: str | None) -> str:
    """What marks a header line when it comes again, even with another count or time in it."""
    first = next(filter(None, split(line[:500], separator)), "")
    return re.sub(r"\d+", "0", first) if kind_of(first) is Kind.TEXT else ""


def _good_line(table: Table) -> re.Pattern[str]:
    """Matches an empty line, and a row that needs no tidying."""
    point = r"\x00" if table.separator == table.decimal else re.escape(table.decimal)
    separator = re.escape(table.separator) if table.separator else r"[ \t]++"
    padding = " *+" if table.separator else ""
    cell = {
        Holds.NUMBERS: rf"{padding}(?:[-+]?+[0-9{point}][-+0-9{point}eE]*+|[-+]?+inf|nan|NaN){padding}",
        Holds.STAMPS: f"{padding}(?:{cell_rules.STAMP}|{cell_rules.EPOCH_STAMP})",
        Holds.NOTHING: "",
        Holds.ANYTHING: rf"[^\n{separator}]*+" if table.separator else r"\S++",
    }
    row = separator.join(cell[holds] for holds in table.holds)
    row = row if table.separator else rf"[ \t]*+{row}[ \t]*+"
    return re.compile(rf"(?![#%]){row}|")
