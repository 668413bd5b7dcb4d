"""How long and how deep a parameter may be. It is checked before the costlier validation.

Every parameter is small unless its type is annotated with `LengthLimit`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harmophase.model.sources import MOST_BEAMS
from harmophase.problems import HarmophaseError
from harmophase_service.json_text import count_values
from harmophase_service.refusals import over_limit

if TYPE_CHECKING:
    from harmophase_service.settings import Settings

_SMALL = 4096
"""Values in an ordinary parameter. The longest, a bench with all its harmonics, has a few hundred."""
_MAX_DEPTH = 8
"""The deepest parameter, a harmonic within the bench of one of several calibrations, has six levels."""
_CHARACTERS_PER_VALUE = 64


@dataclass(frozen=True)
class LengthLimit:
    """A parameter that grows with a setting: up to `each` values, lists and objects for each unit."""

    setting: str
    each: int

    def most(self, settings: "Settings") -> int:
        return _SMALL + self.each * int(getattr(settings, self.setting))


COEFFICIENTS = LengthLimit("max_coefficients", 3)
CALIBRATIONS = LengthLimit("max_channels", 400)
"""A drive of 64 harmonics takes 250 values."""
CHANNELS = LengthLimit("max_channels", 1)
ROWS = LengthLimit("max_channels", MOST_BEAMS)
GRID_POINTS = LengthLimit("max_grid_points", 5)


def most_values_in_all(settings: "Settings") -> int:
    """In all the parameters of one call together, without its samples and grids."""
    return sum(each.most(settings) for each in (COEFFICIENTS, CALIBRATIONS, CHANNELS, ROWS, ROWS))


def check_size(name: str, value: Any, holds: LengthLimit | None, settings: "Settings") -> None:
    """Refuse a value that is longer or deeper than any valid one. Text counts as the JSON that it may be."""
    room = holds.most(settings) if holds else _SMALL
    for level in _levels(name, value):
        room -= len(level)
        if room >= 0:
            texts = (item for item in level if isinstance(item, str))
            room -= sum(max(count_values(text) - 1, len(text) // _CHARACTERS_PER_VALUE) for text in texts)
        if room < 0 and holds:
            raise over_limit(name, f"The length of {name}", holds.setting, getattr(settings, holds.setting))
        if room < 0:
            detail = f"{name} is far longer than any valid value. /docs shows its form."
            raise HarmophaseError("invalid_parameter", detail, name)


def check_depth(name: str, value: Any) -> None:
    for _ in _levels(name, value):
        pass


def _levels(name: str, value: Any) -> Iterator[list[Any]]:
    """The value, then all that it holds, then all that those hold."""
    level = [value]
    for _ in range(_MAX_DEPTH + 1):
        yield level
        containers = (item for item in level if isinstance(item, list | dict))
        level = [
            inner for item in containers for inner in (item.values() if isinstance(item, dict) else item)
        ]
        if not level:
            return
    detail = f"{name} is nested more than {_MAX_DEPTH} levels deep. /docs shows its form."
    raise HarmophaseError("invalid_parameter", detail, name)
