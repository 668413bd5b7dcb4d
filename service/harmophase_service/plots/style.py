"""Colours, type sizes and the wording of numbers and names."""

import math
import re
from functools import cache

from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ft2font import FT2Font

# The palette of Okabe and Ito, which stays distinct under each kind of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
INK, MUTED, RULE, GRID = "#1c2128", "#57606a", "#8c959f", "#e6e9ed"
ALERT = "#b34700"
"""Vermilion, dark enough for small text."""
FONT = "DejaVu Sans"
"""It comes with matplotlib, so every machine draws the same picture."""
TITLE_SIZE, TEXT_SIZE, SMALL_SIZE = 12.5, 10.5, 9.5
PSI_M_LABEL = "Modulation amplitude ψm (rad)"
_SYMBOLS = {
    "psi_m": "ψm",
    "psi_m_max": "its upper limit",
    "best_psi_m": "the best ψm",
    "Set correct_bench": "Correct the bench",
    "theta": "θ",
    "phi0": "φ0",
    "samples_per_period": "N",
    "delta_psi": "Δψ",
    "delta_theta": "Δθ",
    "phase_rate": "δ",
    "phase_acceleration": "γ",
    "max_error": "the limit",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(FT2Font(findfont(FontProperties(family=[FONT]))).get_charmap())


def plain_text(text: str, longest: int = 24) -> str:
    """A user's text on one line, with � for each control character and each that the font lacks."""
    text = text if len(text) <= longest else f"{text[: longest - 9]}…{text[-8:]}"
    return "".join(each if each.isprintable() and ord(each) in _glyphs() else "�" for each in text)


def in_symbols(note: str) -> str:
    """A reply's note with the figure's symbols for the parameters' names."""
    return re.sub(rf"\b({'|'.join(_SYMBOLS)})\b", lambda name: _SYMBOLS[name[0]], note)


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def log_tick(value: float, _: int | None = None) -> str:
    if 0.999e-3 <= value < 1e5:
        return f"{value:g}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return ("" if mantissa == "1" else f"{mantissa}×") + power_of_ten(int(exponent))
