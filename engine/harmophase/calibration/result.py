"""A calibration, and the versioned JSON document that stores it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from harmophase.checks import finite, positive
from harmophase.modulation import IntensityModulation, Modulation, resolve_rates
from harmophase.problems import HarmophaseError, ResultWarning

VERSION = 1
_MAX_DOCUMENT_BYTES = 2**20


@dataclass(frozen=True)
class IntensityUncertainty:
    """1σ of the intensity modulation's depth and phase."""

    depth: float
    phase: float


@dataclass(frozen=True)
class Uncertainty:
    """1σ of each value of a `Calibration`, in that value's unit: 0 if it was not fitted, inf if unknown."""

    psi_m: float
    theta: float
    samples_per_period: float
    modulation_frequency: float | None
    offset: float
    amplitude: float
    intensity_modulation: IntensityUncertainty
    dark_offset: float


@dataclass(frozen=True)
class Calibration:
    """The measured parameters of the model in `harmophase.modulation`. Angles in radians, rates in Hz."""

    psi_m: float
    theta: float
    """The carrier's phase at the record's index 0."""
    samples_per_period: float
    modulation_frequency: float | None
    sample_rate: float | None
    offset: float
    """U0 as the samples show it, `dark_offset` included."""
    amplitude: float
    """Um, in the samples' unit."""
    intensity_modulation: IntensityModulation
    dark_offset: float
    uncertainty: Uncertainty
    residual: float
    """What the model leaves unexplained, noise included: RMS ÷ Um."""
    delta_psi: float | None = None
    """ψm ÷ nominal ψm − 1."""
    delta_theta: float | None = None
    """θ − nominal θ."""
    predicted_error: float | None = None
    """The worst phase error that Δψ and Δθ would cause if the nominal values were used."""
    warnings: tuple[ResultWarning, ...] = ()

    @property
    def modulation(self) -> Modulation:
        return Modulation(
            self.psi_m, self.theta, self.samples_per_period, self.intensity_modulation, self.dark_offset
        )

    def to_dict(self) -> dict[str, Any]:
        """The document: plain JSON types, with `None` for a value that is not finite."""
        return {"version": VERSION, **_plain(asdict(self))}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Calibration":
        """Read what `to_dict` wrote. Keys that this version does not know are ignored."""
        version = document.get("version") if isinstance(document, Mapping) else None
        if isinstance(version, bool) or not isinstance(version, int | float) or not version >= VERSION:
            raise _broken("It must be a JSON object with a version of at least 1.")
        if version != VERSION:
            raise HarmophaseError(
                "unsupported_calibration_version",
                f"The calibration has version {version!r:.20}, but this harmophase reads version {VERSION}. "
                "Upgrade harmophase, or calibrate again.",
                "calibration",
            )
        try:
            calibration = _read(document)
            _ = calibration.modulation
            resolve_rates(
                calibration.samples_per_period, calibration.sample_rate, calibration.modulation_frequency
            )
        except HarmophaseError as error:
            raise _broken(error.detail) from None
        except OverflowError:
            raise _broken("One of its numbers is too large.") from None
        return calibration

    def save(self, path: str | PathLike[str]) -> None:
        """Write the document as UTF-8 JSON."""
        text = json.dumps(self.to_dict(), indent=2, ensure_ascii=False)
        Path(path).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibration":
        """Read a file that `save` wrote, or a saved reply of `POST /v1/calibrate`."""
        try:
            with Path(path).open("rb") as file:
                document = json.loads(file.read(_MAX_DOCUMENT_BYTES))
        except OSError as error:
            raise HarmophaseError(
                "unreadable_calibration",
                f"The calibration file cannot be read: {error.strerror}. Check its path.",
                "calibration",
            ) from None
        except (ValueError, RecursionError):
            raise _broken("The file is not a small JSON document.") from None
        return cls.from_dict(document)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _broken(cause: str) -> HarmophaseError:
    return HarmophaseError(
        "invalid_calibration",
        f"The calibration is broken. {cause} Pass the document as calibrate returned it.",
        "calibration",
    )


@dataclass(frozen=True)
class _Section:
    """One object of the document, which names a faulty key by its whole path."""

    content: Mapping[str, Any]
    path: str = ""

    def _get(self, key: str) -> Any:
        if key not in self.content:
            raise self._fault(key, "is missing")
        return self.content[key]

    def _fault(self, key: str, fault: str) -> HarmophaseError:
        return HarmophaseError("invalid_calibration", f"{self.path}{key} {fault}.")

    def section(self, key: str) -> "_Section":
        if not isinstance(content := self._get(key), Mapping):
            raise self._fault(key, "must be an object")
        return _Section(content, f"{self.path}{key}.")

    def number(self, key: str) -> float:
        return finite(self.path + key, self._get(key))

    def optional(self, key: str) -> float | None:
        return None if self.content.get(key) is None else self.number(key)

    def size(self, key: str) -> float:
        """A value that cannot be negative; null stands for infinity."""
        if (size := math.inf if self._get(key) is None else self.number(key)) < 0:
            raise self._fault(key, "cannot be negative")
        return size

    def warnings(self) -> tuple[ResultWarning, ...]:
        entries = self.content.get("warnings", [])
        if not isinstance(entries, list | tuple) or not all(
            isinstance(entry, Mapping) and all(isinstance(entry.get(key), str) for key in ("code", "message"))
            for entry in entries
        ):
            raise self._fault("warnings", "must be a list of objects with a code and a message")
        return tuple(ResultWarning(entry["code"], entry["message"]) for entry in entries)


def _read(document: Mapping[str, Any]) -> Calibration:
    top = _Section(document)
    light, sigma = top.section("intensity_modulation"), top.section("uncertainty")
    light_sigma = sigma.section("intensity_modulation")
    frequency = top.optional("modulation_frequency")
    return Calibration(
        psi_m=top.number("psi_m"),
        theta=top.number("theta"),
        samples_per_period=top.number("samples_per_period"),
        modulation_frequency=frequency,
        sample_rate=top.optional("sample_rate"),
        offset=top.number("offset"),
        amplitude=positive("amplitude", top.number("amplitude")),
        intensity_modulation=IntensityModulation(light.number("depth"), light.number("phase")),
        dark_offset=top.number("dark_offset"),
        uncertainty=Uncertainty(
            psi_m=sigma.size("psi_m"),
            theta=sigma.size("theta"),
            samples_per_period=sigma.size("samples_per_period"),
            modulation_frequency=None if frequency is None else sigma.size("modulation_frequency"),
            offset=sigma.size("offset"),
            amplitude=sigma.size("amplitude"),
            intensity_modulation=IntensityUncertainty(light_sigma.size("depth"), light_sigma.size("phase")),
            dark_offset=sigma.size("dark_offset"),
        ),
        residual=top.size("residual"),
        delta_psi=top.optional("delta_psi"),
        delta_theta=top.optional("delta_theta"),
        predicted_error=top.optional("predicted_error"),
        warnings=top.warnings(),
    )
