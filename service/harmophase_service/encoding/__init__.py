"""A job's outcome as bytes, in each reply format. Large arrays are encoded block by block."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from harmophase_service.encoding import binary, text
from harmophase_service.outcome import Outcome


@dataclass(frozen=True)
class Format:
    media_type: str
    encode: Callable[[Outcome], Iterator[bytes]]
    length: Callable[[Outcome], int] | None = None
    """The size in bytes, where it is known before encoding."""


def _plot(kind: str) -> Callable[[Outcome], Iterator[bytes]]:
    def encode(outcome: Outcome) -> Iterator[bytes]:
        from harmophase_service.plots import render

        yield render(outcome, kind)

    return encode


def with_figures(outcome: Outcome, names: Sequence[str]) -> Outcome:
    """The outcome with these plots in its document, as SVG text."""
    if not names:
        return outcome
    from harmophase_service.plots import embedded

    return replace(outcome, document=outcome.document | {"figures": embedded(outcome, names)})


FORMATS = {
    "json": Format("application/json", lambda outcome: text.json_chunks(outcome.document)),
    "csv": Format("text/csv", lambda outcome: text.csv_chunks(outcome.table())),
    "npy": Format(
        "application/x-npy",
        lambda outcome: binary.npy_chunks(outcome.array),
        lambda outcome: len(binary.npy_header(outcome.array)) + outcome.array.nbytes,
    ),
    "raw": Format(
        "application/octet-stream",
        lambda outcome: binary.raw_chunks(outcome.array),
        lambda outcome: outcome.array.nbytes,
    ),
    "npz": Format("application/x-npz", lambda outcome: binary.npz_chunks(outcome.document)),
    "svg": Format("image/svg+xml", _plot("svg")),
    "png": Format("image/png", _plot("png")),
}
