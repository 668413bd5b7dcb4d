"""From the bytes of a text to its recording, with a warning for all that was doubtful on the way."""

import itertools
import re
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.formats import vocabulary as words
from harmophase.formats.axes import Column, find_signals
from harmophase.formats.booking import reserve
from harmophase.formats.file_format import Glimpse, ParsedFormat
from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.objections import (
    listed,
    maybe_envelope,
    no_samples,
    truncated,
    unknown_format,
    unsupported,
)
from harmophase.formats.recording import Channel, Recording, common_rate
from harmophase.formats.settings import StatedSettings, read_settings
from harmophase.formats.text.across import read_across, runs_across
from harmophase.formats.text.body import Body, read_body
from harmophase.formats.text.cells import Kind, kind_of, split
from harmophase.formats.text.decoding import decode, is_binary, is_text
from harmophase.formats.text.dialect import find_dialect, sample_lines
from harmophase.formats.text.header import read_header
from harmophase.formats.text.stamps import across_midnight
from harmophase.formats.text.table import Holds, Table, find_table
from harmophase.problems import HarmophaseError, ResultWarning

_SCPI_INFINITY, _SCPI_NAN = 9.9e37, 9.91e37
_FRACTION_NAME = re.compile(r"fractional seconds?")
_TAIL_ROWS = 20
_FEW_SAMPLES = 4
_NOT_A_TABLE = ("no_samples", "unreadable_line", "complex_samples", "several_tables", "too_many_channels")
_ENVELOPE_FORMAT = re.compile(r"(?:pt|point) ?(?:fmt|format)\W{1,9}env", re.I)
_JSON_BEHIND_COMMENTS = re.compile(r'(?:\s*(?://[^\n]*|#[^\n]*|/\*.*?\*/))++\s*(?:\{\s*["/]|\[)', re.DOTALL)
_COMMENT_CHARACTERS = 2**13


def read_text(data: memoryview, limits: ReadLimits) -> Recording:
    """Read the table in a text."""
    check_bytes(len(data), limits.max_text_bytes, "The text")
    try:
        recording = _read_decoded(decode(data), limits)
    except HarmophaseError as error:
        if error.code in _NOT_A_TABLE and is_binary(data):
            raise unknown_format() from None
        raise
    # Among bytes that are no text, a few may spell numbers by chance.
    if recording.n_samples < _FEW_SAMPLES and is_binary(data):
        raise unknown_format()
    return recording


def _read_decoded(text: str, limits: ReadLimits) -> Recording:
    text = _unwrapped(text)
    sample = sample_lines(text)
    dialect = find_dialect(sample)
    if dialect is None:
        raise no_samples("The text holds no numbers")
    if runs_across(text, dialect, limits):
        columns, settings = read_across(text, dialect, limits)
        return _recording(columns, settings, limits, lambda index: f"value {index + 1}", [])
    return _read_table(text, find_table(text, dialect, sample, limits), limits)


def starts_as_table(head: bytes) -> bool:
    """Whether these first bytes of a file are lines of numbers, as binary samples never are by chance."""
    if not is_text(memoryview(head)):
        return False
    lines = sample_lines(decode(memoryview(head)))
    dialect = find_dialect(lines)
    if dialect is None:
        return False
    numbers = [
        cells[k] for cells in dialect.rows for k in dialect.columns if kind_of(cells[k]) is Kind.NUMBER
    ]
    return len(numbers) >= 3 and 5 * sum(map(len, numbers)) >= sum(map(len, lines))


def _unwrapped(text: str) -> str:
    """The text without the brackets of a pasted list."""
    start = text[:200].lstrip()
    if _JSON_BEHIND_COMMENTS.match(text[:_COMMENT_CHARACTERS]) and text[-200:].rstrip().endswith(("}", "]")):
        raise unsupported("This is JSON behind a comment, but JSON has no comments", "Remove the comment")
    if start.startswith(('{"', "{\n", "{ ", "[[", "[\n[", "<?xml", "<!", "<html")):
        raise unsupported("This is JSON or markup, not a table", "Send JSON as application/json, or save CSV")
    if re.match(r"\[\s*[-+.\d]", start) and text[-200:].rstrip().endswith("]"):
        reserve(2 * sys.getsizeof(text))
        return text.strip()[1:-1].replace("\n", " ")
    return text


def _read_table(text: str, table: Table, limits: ReadLimits) -> Recording:
    headings, settings = read_header(table)
    warnings = list(table.warnings)
    if any(map(_ENVELOPE_FORMAT.search, [*table.preamble, *map(" ".join, table.head)])):
        warnings.append(maybe_envelope())
    if cut := _cut_cell(text, table):
        reserve(2 * sys.getsizeof(text))
        text = text[:-cut] + "nan"
    body = read_body(text, table, limits)
    if cut:
        warnings.append(truncated(f"line {body.line_of(body.values.shape[1] - 1)} ends early"))

    def columns_of(values: FloatArray) -> list[Column]:
        columns: list[Column] = []
        for k, heading, row in zip(table.columns, headings, values, strict=True):
            clock = table.holds[k] is Holds.STAMPS
            unit, row = ("ns", across_midnight(row)) if clock else (heading.unit, row)
            if columns and columns[-1].clock and _FRACTION_NAME.fullmatch(words.plain(heading.name)):
                columns[-1] = replace(columns[-1], values=columns[-1].values[:] + np.rint(row * 1e9))
            else:
                columns.append(Column(heading.name, unit, row, heading.settings, clock))
        return columns

    # A row of bare separators is a gap, unless it ends the table or a time column can vouch for the rows.
    n_rows = body.values.shape[1]
    trailing = body.bare[body.bare == np.arange(n_rows - len(body.bare), n_rows)]
    values, dropped = body.values[:, : n_rows - len(trailing)], body.bare[: len(body.bare) - len(trailing)]
    if not values.size:
        raise no_samples("The table has no rows")
    with np.errstate(all="ignore"):
        columns = columns_of(np.delete(values, dropped, axis=1) if len(dropped) else values)
        doubtful = len(dropped) or body.header_lines or body.blank_lines or _is_counting(table)
        has_axis = bool(doubtful) and len(find_signals(columns, limits)[0]) < len(columns)
        if len(dropped) and not has_axis and not body.header_lines:
            columns, dropped = columns_of(values), dropped[:0]

    def locate(index: int) -> str:
        skipped = np.searchsorted(dropped - np.arange(len(dropped)), index, "right")
        return f"line {body.line_of(index + int(skipped))}"

    _check_segments(body, table, settings)
    warnings += _passed_over(body, table, has_axis)
    return _recording(columns, settings, limits, locate, warnings)


def _cut_cell(text: str, table: Table) -> int:
    """The length of the last cell, if the text ends in the middle of its last row. Else 0."""
    lines = text[max(len(text) - 2**14, table.start) :].split("\n")
    *rows, last = (split(line, table.separator) for line in lines[-_TAIL_ROWS:])
    if not last or not text.endswith(last[-1]) or not re.fullmatch(r"[-+.,\deE]+", last[-1]):
        return 0
    column = len(last) - 1
    above = [cells[column] for cells in rows if len(cells) > table.columns[-1] and column < len(cells)]
    if column not in table.columns or not above or len(above) < len(rows) - 1:
        return 0
    if column < table.columns[-1] or kind_of(last[-1]) is not Kind.NUMBER:
        return len(last[-1])
    # In a column of fixed format, a number that is shorter than all before it has lost digits.
    tails = {len(cell.partition(table.decimal)[2]) for cell in above}
    shorter = len(tails) == 1 and len(last[-1].partition(table.decimal)[2]) < min(tails)
    return (
        len(last[-1]) if shorter and any(cell.endswith("0") or "e" in cell.lower() for cell in above) else 0
    )


def _is_counting(table: Table) -> bool:
    """Whether the first row is "0" or "0,1" above numbers that all have decimals, as pandas heads a table."""
    first, *rest = table.head or [[]]
    decimals = all("." in cell for cells in rest for cell in cells)
    return not table.preamble and first == [str(k) for k in range(len(first))] and len(rest) > 1 and decimals


def _check_segments(body: Body, table: Table, settings: StatedSettings) -> None:
    """Refuse a later header that describes other signals than the first."""
    known = set(table.preamble)
    names = next((line for line in reversed(table.preamble) if line.strip()), "")
    first_name = split(names, table.separator)[:1]
    last_row = body.line_of(body.values.shape[1] - 1)
    changed = (
        (number, line) for number, line in body.header_lines if line not in known and number < last_row
    )
    for number, line in itertools.islice(changed, 500):
        rate = read_settings([line], table.separator, table.decimal).sample_rate
        cells = split(line, table.separator)
        renamed = (cells[:1] == first_name or len(cells) == 1) and len(cells) == len(
            split(names, table.separator)
        )
        renamed &= not any(kind_of(cell) in (Kind.NUMBER, Kind.STAMP) for cell in cells)
        if renamed or (rate and settings.sample_rate and abs(rate / settings.sample_rate - 1) > 1e-3):
            raise HarmophaseError(
                "several_tables",
                f"At line {number} a table with other signals or another sample rate starts. "
                "Save each table to a file of its own.",
            )


def _passed_over(body: Body, table: Table, has_axis: bool) -> list[ResultWarning]:
    """Warnings for lines that were not read as rows. A time or index column would show a break by itself."""
    warnings = []
    n_rows = body.values.shape[1]
    last_row = body.line_of(n_rows - 1)
    if body.footer_line:
        message = (
            f"The table ends at line {last_row}. Line {body.footer_line} and those after it were not read."
        )
        warnings.append(ResultWarning("ignored_data", message))
    if has_axis:
        return warnings
    if body.header_lines and (number := body.header_lines[0][0]) < last_row:
        message = (
            f"The header comes again at line {number}. The segments were joined, but may not be continuous."
        )
        warnings.append(ResultWarning("joined_segments", message))
    elif (
        len(table.holds) == 1
        and 0 < min(body.blank_lines, last_row - body.line_of(0) + 1 - n_rows) < n_rows - 1
    ):
        message = (
            "Blank lines among the values were skipped. If they stand for missing samples, write nan there."
        )
        warnings.append(ResultWarning("blank_lines", message))
    if _is_counting(table):
        message = "Line 1 was read as samples, but could be column numbers. If it is, give the columns names."
        warnings.append(ResultWarning("ambiguous_header", message))
    return warnings


def _recording(
    columns: list[Column],
    settings: StatedSettings,
    limits: ReadLimits,
    locate: Callable[[int], str],
    warnings: list[ResultWarning],
) -> Recording:
    columns = [column for column in columns if len(column.values)]
    signals, found = find_signals(columns, limits, locate)
    warnings = warnings + found
    channels = []
    for signal in signals:
        column = columns[signal.position]
        channels.append(Channel(signal.name, column.unit, column.values[:], sample_rate=signal.sample_rate))
        warnings += _gaps(channels[-1], locate)
    recording = Recording("text", tuple(channels), common_rate(channels), settings.modulation_frequency)
    if settings.n_samples and settings.n_samples > recording.n_samples:
        warnings.append(
            truncated(f"it holds {recording.n_samples} of the {settings.n_samples:.0f} samples stated")
        )
    return replace(recording, warnings=tuple(warnings))


def _gaps(channel: Channel, locate: Callable[[int], str]) -> list[ResultWarning]:
    """Turn SCPI's stand-in numbers into what they stand for, and report what is not finite."""
    samples = channel.samples
    if samples.min() > -_SCPI_INFINITY / 2 and samples.max() < _SCPI_INFINITY / 2:
        return []
    for stand_in, meaning in ((_SCPI_NAN, np.nan), (_SCPI_INFINITY, np.inf)):
        for sign in (1, -1):
            samples[(samples > sign * stand_in - 1e33) & (samples < sign * stand_in + 1e33)] = sign * meaning
    warnings = []
    for code, what, where in (
        ("missing_values", "missing", np.isnan(samples)),
        ("over_range", "over-range", np.isinf(samples)),
    ):
        if count := np.count_nonzero(where):
            first = locate(int(where.argmax()))
            message = f"Channel {listed([channel.name])} has {count} {what} value(s), the first at {first}."
            warnings.append(ResultWarning(code, message + " They are kept as gaps."))
    return warnings


def _recognises(glimpse: Glimpse) -> bool:
    return starts_as_table(glimpse.head) if glimpse.expects_raw else is_text(memoryview(glimpse.head))


TEXT = ParsedFormat("text", "text", _recognises, read_text)
