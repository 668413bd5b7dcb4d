"""`--verbose`: what the engine logs, on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from harmophase_service.cli.tables import complain


class _StandardError(logging.Handler):
    """A `StreamHandler` would keep the stream that the progress bar replaces, and write through the bar."""

    def emit(self, record: logging.LogRecord) -> None:
        complain(f"info: {record.getMessage()}")


@contextmanager
def showing_decisions() -> Iterator[None]:
    engine, handler = logging.getLogger("harmophase"), _StandardError()
    level = engine.level
    engine.setLevel(logging.INFO)
    engine.addHandler(handler)
    try:
        yield
    finally:
        engine.removeHandler(handler)
        engine.setLevel(level)
