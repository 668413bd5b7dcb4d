"""Excel workbooks, read by python-calamine. Each sheet goes to the reader of text tables."""

import csv
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

from harmophase.formats.archives import open_zip, zip_names
from harmophase.formats.booking import reserve_for_library
from harmophase.formats.file_format import ParsedFormat
from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.limits import MIB, ReadLimits, check_bytes, check_channels
from harmophase.formats.objections import listed, no_samples
from harmophase.formats.recording import Recording, common_rate
from harmophase.formats.source import FileSource
from harmophase.formats.text import read_text
from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

_FEWEST_ROWS = 3
"""Beside a longer table, a sheet with fewer rows holds notes."""
_GROWTH = 6
"""Bytes of memory for a byte of a sheet's XML: calamine holds each cell twice, and then comes the text."""


def _read(path: Path, limits: ReadLimits) -> Recording:
    """Read every sheet that holds a table. Where there are several, a channel is called "sheet/column"."""
    import python_calamine

    tables: dict[str, Recording] = {}
    refusals: dict[str, HarmophaseError] = {}
    with path.open("rb") as file:
        size = sum(member.file_size for member in open_zip(FileSource(file), "XLSX").infolist())
        check_bytes(size, limits.max_binary_bytes, "The unpacked workbook")
        reserve_for_library(_GROWTH * size + 16 * MIB, limits)
        file.seek(0)
        workbook = python_calamine.CalamineWorkbook.from_filelike(file)
    for sheet in workbook.sheets_metadata:
        if sheet.typ == python_calamine.SheetTypeEnum.WorkSheet:
            try:
                tables[sheet.name] = read_text(
                    _as_text(workbook.get_sheet_by_name(sheet.name), limits), limits
                )
            except HarmophaseError as error:
                if isinstance(error, TooLargeError):
                    raise
                if error.code not in ("no_samples", "unknown_format"):
                    refusals[sheet.name] = error
    if any(table.n_samples >= _FEWEST_ROWS for table in tables.values()):
        tables = {name: table for name, table in tables.items() if table.n_samples >= _FEWEST_ROWS}
    faults = [
        HarmophaseError(e.code, f"In sheet {listed([name])}: {e.detail}") for name, e in refusals.items()
    ]
    if not tables:
        raise faults[0] if faults else no_samples("No sheet of the workbook holds a table of numbers")

    warnings = [ResultWarning("ignored_data", f"{fault.detail} That sheet was left out.") for fault in faults]
    channels = []
    for name, table in tables.items():
        path_start, remark = (f"{name}/", f"In sheet {listed([name])}: ") if len(tables) > 1 else ("", "")
        channels += [replace(channel, name=path_start + channel.name) for channel in table.channels]
        warnings += [replace(warning, message=remark + warning.message) for warning in table.warnings]
    check_channels(len(channels), limits)
    modulations = {table.modulation_frequency for table in tables.values()} - {None}
    modulation = modulations.pop() if len(modulations) == 1 else None
    return Recording("xlsx", tuple(channels), common_rate(channels), modulation, tuple(warnings))


def _as_text(sheet: Any, limits: ReadLimits) -> memoryview:
    """The sheet with one line for each row, so that a line's number in a message is the row's."""
    if not sheet.height:
        raise no_samples("The sheet is empty")
    text = io.TextIOWrapper(content := io.BytesIO(), "utf-8", newline="", write_through=True)
    table = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows():
        table.writerow(map(_as_cell, row))
        check_bytes(content.tell(), limits.max_text_bytes, "The text of the sheet")
    return memoryview(content.getvalue())


def _as_cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return " ".join(str(value).split())


XLSX = ParsedFormat(
    "xlsx",
    "an Excel workbook",
    lambda glimpse: "xl/workbook.xml" in zip_names(glimpse),
    IsolatedReader(_read, "python_calamine", "XLSX"),
)
