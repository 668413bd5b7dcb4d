"""From the command line's short forms to the API's values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harmophase.calibration import Calibration
from harmophase.problems import HarmophaseError
from harmophase_service.json_text import decode
from harmophase_service.schemas.base import from_json_text

_GRIDS = ("psi_m", "phi0", "delta_psi", "delta_theta")


def api_values(given: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for name, value in given.items():
        if value is None or value == []:
            continue
        try:
            values[name] = _value(name, value)
        except ValueError:
            flag = f"--{name.replace('_', '-')}"
            raise HarmophaseError(
                "invalid_parameter", f"{flag} cannot be read. --help shows its form.", name
            ) from None
    return values


def _value(name: str, value: Any) -> Any:
    if name == "unit":
        return value
    if name == "sensitivity":
        return [number for text in value for number in _numbers(text)]
    if isinstance(value, list):
        if name == "tones":
            listed = from_json_text(value[0])
            return (
                listed
                if isinstance(listed, list)
                else [_fields(t, "amplitude", "frequency", "phase") for t in value]
            )
        return value[0] if len(value) == 1 else value
    if not isinstance(value, str) or (parsed := from_json_text(value)) is not value:
        return parsed if isinstance(value, str) else value
    if name == "calibration" or (name == "algorithm" and value.lower().endswith(".json")):
        return _json_file(value)
    if name == "bench":
        return _bench_in(_json_file(value))
    if name in ("beams", "interference"):
        return _sources_in(_json_file(value), name)
    if name == "intensity_modulation":
        return _fields(value, "depth", "phase")
    if name in _GRIDS and ":" in value:
        return _fields(value.replace(":", ","), "start", "stop", "count")
    return [float(item) for item in value.split(",")] if name in _GRIDS and "," in value else value


def _numbers(text: str) -> list[Any]:
    """Numbers between commas, or a JSON list of them, as text or in a file."""
    listed = _json_file(text) if text.lower().endswith(".json") else from_json_text(text)
    return listed if isinstance(listed, list) else [float(item) for item in str(listed).split(",")]


def _json_file(path: str) -> Any:
    return from_json_text(decode(Path(path).read_bytes()))


def _bench_in(document: Any) -> Any:
    """A bench's own document, or the bench of a saved calibration."""
    if isinstance(document, dict) and "version" in document:
        return Calibration.from_dict(document).bench.to_dict()
    return document


def _sources_in(document: Any, name: str) -> Any:
    """A list of its own, or that of a saved calibration."""
    if isinstance(document, dict) and "version" in document:
        return Calibration.from_dict(document).to_dict().get(name, [])
    return document


def _fields(text: str, *names: str) -> Any:
    """Numbers between commas as the first fields of an object. JSON text is taken as it is."""
    if (parsed := from_json_text(text)) is not text:
        return parsed
    numbers = [float(item) for item in text.split(",")]
    return dict(zip(names[: len(numbers)], numbers, strict=True))
