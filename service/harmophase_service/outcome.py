"""What a job hands to the encoders."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from harmophase.formats import Recording
from harmophase_service.arrays import Array
from harmophase_service.settings import Settings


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
    source: "Source | None" = None

    @property
    def array(self) -> Array:
        array: Array = self.document[self.main]
        return array


@dataclass(frozen=True, eq=False)
class Source:
    """What an outcome was made from, and which of its plots is wanted."""

    job: str
    plot: str | None
    parameters: Any
    recording: Recording | None
    settings: Settings
