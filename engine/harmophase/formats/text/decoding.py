"""Bytes as text with "\\n" line ends, whatever their encoding."""

import codecs
import contextlib
import re
import sys

import numpy as np

from harmophase.formats.booking import reserve
from harmophase.formats.vocabulary import TIME_WORDS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_HEAD_BYTES = 2**14
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_LONG_LINE = 256
"""Lines of more characters than this are text only if they fall into words and numbers."""
_CELL_BREAK = re.compile(r"[\s,;|\"]")
_READABLE_CELL = re.compile(r"[-+]?\d{1,20}(?:\.\d{0,20})?(?:[eE][-+]?\d{1,3})?|[^\W\d]{2,20}")
_DECODING_GROWTH = 6
"""One wide character makes Python store all others in up to 4 bytes, and copy those that it had in 2."""
_TIDYING_GROWTH = 3
"""The text, and two copies of it while characters are replaced."""
_FULL_WIDTH = re.compile("[\\uff01-\\uff5e]")
_FOREIGN_TIME = re.compile("|".join(word for word in TIME_WORDS.split("|") if not word.isascii()), re.I)


def is_text(data: memoryview) -> bool:
    """Whether the bytes start as text does. Instruments leave the odd NUL in their headers."""
    head = bytes(data[:_HEAD_BYTES])
    text = head.decode(_unicode_form(head) or "latin-1", "replace").rstrip("\0")
    if len(text) > _LONG_LINE and not _CELL_BREAK.search(text):
        return False
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) // 50


def is_binary(data: memoryview) -> bool:
    """Whether bytes that `is_text` let pass, but that hold no table, are better called binary.

    Samples of 8 bits may avoid the control characters, and a header of text may stand before binary samples.
    """
    if form := _unicode_form(head := bytes(data[:_HEAD_BYTES])):
        return _is_gibberish(head.decode(form, "replace"))
    page = _code_page(head)
    return any(_is_gibberish(str(part, page, "replace")) for part in (head, data[-_HEAD_BYTES:]))


def _is_gibberish(text: str) -> bool:
    """Whether little of it is words and numbers, and it has strange characters or hardly any lines."""
    text = text.rstrip("\0")
    readable = sum(map(len, filter(_READABLE_CELL.fullmatch, _CELL_BREAK.split(text))))
    strange = len(_CONTROL.findall(text)) + text.count("\ufffd")
    lines = text.count("\n") + text.count("\r")
    return 3 * readable < len(text) and (10 * strange > len(text) or lines < len(text) // _LONG_LINE)


def decode(data: memoryview) -> str:
    """The text. Code pages agree on digits, so a wrong guess can spoil a name but never a value."""
    is_ascii = np.frombuffer(data, np.uint8).max(initial=0) < 128
    reserve(room := len(data) * (1 if is_ascii else _DECODING_GROWTH))
    text = _decoded(data)
    reserve(-room + (room := _TIDYING_GROWTH * sys.getsizeof(text)))
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = text.replace("\ufeff", "").replace("\u2212", "-")
        text = text.replace("∞", "inf")
        if _FULL_WIDTH.search(text):
            text = text.translate({code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)})
    text = text.rstrip("\0\x1a")
    reserve(sys.getsizeof(text) - room)
    return text


def _decoded(data: memoryview) -> str:
    head = bytes(data[:_HEAD_BYTES])
    if form := _unicode_form(head):
        return str(data, form, "replace")
    with contextlib.suppress(UnicodeDecodeError):
        return str(data, "utf-8")
    return str(data, _code_page(head), "replace")


def _unicode_form(head: bytes) -> str | None:
    for mark, form in _MARKS:
        if head.startswith(mark):
            return form
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(head: bytes) -> str:
    """The code page in which the header names time, or else the Western one."""
    pages = ("cp1251", "cp932", "gbk", "cp950", "cp949")
    return next((page for page in pages if _FOREIGN_TIME.search(head.decode(page, "replace"))), "cp1252")
