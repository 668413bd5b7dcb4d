"""Run a job here or on a service, and write its output."""

import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from harmophase.formats import read_recording
from harmophase.problems import HarmophaseError
from harmophase_service.cli.long_files import demodulate_in_blocks, open_long_file
from harmophase_service.client import Client
from harmophase_service.encoding import FORMATS
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs import Job
from harmophase_service.jobs.selection import choose_channels
from harmophase_service.outcome import Outcome, Provenance
from harmophase_service.schemas.signal import SpectrumParameters
from harmophase_service.settings import Settings

_LONG_FILE_BYTES = 2**24
_EXTENSIONS = {"bin": "raw"}


@dataclass(frozen=True, eq=False)
class Invocation:
    job: Job
    values: dict[str, Any]
    settings: Settings
    file: Path | None
    output: Path | None
    plot: str | None
    url: str | None
    api_key: str | None

    @property
    def format(self) -> str:
        extension = "json" if self.output is None else self.output.suffix[1:].lower()
        return _EXTENSIONS.get(extension, extension)


@contextmanager
def execute(call: Invocation) -> Iterator[Outcome]:
    """The outcome, once any output has been written. Its temporary files last until the block ends."""
    call.job.check_reply(call.format, call.plot)
    parameters = call.job.parameters.parse(call.values, call.settings)
    if call.file and call.output and call.output.exists() and call.output.samefile(call.file):
        raise HarmophaseError(
            "invalid_parameter", "The output would replace the recording. Give another name."
        )
    console = Console(stderr=True)
    with ExitStack() as stack:
        client = stack.enter_context(Client(call.url, api_key=call.api_key)) if call.url else None
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            progress.add_task(call.job.name, total=None)
            with _replacing(call.output) as write:
                long = call.file is not None and call.file.stat().st_size > _LONG_FILE_BYTES
                if client and not (long and call.job.name == "demodulate"):
                    outcome, content = _remotely(call, parameters, client)
                else:
                    outcome = _locally(call, parameters, long, client, stack, progress)
                    content = FORMATS[call.format].encode(outcome)
                write(content)
        yield outcome


def _locally(
    call: Invocation, parameters: Any, long: bool, client: Client | None, stack: ExitStack, progress: Progress
) -> Outcome:
    job, settings = call.job, call.settings
    if call.file is None:
        return job.run(parameters, None, settings, call.plot)
    layout = {"dtype": parameters.dtype, "channels": parameters.channels}
    if not long or isinstance(parameters, SpectrumParameters):
        recording = read_recording(call.file.read_bytes(), limits=settings.read_limits, **layout)
        return job.run(parameters, choose_channels(recording, parameters), settings, call.plot)
    file = open_long_file(call.file, parameters, stack)
    recording = file.recording
    if job.name != "demodulate":
        return job.run(parameters, recording, settings, call.plot)
    folder = call.output.parent if call.output else None
    outcome = demodulate_in_blocks(file, parameters, settings, client, stack, folder, progress)
    return replace(
        outcome, source=Provenance(job.name, call.plot or job.plots[0], parameters, recording, settings)
    )


def _remotely(call: Invocation, parameters: Any, client: Client) -> tuple[Outcome, Iterable[bytes]]:
    data = call.file.read_bytes() if call.file else None

    def post(format: str, **plot: str) -> Any:
        if data is None:
            return client.connection.post_json(call.job.name, call.values, format=format, **plot)
        return client.connection.post_file(call.job.name, data, call.values, format=format, **plot)

    # The document gives the table and the warnings' messages, which other formats do not carry.
    first = "npz" if "npz" in call.job.formats else "json"
    reply = post(first)
    document = read_npz(reply.content) if first == "npz" else reply.json()
    if call.output and call.format != first:
        reply = post(call.format, **({"plot": call.plot} if call.plot else {}))
    return Outcome(document, source=Provenance(call.job.name, None, parameters, None, call.settings)), [
        reply.content
    ]


@contextmanager
def _replacing(path: Path | None) -> Iterator[Any]:
    """A function that writes chunks to `path`, which appears only when it is whole."""
    if path is None:
        yield lambda _: None
        return
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")

    def write(chunks: Iterable[bytes]) -> None:
        with partial.open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    try:
        # A folder that cannot be written is reported before the work, not after it.
        partial.touch()
        partial.unlink()
        if sys.platform == "win32" and path.exists():
            # So is a file that another program, such as Excel, holds open: it could not be replaced.
            path.open("ab").close()
        yield write
    except OSError as error:
        if error.filename == str(partial):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)
