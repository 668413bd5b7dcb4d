"""Let a caller abandon long work from another thread. Long loops call `checkpoint` between their blocks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class Abandoned(Exception):
    """Nobody waits for this work any more."""


@contextmanager
def abandon_on(event: threading.Event) -> Iterator[None]:
    """Within this block, engine calls raise `Abandoned` soon after `event` is set."""
    token = _abandoned.set(event)
    try:
        yield
    finally:
        _abandoned.reset(token)


def checkpoint() -> None:
    if (event := _abandoned.get()) is not None and event.is_set():
        raise Abandoned
