"""What the subcommands do, and the exit code that each failure gives."""

import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer
from pydantic import ValidationError

from harmophase.problems import HarmophaseError
from harmophase_service.cli.arguments import api_values
from harmophase_service.cli.decisions import showing_decisions
from harmophase_service.cli.running import Invocation, execute
from harmophase_service.cli.tables import complain, show, show_warnings
from harmophase_service.client import ServiceUnavailable
from harmophase_service.jobs import JOBS
from harmophase_service.outcome import LEFTOVER
from harmophase_service.settings import Settings

EXIT_FILE, EXIT_REFUSED, EXIT_WARNED, EXIT_UNAVAILABLE = 1, 2, 3, 4
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
"""Beside Ctrl-C. Windows sends SIGBREAK for Ctrl-Break and when the console closes."""


def serve(settings: Mapping[str, object]) -> None:
    from harmophase_service import server

    for name, value in settings.items():
        if value is not None:
            os.environ[f"HARMOPHASE_{name}"] = str(value)
    with _exit_codes():
        server.serve(_settings())


def draw_figures(folder: Path) -> None:
    from harmophase_service.plots.paper import draw_paper_figures

    with _exit_codes():
        print(*draw_paper_figures(folder), sep="\n")


def run_job(name: str, *, as_json: bool, strict: bool, verbose: bool = False, **given: Any) -> None:
    # Leaving by an exception lets a half-written output be removed.
    for stop in _STOP_SIGNALS:
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    with _exit_codes():
        common = {key: given.pop(key, None) for key in ("file", "output", "plot", "url", "api_key")}
        invocation = Invocation(JOBS[name], api_values(given), _settings().for_local_use(), **common)
        if verbose and invocation.url:
            complain("note: a service keeps its decisions. To see them, run without --url or HARMOPHASE_URL.")
        with showing_decisions() if verbose else nullcontext(), execute(invocation) as outcome:
            show(outcome, invocation, as_json=as_json)
            show_warnings(outcome.notable_warnings)
    if strict and any(warning["code"] != LEFTOVER for warning in outcome.document["warnings"]):
        raise typer.Exit(EXIT_WARNED)


def _settings() -> Settings:
    try:
        return Settings()
    except ValidationError as failure:
        error = failure.errors()[0]
        raise HarmophaseError(
            "invalid_setting", f"HARMOPHASE_{str(error['loc'][0]).upper()}: {error['msg']}."
        ) from None


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        yield
    except HarmophaseError as error:
        complain(f"error ({error.code}): {error.detail}")
        code = EXIT_FILE if error.code == "unreadable_file" else EXIT_REFUSED
        raise typer.Exit(EXIT_UNAVAILABLE if isinstance(error, ServiceUnavailable) else code) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        complain(f"error: {error.filename or 'a file'}: {error.strerror}.")
        raise typer.Exit(EXIT_FILE) from None
    except KeyboardInterrupt:
        raise typer.Exit(128 + signal.SIGINT) from None
