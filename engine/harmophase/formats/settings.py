"""Sample rate, modulation frequency and record length, from lines such as "Sample rate: 2.5 MS/s"."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from harmophase.formats import vocabulary as words
from harmophase.interruption import checkpoint
from harmophase.problems import ResultWarning

_LONGEST_LINE = 500
_EXPONENT = r"(?:e[-+]?\d{1,3})?"
_UNIT = r"(?:1/s|samples per second|[^\W\d]+(?:/[a-z]+)?)"
# Between a key and its number: a unit, punctuation, and a channel's name as in "CH1:0.001".
_LEAD = re.compile(
    rf"(?: ?[(\[]([^()\[\]]{{1,20}})[)\]]| (?:in )?({_UNIT}))?([\s:=,;|\"'(]*+)(?:[a-z]+\d?:)?", re.I
)
_ONE_CELL = re.compile(rf"\+?(?:\d++\.?\d*+|\.\d++){_EXPONENT}", re.I)
_FREE_TEXT = re.compile(rf"\+?\.?\d++(?:[.,]\d++|[ ']\d{{3}}(?!\d))*+\.?{_EXPONENT}", re.I)
_TRAIL = re.compile(rf"( ?[(\[]?|[\s,;|\"]++)({_UNIT})(?![\w/]| ?[=:])", re.I)
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[.,]\d+)?") for mark in ".,"}


@dataclass(frozen=True)
class StatedSettings:
    """What a header states. Rates are in Hz. `doubts` apply if `sample_rate` is used."""

    sample_rate: float | None = None
    modulation_frequency: float | None = None
    n_samples: float | None = None
    doubts: tuple[ResultWarning, ...] = ()

    def over(self, inherited: "StatedSettings") -> "StatedSettings":
        """These settings, and the `inherited` ones where these state nothing."""
        modulation = self.modulation_frequency or inherited.modulation_frequency
        return replace(self if self.sample_rate else inherited, modulation_frequency=modulation)


def rate_of(interval: float) -> float:
    """The rate in Hz for an interval in seconds, without the last digit's noise: 1e-9 gives exactly 1e9."""
    return float(f"{1 / interval:.15g}")


def read_settings(lines: list[str], separator: str | None = None, decimal: str = ".") -> StatedSettings:
    """The settings in lines of a key and its value. `separator` and `decimal` are those of the table."""
    lines = [line[:_LONGEST_LINE].replace("_", " ").lstrip(" \t#%;!/'\"") for line in lines]

    def stated(key: str, scale: Callable[[str], float | None]) -> list[tuple[float, str]]:
        return list(_values(lines, key, scale, separator, decimal))

    # An interval describes the saved points, whereas a rate may be the converter's.
    intervals = stated(words.INTERVAL_KEY, words.seconds_in)
    rates = [rate_of(interval) for interval, _ in intervals]
    rates += [rate for rate, _ in stated(words.RATE_KEY, words.hertz_in)]
    modulation = stated(words.MODULATION_KEY, words.hertz_in)
    length = stated(words.LENGTH_KEY, lambda unit: 1.0 if unit.lower() in ("points", "samples") else None)

    rate, doubts = (rates[0] if rates else None), []
    if rate and max(rates) > 1.01 * min(rates):
        message = (
            f"The header states sample rates from {min(rates):g} to {max(rates):g} Hz. {rate:g} was taken."
        )
        doubts.append(ResultWarning("sample_rate_conflict", message))
    elif len(rates) > len(intervals):
        rate = rates[len(intervals)]  # They agree, and an interval is the more often rounded.
    elif intervals and _looks_rounded(intervals[0][1]):
        message = (
            f"The header's sample interval of {intervals[0][0]:g} s looks rounded, so {rate:.6g} Hz may be "
            "slightly off. Set sample_rate, or calibrate."
        )
        doubts.append(ResultWarning("coarse_time", message))
    return StatedSettings(
        rate, modulation[0][0] if modulation else None, length[0][0] if length else None, tuple(doubts)
    )


def _values(
    lines: list[str], key: str, scale: Callable[[str], float | None], separator: str | None, decimal: str
) -> Iterator[tuple[float, str]]:
    """Each positive value of `key` in its base unit, and its digits as written."""
    pattern = re.compile(rf"(?<![a-z\d])(?:{key})(?![a-z\d])", re.I)
    for line in lines:
        checkpoint()
        for found in pattern.finditer(line):
            lead = _LEAD.match(line, found.end())
            assert lead is not None  # Every part of it is optional.
            in_cells = separator == "," and "," in lead[3] and not (decimal == "," and '"' in lead[3])
            number = (_ONE_CELL if in_cells else _FREE_TEXT).match(line, lead.end())
            if not number or line[number.end() : number.end() + 1] in (":", "/", "-"):
                continue
            factor = scale(unit) if (unit := lead[1] or lead[2]) else 1.0
            if trail := _TRAIL.match(line, number.end()):
                # A word in the next cell may be anything; one right behind the number is its unit.
                factor = scale(trail[2]) or (factor if trail[1].strip(" ([") or unit else None)
            digits = _with_point(number[0], decimal)
            if factor and _ONE_CELL.fullmatch(digits) and 1e-30 < float(digits) * factor < 1e30:
                yield float(f"{float(digits) * factor:.15g}"), digits


def _with_point(number: str, decimal: str) -> str:
    """A number without marks between its thousands, and with a decimal point."""
    number = number.replace(" ", "").replace("'", "")
    mark = "," if decimal == "." else "."
    if _THOUSANDS[mark].fullmatch(number):
        number = number.replace(mark, "")
    return number.replace(",", ".")


def _looks_rounded(interval: str) -> bool:
    """Whether an interval such as 0.000977 has few digits and is not the inverse of a round rate."""
    digits = interval.removeprefix("0.").lstrip("0")
    if not interval.startswith("0.0") or not digits.isdigit() or digits[-1] == "0" or len(digits) > 4:
        return False
    return len(digits) > 1 and math.gcd(int(digits), 10**15) != int(digits)
