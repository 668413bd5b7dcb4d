"""Readers announce the memory that they are about to take, so that a server can keep to its budget."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from harmophase.formats.limits import MIB, ReadLimits


@dataclass
class _Ledger:
    book: Callable[[int], object]
    total: int = 0


_ledger: ContextVar[_Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def booking_with(book: Callable[[int], object]) -> Iterator[None]:
    """Within this block, `book` hears the total of the bytes reserved whenever it changes."""
    token = _ledger.set(_Ledger(book))
    try:
        yield
    finally:
        _ledger.reset(token)


def reserve(n_bytes: int) -> None:
    """Announce `n_bytes` more, or fewer if it is negative."""
    if (ledger := _ledger.get()) is not None:
        ledger.book(ledger.total + n_bytes)
        ledger.total += n_bytes


@contextmanager
def reserved(n_bytes: int) -> Iterator[None]:
    """Announce `n_bytes` that are needed only within this block."""
    reserve(n_bytes)
    yield
    reserve(-n_bytes)


def reserve_for_library(worst_case: int, limits: ReadLimits) -> None:
    """Announce what a library in a child process may take. The child is stopped if it takes more.

    Few files come near the worst case, so a large one is tried with room for the largest record and a half.
    """
    reserve(min(worst_case, 3 * limits.max_binary_bytes // 2 + 64 * MIB))
