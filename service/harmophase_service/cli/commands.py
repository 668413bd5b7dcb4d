"""The subcommands and their options.

Help must answer at once, so this module imports neither the engine nor the schemas. `jobs.json` describes
the jobs, and a command imports `actions` when it runs.
"""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from harmophase_service import __version__

_JOBS = json.loads(Path(__file__).with_name("jobs.json").read_bytes())
"""`describing` writes the file from the API's schemas, and a test keeps the two alike."""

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
    from harmophase_service.cli import actions

    given = {
        "HOST": host,
        "PORT": port,
        "WORKERS": workers,
        "ROOT_PATH": root_path,
        "ALLOWED_ORIGINS": allowed_origins,
    }
    actions.serve(given)


@app.command()
def figures(folder: Annotated[Path, typer.Argument(help="Where to write them.")]) -> None:
    """Redraw figures 1 to 5 of arXiv:1904.13140 from the engine."""
    from harmophase_service.cli import actions

    actions.draw_figures(folder)


def _keyword(name: str, kind: Any, option: Any, default: Any = None) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind, option], default=default
    )


def _options(job: dict[str, Any]) -> Iterator[inspect.Parameter]:
    if job["takes_samples"]:
        yield _keyword(
            "file", Path, typer.Argument(help="The recording, in any known format."), inspect.Parameter.empty
        )
    for name, description in job["parameters"].items():
        flag = f"--{name.replace('_', '-')}"
        if name in job["switches"]:
            yield _keyword(name, bool | None, typer.Option(f"{flag}/--no-{flag[2:]}", help=description))
        else:
            kind = list[str] | None if name in (*job["repeatable"], "tones") else str | None
            flags = (flag, "--tone") if name == "tones" else (flag,)
            yield _keyword(
                name, kind, typer.Option(*flags, help=_HELP.get(name, description), metavar="VALUE")
            )
    extensions = ", ".join(f".{name}" for name in job["formats"])
    yield _keyword(
        "output", Path | None, typer.Option("--output", "-o", help=f"Write the result: {extensions}.")
    )
    if job["plots"]:
        plots = ", ".join(job["plots"])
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
    "sensitivity": "Radians for each --unit of what the sensor measures: one number, or one for each "
    "channel, with commas between them or as a list in FILE.json.",
    "tones": "A sinusoid in the phase: AMPLITUDE,FREQUENCY[,PHASE] in radians and Hz. May repeat.",
    "beams": "Further beams: a JSON list, or a file with one or with a calibration. Each has psi_m, and may "
    "have theta, samples_per_period, amplitude, phi0, phase_rate, phase_acceleration and tones.",
    "interference": "Sines with samples_per_period and amplitude: a JSON list, or a file as for --beams.",
    "intensity_modulation": "DEPTH[,PHASE] of the light's modulation at the carrier frequency.",
}
_LISTS = " Where a list is allowed, write 1,2,3 or the sweep START:STOP:COUNT."


def _add_command(name: str, job: str, *extra: inspect.Parameter, summary: str | None = None) -> None:
    def command(*, simulated: bool | None = None, **given: Any) -> None:
        from harmophase_service.cli import actions

        # The series takes no bench.
        actions.run_job("error/analytic" if simulated is False and not given["bench"] else job, **given)

    parameters = [*extra, *_options(_JOBS[job])]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(name, help=summary or _JOBS[job]["summary"])(command)


_VERBOSE = _keyword(
    "verbose",
    bool,
    typer.Option("--verbose", help="Print the calibration's decisions to standard error."),
    False,
)
for _name in ("demodulate", "calibrate"):
    _add_command(_name, _name, _VERBOSE)
for _name in ("spectrum", "report", "inspect", "recommend", "weights", "synthesize"):
    _add_command(_name, _name)
_add_command("tolerance", "tolerance", summary=_JOBS["tolerance"]["summary"] + _LISTS)
_add_command(
    "error",
    "error/simulated",
    _keyword(
        "simulated",
        bool,
        typer.Option("--simulated/--analytic", help="Exactly, or by the series. --bench implies the first."),
        False,
    ),
    summary="Give the phase error that a miscalibration, motion or noise causes." + _LISTS,
)
