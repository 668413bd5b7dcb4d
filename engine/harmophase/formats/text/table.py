"""Where a table starts in a text, and what each of its columns holds."""

import enum
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from harmophase.formats import vocabulary as words
from harmophase.formats.limits import ReadLimits, check_columns
from harmophase.formats.objections import no_samples
from harmophase.formats.text.cells import Kind, is_comment, is_epoch_stamp, kind_of, split, unreadable
from harmophase.formats.text.dialect import LONGEST_SAMPLED_LINE, Dialect
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError, ResultWarning

_MOST_HEADER_LINES = 20_000
_HEAD_ROWS = 40
_MOST_STRAY_ROWS = 2
_SETTING = re.compile(f"{words.LENGTH_KEY}|{words.INTERVAL_KEY}|{words.RATE_KEY}|{words.MODULATION_KEY}")
_MAYBE_THOUSANDS = re.compile(r"[-+]?(?:[1-9]\d{0,2},\d{3}|\d{1,3})")


class Holds(enum.Enum):
    NUMBERS = enum.auto()
    STAMPS = enum.auto()
    NOTHING = enum.auto()
    """Empty, and left of the values. Text here makes a line a header line."""
    ANYTHING = enum.auto()


@dataclass(frozen=True)
class Table:
    """`start` is the offset of the first row, `preamble` the lines before it, and `head` the first rows."""

    separator: str | None
    decimal: str
    holds: tuple[Holds, ...]
    start: int = 0
    preamble: list[str] = field(default_factory=list)
    head: list[list[str]] = field(default_factory=list)
    warnings: tuple[ResultWarning, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The columns that are read."""
        return [k for k, holds in enumerate(self.holds) if holds in (Holds.NUMBERS, Holds.STAMPS)]


def lines_of(text: str, start: int = 0) -> Iterator[tuple[int, str]]:
    """Each line's offset and text, cut to a length that is cheap to look at."""
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text) + 1
        yield start, text[start : min(end - 1, start + LONGEST_SAMPLED_LINE)]
        start = end


def find_table(text: str, dialect: Dialect, sample: list[str], limits: ReadLimits) -> Table:
    """The table whose typical line `dialect` describes."""
    separator = dialect.separator
    check_columns(len(dialect.columns) // 2, limits)
    typical = _column_kinds(dialect.rows)
    start, preamble, warnings = _find_start(text, separator, typical)
    lines = (line for _, line in itertools.islice(lines_of(text, start), 2 * _HEAD_ROWS) if line.strip())
    head = [split(line, separator) for line in lines if not is_comment(line, separator)][:_HEAD_ROWS]
    above = set(preamble)
    others = (
        split(line, separator) for line in sample if line not in above and not is_comment(line, separator)
    )
    rows = [cells for cells in itertools.chain(head, others) if _is_row(cells, typical)] or dialect.rows
    check_columns(max(map(len, rows)) // 4, limits)

    holds = _holdings(rows, len(preamble) + 1)
    numbers = [
        cell for cells in rows for cell, kind in zip(cells, holds, strict=False) if kind is Holds.NUMBERS
    ]
    decimal = decimal_sign(numbers, separator)
    warnings += comma_doubts(numbers, decimal, dialect)
    if any(map(_may_have_thousands_points, itertools.zip_longest(*rows, fillvalue="0"))):
        message = (
            "The points were read as decimal points. If they mark thousands, save the file without them."
        )
        warnings.append(ResultWarning("ambiguous_comma", message))
    # The width of most rows suits NumPy's parser best. A column beyond it must hold numbers from the start.
    width = Counter(map(len, rows)).most_common(1)[0][0]
    started = min(len(cells) for cells in rows[:2])
    width = max([width, *(k + 1 for k, kind in enumerate(holds[:started]) if kind is Holds.NUMBERS)])
    if Holds.NUMBERS not in holds[:width]:
        raise no_samples("No column of the text holds numbers")
    return Table(separator, decimal, holds[:width], start, preamble, head, tuple(warnings))


def decimal_sign(numbers: list[str], separator: str | None) -> str:
    """The decimal sign of most of the cells. Where they are all whole, the separator tells."""
    numbers = [cell for cell in numbers if kind_of(cell) is Kind.NUMBER]
    commas, points = sum("," in cell for cell in numbers), sum("." in cell for cell in numbers)
    return "," if commas > points or (not points and separator == ";") else "."


def comma_doubts(numbers: list[str], decimal: str, dialect: Dialect) -> list[ResultWarning]:
    """A warning where the commas could be read in another way."""
    if dialect.doubtful:
        message = (
            "Each line was read as two whole numbers. If its comma is a decimal comma, "
            "put a line with the signal's name above the numbers."
        )
    elif (
        decimal == ","
        and dialect.separator != ";"
        and any("," in cell for cell in numbers)
        and all(map(_MAYBE_THOUSANDS.fullmatch, numbers))
    ):
        message = (
            "The commas were read as decimal commas. If they mark thousands, save the file without them."
        )
    else:
        return []
    return [ResultWarning("ambiguous_comma", message)]


def _may_have_thousands_points(column: tuple[str, ...]) -> bool:
    """Whether numbers such as 1.625 stand among whole ones such as 864, which would be far larger."""
    if not all(_MAYBE_THOUSANDS.fullmatch(cell.replace(".", ",")) and "," not in cell for cell in column):
        return False
    pointed = [abs(float(cell)) for cell in column if "." in cell]
    return bool(pointed) and max(abs(float(cell)) for cell in column) > 10 * max(pointed)


def _column_kinds(rows: list[list[str]]) -> list[Kind]:
    """What each column holds in most rows. A mark stands in for a number."""
    kinds = []
    for cells in itertools.zip_longest(*rows, fillvalue=""):
        counts = Counter(map(kind_of, cells))
        counts[Kind.NUMBER] += counts.pop(Kind.MARK, 0)
        kinds.append(counts.most_common(1)[0][0])
    return kinds


def _is_row(cells: list[str], typical: list[Kind]) -> bool:
    """Whether the cells are those of the typical row, gaps allowed."""
    kinds = [kind_of(cell) for cell in cells[: len(typical)]]
    valued = [k for k, kind in enumerate(typical) if kind in (Kind.NUMBER, Kind.STAMP, Kind.MALFORMED)]
    found = [(kinds[k], typical[k]) for k in valued if k < len(kinds) and kinds[k] is not Kind.EMPTY]
    if not all(
        kind in (usual, Kind.MARK) or (kind, usual) == (Kind.NUMBER, Kind.MALFORMED) for kind, usual in found
    ):
        return False
    if not found or (len(found) < len(valued) and len(cells) <= valued[-1] and len(valued) > 1):
        return False  # A lone number above a wider table is a setting.
    if all(kind is Kind.MARK for kind, _ in found) and not any(map(str.isalpha, "".join(cells))):
        return False  # A rule of dashes.
    # A label where rows are empty starts a header line. StatedSettings beside the data stand farther off.
    labelled = valued[0] == 1 and typical[0] is Kind.EMPTY and kinds[0] is not Kind.EMPTY
    return not labelled and not (valued[0] == 1 and typical[0] is Kind.TEXT and kinds[0] is Kind.EMPTY)


def _find_start(
    text: str, separator: str | None, typical: list[Kind]
) -> tuple[int, list[str], list[ResultWarning]]:
    """The offset of the first row, the lines before it, and a warning if rows of numbers are among those."""
    lines: list[str] = []
    run: list[tuple[int, int]] = []
    warnings: list[ResultWarning] = []
    first_cells: set[str] = set()
    stray: tuple[int, int] | None = None
    first_gap: tuple[int, int] | None = None
    for offset, line in itertools.islice(lines_of(text), _MOST_HEADER_LINES):
        checkpoint()
        lines.append(line)
        cells = split(line, separator)
        # Spreadsheets and pandas write the empty cell of a lone column as "".
        is_gap = len(typical) == 1 and line.strip() == '""'
        if (not any(cells) and not is_gap) or is_comment(line, separator):
            continue
        if is_gap:
            first_gap = first_gap or (offset, len(lines))
            continue
        if _is_row(cells, typical):
            run.append(first_gap or (offset, len(lines)))
            if len(run) > _MOST_STRAY_ROWS:
                break
        elif run and (not first_cells or cells[0] in first_cells or Kind.NUMBER in map(kind_of, cells[1:])):
            break  # Not more of the header, so the rows before it were the table's.
        else:
            # Under a line of keys, a row or two may be their values.
            stray, run = stray or (run[0] if run else None), []
            first_cells.add(cells[0])
        first_gap = None
    if stray and len(run) > _MOST_STRAY_ROWS:
        message = f"The numbers at line {stray[1]} were taken as part of the header, since text follows them."
        warnings.append(ResultWarning("ignored_data", message))
    elif stray:
        run = [stray]
    if not run:
        raise no_samples(f"No table of numbers starts in the first {len(lines)} lines of the text")
    offset, number = run[0]
    if separator and _is_numbered_heading([split(lines[n - 1], separator) for _, n in run]):
        offset, number = run[1]
    return offset, lines[: number - 1], warnings


def _is_numbered_heading(rows: list[list[str]]) -> bool:
    """Whether the first row is the ",0,1,2" with which pandas heads unnamed columns."""
    if len(rows) < 2:
        return False
    indexed = rows[0][0] == "" and rows[1][0] == "0"
    labels = rows[0][indexed:]
    numbered = labels == [str(k) for k in range(len(labels))]
    return numbered and (indexed or (len(labels) > 2 and all("." in cell for cell in rows[1])))


def _holdings(rows: list[list[str]], first_line: int) -> tuple[Holds, ...]:
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    kinds = [[kind_of(cell) for cell in column] for column in columns]
    holds = []
    for k, column in enumerate(columns):
        counts = Counter(kinds[k])
        filled = len(column) - counts[Kind.EMPTY]
        numbers = counts[Kind.NUMBER] + counts[Kind.MARK]
        if 2 * counts[Kind.STAMP] > filled or 2 * sum(map(is_epoch_stamp, column)) > filled:
            holds.append(Holds.STAMPS)
        elif k and numbers and _are_settings(columns[k - 1], kinds[k - 1], kinds[k]):
            holds.append(Holds.ANYTHING)
        elif 2 * counts[Kind.NUMBER] > filled - counts[Kind.MARK] or (filled and _all_lost(column)):
            holds.append(Holds.NUMBERS)
        else:
            _check_not_a_signal(column, kinds[k], f"line {first_line}, column {k + 1}")
            leading = not filled and Holds.ANYTHING not in holds and Holds.NUMBERS not in holds
            holds.append(Holds.NOTHING if leading else Holds.ANYTHING)
    return tuple(holds)


def _all_lost(column: tuple[str, ...]) -> bool:
    """Whether a column without a number is a signal all the same, and not one of notes such as "None"."""
    return all(cell.lower().lstrip("+-") in ("nan", "inf", "") for cell in column)


def _are_settings(left: tuple[str, ...], left_kinds: list[Kind], kinds: list[Kind]) -> bool:
    """Whether a column holds the values of the labels on its left."""
    labels = [cell for cell, kind in zip(left, kinds, strict=True) if kind is not Kind.EMPTY]
    if any(kind is Kind.NUMBER for kind in left_kinds) or not all(
        kind_of(label) is Kind.TEXT for label in labels
    ):
        return False
    if any(_SETTING.fullmatch(words.plain(words.split_unit(label)[0])) for label in labels):
        return True
    return len(set(labels)) > len(labels) // 3 and any(not cell for cell in left)


def _check_not_a_signal(column: tuple[str, ...], kinds: list[Kind], place: str) -> None:
    """Refuse to pass over a column of numbers that are spelt in a way that cannot be read."""
    spoilt = [cell for cell, kind in zip(column, kinds, strict=True) if kind is Kind.MALFORMED]
    if len(set(spoilt) if len(column) > 1 else spoilt) >= min(2, len(column)) and (
        2 * (len(spoilt) + kinds.count(Kind.NUMBER)) > len(column)
    ):
        raise unreadable(place.replace(",", " or below,"), spoilt[0])
    units = set(column)
    if len(units) > 1 and all(words.is_signal_unit(unit) or words.seconds_in(unit) for unit in units):
        raise HarmophaseError(
            "unreadable_line",
            f"From {place} on, the unit changes from row to row. Save all values in one unit.",
        )
