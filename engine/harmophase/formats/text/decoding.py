"""Bytes as text with "\\n" line ends, whatever their encoding."""

import codecs
import re

from harmophase.formats.vocabulary import TIME_WORDS
from harmophase.problems import HarmophaseError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_HEAD_BYTES = 2**14
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_FULL_WIDTH = re.compile("[\\uff01-\\uff5e]")
_FOREIGN_TIME = re.compile("|".join(word for word in TIME_WORDS.split("|") if not word.isascii()), re.I)


def is_text(data: memoryview) -> bool:
    """Whether the bytes start as text does. Instruments leave the odd NUL in their headers."""
    head = bytes(data[:_HEAD_BYTES])
    text = head.decode(_unicode_form(head) or "latin-1", "replace").rstrip("\0")
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) // 50


def decode(data: memoryview) -> str:
    """The text. Code pages agree on digits, so a wrong guess can spoil a name but never a value."""
    head = bytes(data[:_HEAD_BYTES])
    if form := _unicode_form(head):
        text = str(data, form, "replace")
    else:
        try:
            text = str(data, "utf-8")
        except UnicodeDecodeError:
            text = str(data, _code_page(head), "replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = text.replace("\ufeff", "").replace("\u2212", "-").replace("∞", "inf")
        if _FULL_WIDTH.search(text):
            text = text.translate({code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)})
    return text.rstrip("\0\x1a")


def not_text() -> HarmophaseError:
    return HarmophaseError(
        "unknown_format",
        "The data are not text, NPY, NPZ, WAV, MAT 5 or 7.3, TDMS or gzip. "
        "For headerless binary, set dtype (such as int16), and channels if it is interleaved.",
        "dtype",
    )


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
