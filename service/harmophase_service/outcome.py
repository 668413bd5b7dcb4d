"""What a job hands to the encoders and the plots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harmophase_service.arrays import Array

if TYPE_CHECKING:
    from harmophase.formats import Recording
    from harmophase_service.settings import Settings

PLOT_FORMATS = ("svg", "png")
LEFTOVER = "leftover_samples"
_REAL_SHARE = 0.05
"""Nearly every record ends within a window. Losing more than this share means that it is too short."""


@dataclass(frozen=True, eq=False)
class Outcome:
    document: dict[str, Any]
    """The JSON reply, with its arrays still arrays."""
    main: str = ""
    """The field that npy and raw carry."""
    table: Callable[[], dict[str, Array]] = dict
    """The CSV's columns by their headings."""
    result: Any = None
    """The engine's result, for plots."""
    source: "Provenance | None" = None

    @property
    def array(self) -> Array:
        array: Array = self.document[self.main]
        return array

    @property
    def notable_warnings(self) -> list[dict[str, Any]]:
        """The warnings to show a person, in the command's output, the page and the plots."""
        start = getattr(self.source and self.source.parameters, "start_index", 0)
        return notable(self.document, start)


def notable(document: dict[str, Any], start_index: int) -> list[dict[str, Any]]:
    """A reply's warnings, without `leftover_samples` unless a real share of the record is lost."""

    def matters(warning: dict[str, Any]) -> bool:
        ranges = warning.get("ranges") or ()
        lost = sum(last - first + 1 for first, last in ranges)
        end = max([document.get("next_index", start_index), *(last + 1 for _, last in ranges)])
        return bool(lost > _REAL_SHARE * (end - start_index))

    return [each for each in document["warnings"] if each["code"] != LEFTOVER or matters(each)]


@dataclass(frozen=True, eq=False)
class Provenance:
    """What an outcome was made from, and which of its plots is wanted."""

    job: str
    plot: str | None
    parameters: Any
    recording: "Recording | None"
    settings: "Settings"
