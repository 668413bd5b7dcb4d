"""The subcommands. Their options are made from the API's schemas, so the two cannot drift apart."""

import inspect
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from harmophase.problems import HarmophaseError
from harmophase_service import __version__
from harmophase_service.cli.arguments import api_values
from harmophase_service.cli.console import spell_out_missing_characters
from harmophase_service.cli.running import Invocation, execute
from harmophase_service.cli.tables import complain, show, show_warnings
from harmophase_service.client import ServiceUnavailable
from harmophase_service.jobs import JOBS, Job
from harmophase_service.outcome import LEFTOVER
from harmophase_service.schemas.base import Parameters
from harmophase_service.settings import Settings

EXIT_FILE, EXIT_REFUSED, EXIT_WARNED, EXIT_UNAVAILABLE = 1, 2, 3, 4
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
"""Beside Ctrl-C. Windows sends SIGBREAK for Ctrl-Break and when the console closes."""

app = typer.Typer(
    help="Phase demodulation, self-calibration and error analysis for sinusoidal phase modulation.",
    epilog="Exit codes: 0 done, 1 a file could not be read or written, 2 refused, 3 warnings with --strict, "
    "4 the service is unreachable or busy, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="Address to listen on. Default 127.0.0.1.")] = None,
    port: Annotated[int | None, typer.Option(help="Default 8000.")] = None,
    workers: Annotated[int | None, typer.Option(help="Processes. Default 1.")] = None,
    root_path: Annotated[
        str | None, typer.Option(help="The path prefix under which a proxy shows the service.")
    ] = None,
    allowed_origins: Annotated[
        str | None, typer.Option(help="Origins of web pages that may call it, with commas between them.")
    ] = None,
) -> None:
    """Start the service. Further settings are HARMOPHASE_* variables."""
    from harmophase_service import server

    given = {
        "HOST": host,
        "PORT": port,
        "WORKERS": workers,
        "ROOT_PATH": root_path,
        "ALLOWED_ORIGINS": allowed_origins,
    }
    for name, value in given.items():
        if value is not None:
            os.environ[f"HARMOPHASE_{name}"] = str(value)
    with _exit_codes():
        server.serve(_settings())


@app.command()
def figures(folder: Annotated[Path, typer.Argument(help="Where to write them.")]) -> None:
    """Redraw figures 1 to 5 of arXiv:1904.13140 from the engine."""
    from harmophase_service.plots.paper import draw_paper_figures

    with _exit_codes():
        print(*draw_paper_figures(folder), sep="\n")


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


def _keyword(name: str, kind: Any, option: Any, default: Any = None) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind, option], default=default
    )


def _options(job: Job) -> Iterator[inspect.Parameter]:
    if job.takes_samples:
        yield _keyword(
            "file", Path, typer.Argument(help="The recording, in any known format."), inspect.Parameter.empty
        )
    for name, field in job.parameters.model_fields.items():
        flag = f"--{name.replace('_', '-')}"
        if field.annotation is bool:
            yield _keyword(name, bool | None, typer.Option(f"{flag}/--no-{flag[2:]}", help=field.description))
        else:
            kind = list[str] | None if name in (*Parameters.repeatable, "tones") else str | None
            flags = (flag, "--tone") if name == "tones" else (flag,)
            yield _keyword(
                name, kind, typer.Option(*flags, help=_HELP.get(name, field.description), metavar="VALUE")
            )
    extensions = ", ".join(f".{name}" for name in job.formats)
    yield _keyword(
        "output", Path | None, typer.Option("--output", "-o", help=f"Write the result: {extensions}.")
    )
    if job.plots:
        plots = ", ".join(job.plots)
        yield _keyword("plot", str | None, typer.Option(help=f"The plot for .svg and .png: {plots}."))
    yield _keyword("as_json", bool, typer.Option("--json", help="Print the reply as JSON."), False)
    yield _keyword(
        "strict", bool, typer.Option("--strict", help="Exit with 3 if the result may be wrong."), False
    )
    yield _keyword("url", str | None, typer.Option(envvar="HARMOPHASE_URL", help="Run on this service."))
    yield _keyword(
        "api_key", str | None, typer.Option(envvar="HARMOPHASE_API_KEY", help="The service's key.")
    )


_HELP = {
    "calibration": "A file that 'harmophase calibrate -o FILE.json' wrote.",
    "bench": "A file with a calibration or a bench, or the bench as JSON text.",
    "tones": "A sinusoid in the phase: AMPLITUDE,FREQUENCY[,PHASE] in radians and Hz. May repeat.",
    "intensity_modulation": "DEPTH[,PHASE] of the light's modulation at the carrier frequency.",
}
_LISTS = " Where a list is allowed, write 1,2,3 or the sweep START:STOP:COUNT."


def _add_command(name: str, job: Job, *extra: inspect.Parameter, summary: str | None = None) -> None:
    def command(*, as_json: bool, strict: bool, simulated: bool | None = None, **given: Any) -> None:
        # The series takes no bench.
        chosen = JOBS["error/analytic"] if simulated is False and not given["bench"] else job
        # Leaving by an exception lets a half-written output be removed.
        for stop in _STOP_SIGNALS:
            signal.signal(stop, lambda number, _: sys.exit(128 + number))
        with _exit_codes():
            common = {key: given.pop(key, None) for key in ("file", "output", "plot", "url", "api_key")}
            invocation = Invocation(chosen, api_values(given), _settings().for_local_use(), **common)
            with execute(invocation) as outcome:
                show(outcome, invocation, as_json=as_json)
                show_warnings(outcome.notable_warnings)
        if strict and any(warning["code"] != LEFTOVER for warning in outcome.document["warnings"]):
            raise typer.Exit(EXIT_WARNED)

    parameters = [*extra, *_options(job)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(name, help=summary or job.summary)(command)


for _name in (
    "demodulate",
    "calibrate",
    "spectrum",
    "report",
    "inspect",
    "recommend",
    "weights",
    "synthesize",
):
    _add_command(_name, JOBS[_name])
_add_command("tolerance", JOBS["tolerance"], summary=JOBS["tolerance"].summary + _LISTS)
_add_command(
    "error",
    JOBS["error/simulated"],
    _keyword(
        "simulated",
        bool,
        typer.Option("--simulated/--analytic", help="Exactly, or by the series. --bench implies the first."),
        False,
    ),
    summary="Give the phase error that a miscalibration, motion or noise causes." + _LISTS,
)


def main() -> None:
    spell_out_missing_characters()
    app(prog_name="harmophase")
