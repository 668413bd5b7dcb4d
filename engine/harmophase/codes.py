"""The catalogue of warning and refusal codes, the service's included. Its entries are in `codes.toml`."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from types import MappingProxyType


@dataclass(frozen=True)
class CodeEntry:
    topic: str
    kinds: tuple[str, ...]
    """`warning`, `refusal` or both."""
    meaning: str
    remedy: str


@cache
def catalogue() -> Mapping[str, CodeEntry]:
    """Every code with its meaning and remedy.

    >>> catalogue()["clipping"].remedy
    "Lower the gain, or widen the digitiser's range."
    """
    topics = tomllib.loads(files(__package__).joinpath("codes.toml").read_text(encoding="utf-8"))
    return MappingProxyType(
        {
            code: CodeEntry(topic, tuple(entry["kinds"]), entry["meaning"], entry["remedy"])
            for topic, entries in topics.items()
            for code, entry in entries.items()
        }
    )
