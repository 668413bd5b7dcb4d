"""What the client does so that a service of an earlier release understands it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from harmophase.problems import HarmophaseError
from harmophase_service import __version__
from harmophase_service.schemas.signal import SpectrumParameters

SIGNS_OF_AGE = frozenset(
    {
        "not_found",
        "unknown_parameter",
        "invalid_parameter",
        "unknown_algorithm",
        "unsupported_format",
        "unsupported_plot",
        "unsupported_calibration_version",
    }
)
"""The refusals with which a service meets what a later release has added."""
_HIGHEST_UNASKED = 2
"""No service that lacks `calibration_version` writes a higher version."""


class UnknownParameters:
    """The parameters that a service has refused as unknown, though the call means the same without them."""

    def __init__(self) -> None:
        self._names: set[str] = set()

    def removed_from(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: value
            for name, value in values.items()
            if not (name in self._names and _goes_without_saying(name, value))
        }

    def learn(self, refusal: HarmophaseError, sent: Mapping[str, Any]) -> bool:
        """Whether the refused call can be made again without the parameter at fault."""
        name = refusal.parameter or ""
        if (
            refusal.code != "unknown_parameter"
            or name not in sent
            or not _goes_without_saying(name, sent[name])
        ):
            return False
        self._names.add(name)
        return True


def _goes_without_saying(name: str, value: Any) -> bool:
    if name == "calibration_version":
        return str(value).isdecimal() and int(value) >= _HIGHEST_UNASKED
    field = SpectrumParameters.model_fields.get(name)
    return field is not None and bool(value == field.default)


def age_notice(service_version: str) -> str | None:
    """What to tell the user, if the service is older than this client."""
    if not () < _release(service_version) < _release(__version__):
        return None
    return (
        f"The service has version {service_version:.20} and this client {__version__}, so the service may be "
        "too old for this call. Upgrade it."
    )


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", version)[:3]))


def with_ideal_bench(advice: dict[str, Any]) -> dict[str, Any]:
    """0.1.0 knows no bench, so its advice is that for an ideal one, which adds no error at any allowed ψm."""
    budget, sources = advice["budget"], advice["by_source"]
    if "bench" not in budget:
        psi_m, allowed = budget["psi_m"], budget["allowed"]
        budget["bench"] = np.where(allowed, 0.0, np.nan)
        runs = np.flatnonzero(np.diff(allowed, prepend=False, append=False)).reshape(-1, 2)
        sources["bench"] = [(psi_m[first], psi_m[stop - 1]) for first, stop in runs]
    return advice
