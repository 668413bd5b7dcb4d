"""Programs as users wrote them. Each runs in the process of one version, and gives outcomes by case."""

import io
import json
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import httpx
import numpy as np

import harmophase
from harmophase_service.cli import main
from harmophase_service.client import Client
from releases.outcomes import Outcome, joined

_PUSH = 1024
_TIMEOUT = 300


def of_result(result):
    return Outcome(result.index, result.phase, frozenset(each.code for each in result.warnings))


def of_reply(reply):
    if "phase" not in reply:
        return Outcome(refusal=reply["code"])
    phase = np.array(reply["phase"], float)
    index = reply["first_index"] + reply["step"] * np.arange(len(phase))
    return Outcome(index, phase, frozenset(each["code"] for each in reply["warnings"]))


def attempt(call, *arguments, **keywords):
    try:
        return of_result(call(*arguments, **keywords))
    except harmophase.HarmophaseError as error:
        return Outcome(refusal=error.code)


def loaded(options):
    """Options travel between the versions' processes with their calibration as JSON text."""
    if "calibration" not in options:
        return options
    return options | {"calibration": harmophase.Calibration.from_dict(json.loads(options["calibration"]))}


def calibration(samples, **nominal):
    return json.dumps(harmophase.calibrate(samples, **nominal).to_dict())


def one_call(records, **options):
    return {case: attempt(harmophase.demodulate, each, **loaded(options)) for case, each in records.items()}


def one_call_with_reference(records, drive, **options):
    return {
        case: attempt(harmophase.demodulate, each, reference=drive[: len(each)], **loaded(options))
        for case, each in records.items()
    }


def pushed(stream, samples):
    parts = [stream.push(samples[start : start + _PUSH]) for start in range(0, len(samples), _PUSH)]
    return harmophase.join([*parts, stream.finish()])


def stream(records, **options):
    def run(samples):
        return pushed(harmophase.StreamDemodulator(**loaded(options)), samples)

    return {case: attempt(run, each) for case, each in records.items()}


def _post(http, samples, **query):
    query |= {"dtype": samples.dtype.name}
    return http.post("/v1/demodulate", params=query, content=samples.tobytes()).json()


def http_call(url, records, **options):
    with httpx.Client(base_url=url, timeout=_TIMEOUT) as http:
        return {case: of_reply(_post(http, each, **options)) for case, each in records.items()}


def http_calibration(url, file, **query):
    return httpx.post(f"{url}/v1/calibrate", params=query, content=file, timeout=_TIMEOUT).text


def _block_loops(send, samples, sizes):
    """The API guide's loop. It may stop with the block that reaches the end, or go on until it is refused."""
    outcomes = {}
    for size in sizes:
        parts, onward, start, to_the_end = [], {}, 0, None
        while start < len(samples):
            reply = send(samples[start : start + size], **onward)
            if reply.get("code") == "too_few_samples" and parts:
                break
            parts.append(of_reply(reply))
            if parts[-1].refusal:
                break
            if start + size >= len(samples):
                to_the_end = to_the_end or len(parts)
            assert reply["next_index"] > start, f"the loop over blocks of {size} never ends"
            start = reply["next_index"]
            onward = {"start_index": start, "previous_phase": reply["last_phase"]}
        outcomes[f"blocks of {size}, to the end"] = joined(parts[:to_the_end])
        outcomes[f"blocks of {size}, until refused"] = joined(parts)
    return outcomes


def library_blocks(samples, sizes, **options):
    def send(block, **onward):
        try:
            result = harmophase.demodulate(block, **loaded(options), **onward)
        except harmophase.HarmophaseError as error:
            return {"code": error.code}
        fields = ("phase", "first_index", "step", "next_index", "last_phase")
        warnings = [{"code": each.code} for each in result.warnings]
        return {name: getattr(result, name) for name in fields} | {"warnings": warnings}

    return _block_loops(send, samples, sizes)


def http_blocks(url, samples, sizes, **options):
    with httpx.Client(base_url=url, timeout=_TIMEOUT) as http:
        return _block_loops(partial(_post, http, **options), samples, sizes)


def client_calls(url, samples, nominal):
    """Each way in which the client gets a phase."""

    def streamed(**options):
        with whole.stream(**options) as remote:
            return pushed(remote, samples)

    @cache
    def saved():
        return whole.calibrate(samples, **nominal)

    def calibrated(call):
        return call(calibration=saved())

    with Client(url) as whole, Client(url, block_bytes=samples.nbytes // 7) as in_blocks:
        ways = {
            "one call": partial(whole.demodulate, samples),
            "blocks": partial(in_blocks.demodulate, samples),
            "stream": streamed,
        }
        outcomes = {}
        for way, call in ways.items():
            outcomes[f"{way}, stated values"] = attempt(call, **nominal)
            outcomes[f"{way}, a calibration"] = attempt(calibrated, call)
        outcomes["one call, once"] = attempt(ways["one call"], calibrate="once", **nominal)
        outcomes["stream, track"] = attempt(streamed, calibrate="track", **nominal)
        return outcomes


def client_once(url, samples, nominal):
    with Client(url) as client:
        return attempt(client.demodulate, samples, calibrate="once", **nominal)


def client_method(url, name, *arguments, keywords):
    """The reply as a dictionary, or the refusal's code and text."""
    with Client(url) as client:
        try:
            return getattr(client, name)(*arguments, **keywords).model_dump()
        except harmophase.HarmophaseError as error:
            return {"refusal": error.code, "detail": error.detail}
        except Exception as error:
            # Not every exception can be sent to another process.
            raise AssertionError(f"Client.{name} raised {error!r}") from None


def command(*arguments):
    """The exit code, output and errors of `harmophase`. It runs in this process, which saves its imports."""
    output, errors = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    code = 0
    with (
        patch.object(sys, "argv", ["harmophase", *map(str, arguments)]),
        redirect_stdout(output),
        redirect_stderr(errors),
    ):
        try:
            main()
        except SystemExit as ended:
            code = ended.code or 0
    return code, output.buffer.getvalue().decode(), errors.buffer.getvalue().decode()


def command_call(records, **options):
    """`harmophase demodulate --strict` on each record as a file."""
    with tempfile.TemporaryDirectory() as name:
        folder, outcomes = Path(name), {}
        if "calibration" in options:
            (folder / "calibration.json").write_text(options["calibration"], "utf-8")
            options = options | {"calibration": folder / "calibration.json"}
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        for case, samples in records.items():
            np.save(folder / "record.npy", samples)
            code, output, errors = command("demodulate", folder / "record.npy", *flags, "--json", "--strict")
            if code in (0, 3):
                outcomes[case] = of_reply(json.loads(output))
                assert (code == 3) == bool(outcomes[case].doubts), f"exit code {code}: {errors}"
            else:
                outcomes[case] = Outcome(refusal=f"exit code {code} ({errors.strip()})")
        return outcomes
