"""Output that survives a console or a pipe with a narrow code page, as on Windows."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Iterable

_SPELT_OUT = "harmophase.spell_out"
_SIGNS = {"−": "-", "–": "-", "·": "*", "×": "x", "÷": "/", "√": "sqrt ", "±": "+-", "≤": "<=", "≥": ">="}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def _spelling(character: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or plain or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(_SPELT_OUT, _spell_out)


def spell_out_missing_characters() -> None:
    """Where the output's encoding lacks θ, write theta."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_SPELT_OUT)


def print_json(chunks: Iterable[bytes]) -> None:
    """In ASCII, so that it stays the same JSON through whatever code page a shell decodes it with."""

    def escaped(found: re.Match[str]) -> str:
        return "".join(f"\\u{unit}" for unit in found[0].encode("utf-16-be").hex(" ", 2).split())

    for chunk in chunks:
        sys.stdout.buffer.write(
            chunk if chunk.isascii() else re.sub("[^\0-\x7f]", escaped, chunk.decode()).encode()
        )
    sys.stdout.buffer.write(b"\n")
