"""Split a line into cells, and tell what a cell holds. Every pattern here runs in linear time."""

import enum
import re

from harmophase.problems import HarmophaseError

NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
STAMP = (
    r"(?:[0-9]{1,4}+[-/.][0-9A-Za-z]{1,3}+[-/.][0-9]{1,4}+[ T_]{1,2}+|[0-9]{1,5}+ days?+ )?+"
    r"[0-9]{1,2}+:[0-9]{2}(?::[0-9]{2})?+(?:[.,][0-9]{1,20}+)?+(?: ?[AP]M| ?(?:Z|UTC|[-+][0-9:]{2,5}+))?+"
)
EPOCH_STAMP = r"[1-3][0-9]{18}"
"""Nanoseconds since 1970, which have more digits than a float holds."""
COMMENT_MARKS = ("#", "%", "//", "!", "'", ";", "*", "`")

_NUMBER = re.compile(NUMBER)
_COMMA_NUMBER = re.compile(r"[-+]?+[0-9]++,[0-9]++(?:[eE][-+]?+[0-9]++)?+")
_STAMP = re.compile(STAMP)
_EPOCH_STAMP = re.compile(EPOCH_STAMP)
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9A-Za-z]{1,3}[-/.][0-9]{2,4}.{0,30}|0x\w+")
_NUMBER_LIKE = re.compile(r"[(<>~$€=]?+ ?[-+–]?+\.?\d.{0,40}")
_COMPLEX = re.compile(rf"\(?(?:{NUMBER} ?)?+(?:[-+] ?{NUMBER} ?)?+\*?(?<=[0-9.* ])[ij]\)?")
_OVER_RANGE = re.compile(
    r"([-+]?)(?:inf(?:inity)?|1[.,]#inf0*|over(?:[ _-]?(?:range|load|flow))?|(under)(?:[ _-]?(?:range|flow))?"
    r"|ol|ovld|ovl|ovf|ovrflw|oflo|clip(?:ped)?|\+{3,}+)",
    re.I,
)
_MISSING = re.compile(
    r"[-+]?(?:[qs]?nan(?:\(\w*\))?|1[.,]#(?:ind|qnan|snan)0*)|n/?a|<na>|n\.a\.|null|none|nil|missing|invalid"
    r"|#(?:n/?[av]|(?:div/0|value|num|ref|null|wert|zahl)!|name\?)|-++|\*++|\?++|#{3,}+|[–—.]",
    re.I,
)


class Kind(enum.Enum):
    EMPTY = enum.auto()
    NUMBER = enum.auto()
    MARK = enum.auto()
    """A sign for a missing or over-range value."""
    STAMP = enum.auto()
    """A time of day, with or without its date."""
    MALFORMED = enum.auto()
    """Starts like a number, but is none."""
    TEXT = enum.auto()


def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if _NUMBER.fullmatch(cell) or _COMMA_NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if mark_value(cell):
        return Kind.MARK
    if _STAMP.fullmatch(cell):
        return Kind.STAMP
    return Kind.MALFORMED if _NUMBER_LIKE.fullmatch(cell) and not _DATE.fullmatch(cell) else Kind.TEXT


def is_epoch_stamp(cell: str) -> bool:
    return bool(_EPOCH_STAMP.fullmatch(cell))


def mark_value(cell: str) -> str | None:
    """What an empty cell or a mark stands for, as "nan", "inf" or "-inf"."""
    if not cell or _MISSING.fullmatch(cell):
        return "nan"
    if over := _OVER_RANGE.fullmatch(cell):
        return "-inf" if over[1] == "-" or over[2] else "inf"
    return None


def number_text(cell: str, decimal: str) -> str | None:
    """A cell as NumPy parses it, or None if it is neither a mark nor a number with this decimal sign."""
    if decimal == "," and "." in cell:
        return mark_value(cell)
    spelt = cell.replace(decimal, ".")
    return spelt if _NUMBER.fullmatch(spelt) else mark_value(cell)


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without quotes and padding. A `separator` of None is any run of spaces."""
    if '"' not in line or line.count('"') % 2:
        return [cell.strip() for cell in line.split(separator)]
    parts = line.split('"')
    parts[1::2] = ["\1" + part.replace(separator or " ", "\0") for part in parts[1::2]]
    # Nothing between two quoted parts is a doubled quote, which stands for itself.
    parts[2:-1:2] = [part or '"' for part in parts[2:-1:2]]
    cells = "".join(parts).split(separator)
    return [cell.replace("\1", "").replace("\0", separator or " ").strip() for cell in cells]


def is_comment(line: str, separator: str | None) -> bool:
    """Whether a comment mark starts the line, which the "#" of "#N/A" and a leading separator are not."""
    line = line.lstrip(" ")
    if not line.startswith(COMMENT_MARKS) or line[0] == separator:
        return False
    first = line[:40].split(separator)[0].strip()
    return not (mark_value(first) and (first.strip("#*") or first != line.strip() or first[0] == "*"))


def unreadable(place: str, cell: str) -> HarmophaseError:
    """The refusal of a cell that should hold a number. It says what is wrong, but does not quote the cell."""
    if _COMPLEX.fullmatch(cell[:200]):
        detail = f"There is a complex number at {place}. Save the real photodetector signal."
        return HarmophaseError("complex_samples", detail)
    if _STAMP.fullmatch(cell) or not _NUMBER_LIKE.fullmatch(cell):
        cause = "text among the numbers. Correct it, start the line with #, or write nan for a missing value"
    elif re.fullmatch(r"[-+]?\d[\d.,'\s]*+(?:[eE][-+]?\d+)?", cell):
        cause = (
            "a number with a thousands mark, or with another decimal sign than the rest. Save plain numbers"
        )
    else:
        cause = (
            "a number with a unit or another sign beside it. Save plain numbers, with the unit in the header"
        )
    return HarmophaseError("unreadable_line", f"At {place} there is {cause}.")
