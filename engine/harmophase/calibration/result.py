"""A calibration, and the versioned JSON document that stores it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from harmophase.calibration.reduction import of_version_2, reduced
from harmophase.checks import check_between, finite, positive, whole
from harmophase.likelihood.score import PHASE_BANDS
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.model.sources import MOST_BEAMS, MOST_SPURS, Beam, Spur
from harmophase.modulation import IntensityModulation, Modulation, resolve_rates
from harmophase.problems import HarmophaseError, ResultWarning

BASIC_VERSION, BENCH_VERSION, FORMAT_VERSION = 1, 2, 3
"""A calibration is saved in the lowest version that holds it, so that an older release refuses only what it
would misread."""
_SLOW_PHASE = 0.3
"""Radians a period up to which `compensated` errs by less than 1e-4 rad."""
_MOTION_ERROR = 0.004
"""Times the cube of the radians a period: the RMS error of `compensated`."""
_MAX_DOCUMENT_BYTES, _MAX_ARRAY_BYTES = 2**20, 2**26
UNUSABLE = "channel_unusable"
_FLICKER_ERROR = 0.25
"""Radians that a linear algorithm errs by, at most, if the levels change by Um in a period."""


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
class Effect:
    """One fault of the hardware that a calibration found.

    Attributes:
        name: `drive_distortion`, `intensity_modulation`, `fringe_shape`, `crosstalk`, `detector_response`,
            `other_beam` or `interference`.
        size: The root sum of squares of its harmonics, as a share of ψm, of the light or of Um. For the
            detector, the RMS share by which it changes the signal.
        phase_error: The error that it alone would cause if left uncorrected, in radians RMS over all phases.
    """

    name: str
    size: float
    phase_error: float


@dataclass(frozen=True)
class Calibration:
    """The measured parameters of the model in `harmophase.model`.

    Attributes:
        psi_m: The modulation amplitude, in radians.
        theta: The carrier's phase at the record's index 0, in radians.
        samples_per_period: N.
        modulation_frequency: In Hz; `None` if no rate was stated.
        sample_rate: In Hz; `None` if no rate was stated.
        offset: U0 plus `dark_offset`, in the samples' unit.
        amplitude: Um, in the samples' unit.
        intensity_modulation: The light's first harmonic.
        dark_offset: The reading without light, in the samples' unit.
        uncertainty: The standard error of each of the above.
        residual: What the model leaves unexplained, noise included: RMS ÷ Um.
        delta_psi: ψm ÷ nominal ψm − 1; `None` without a nominal value.
        delta_theta: θ − nominal θ, in radians; `None` without nominal values.
        predicted_error: The worst phase error, in radians, that those two would cause if left uncorrected.
        warnings: Reasons why these values may be wrong.
        bench: The hardware's terms that the samples support. Its light begins with `intensity_modulation`.
        effects: The faults found, the most harmful first.
        phase_speed: The phase's fastest motion in the stretches examined, in radians a period.
        from_reference: Whether θ counts from a reference channel's carrier, and not from index 0.
        reference_phase: That carrier's phase at the record's index 0, in radians. It belongs to one record,
            and is not saved.
        light_speed: The RMS change of the offset and the amplitude in a period ÷ Um; 0 in steady light.
        psi_m_rate: Radians a sample by which a deep ψm drifts where a tracker starts. It is not saved either.
        beams: The further beams on the detector, the strongest first.
        interference: The sines that interfere, the strongest first.
        bandwidth: With either of those, the band in which they are told apart ÷ the carrier's frequency.
        amplitude_fluctuation: The RMS by which Um changes along the record ÷ Um; 0 in steady light.
    """

    psi_m: float
    theta: float
    samples_per_period: float
    modulation_frequency: float | None
    sample_rate: float | None
    offset: float
    amplitude: float
    intensity_modulation: IntensityModulation
    dark_offset: float
    uncertainty: Uncertainty
    residual: float
    delta_psi: float | None = None
    delta_theta: float | None = None
    predicted_error: float | None = None
    warnings: tuple[ResultWarning, ...] = ()
    bench: Bench = IDEAL_BENCH
    effects: tuple[Effect, ...] = ()
    phase_speed: float | None = None
    from_reference: bool = False
    reference_phase: float | None = field(default=None, compare=False, repr=False)
    light_speed: float = 0.0
    psi_m_rate: float = field(default=0.0, compare=False, repr=False)
    beams: tuple[Beam, ...] = ()
    interference: tuple[Spur, ...] = ()
    bandwidth: float | None = None
    amplitude_fluctuation: float = 0.0

    def __post_init__(self) -> None:
        light = self.intensity_modulation
        object.__setattr__(self, "bench", self.bench.with_first_light(light.depth, light.phase))

    @property
    def modulation(self) -> Modulation:
        """The values that a demodulation takes from it."""
        return Modulation(
            self.psi_m,
            self.theta,
            self.samples_per_period,
            self.intensity_modulation,
            self.dark_offset,
            self.bench,
        )

    @property
    def leak_error(self) -> float:
        """The RMS phase error in radians if `amplitude_fluctuation` is not fading, but a second sensor.

        One with the same carrier and depth cannot be removed. It adds ε exp(iΔ) to exp(iφ), which moves the
        phase by as many radians as it moves Um in proportion.
        """
        return self.amplitude_fluctuation

    @property
    def needs_likelihood(self) -> bool:
        """Whether the bench, or the speed of the phase or the light, calls for `ml` in place of `auto`."""
        speed, noise = self.phase_speed or 0.0, self.residual * math.sqrt(2 / self.samples_per_period)
        error = _MOTION_ERROR * speed**3 * (speed > _SLOW_PHASE) + _FLICKER_ERROR * self.light_speed
        return not self.bench.is_basic or error > noise / 2

    @property
    def version(self) -> int:
        """The lowest format version that holds it, in which it is saved."""
        if self.beams or self.interference or self.bench != of_version_2(self.bench):
            return FORMAT_VERSION
        return BASIC_VERSION if self.bench.is_basic and not self.from_reference else BENCH_VERSION

    def limited_to(self, version: int) -> "Calibration":
        """The best calibration that this format version can hold. A warning says what it lacks."""
        fits = self.version <= whole("calibration_version", version, BASIC_VERSION)
        return self if fits else reduced(self, keeps_bench=version == BENCH_VERSION)

    def to_dict(self) -> dict[str, Any]:
        """The document: plain JSON types, with `None` for a value that is not finite."""
        document = {"version": self.version, **_plain(asdict(self))}
        del document["reference_phase"], document["psi_m_rate"]
        if self.version < FORMAT_VERSION:
            del document["beams"], document["interference"], document["bandwidth"]
        if self.amplitude_fluctuation:
            document["leak_error"] = self.leak_error
        else:
            del document["amplitude_fluctuation"]
        if not self.light_speed:
            del document["light_speed"]
        if self.version == BASIC_VERSION and self.phase_speed is None and not self.effects:
            # An empty list of effects would claim that the bench had been examined.
            for key in ("bench", "effects", "phase_speed", "from_reference"):
                del document[key]
            document["warnings"] = [
                {key: value for key, value in warning.items() if value is not None}
                for warning in document["warnings"]
            ]
        return document

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Calibration":
        """Read what `to_dict` wrote. Keys that this version does not know are ignored."""
        version = document.get("version") if isinstance(document, Mapping) else None
        if isinstance(version, bool) or not isinstance(version, int | float) or not version >= BASIC_VERSION:
            raise _broken("It must be a JSON object with a version of at least 1.")
        if version not in (BASIC_VERSION, BENCH_VERSION, FORMAT_VERSION):
            raise HarmophaseError(
                "unsupported_calibration_version",
                f"The calibration has version {version!r:.20}, but this harmophase reads versions "
                f"{BASIC_VERSION} to {FORMAT_VERSION}. Upgrade harmophase, or calibrate again.",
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
        _write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibration":
        """Read a file that `save` wrote, or a saved reply of `POST /v1/calibrate`."""
        return cls.from_dict(_read_json(path, _MAX_DOCUMENT_BYTES))

    @property
    def is_usable(self) -> bool:
        """False for the stand-in that keeps the place of a channel which could not be calibrated."""
        return all(each.code != UNUSABLE for each in self.warnings)


class Calibrations(tuple[Calibration, ...]):
    """One for each channel. `demodulate` takes them all as `calibration`."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write one UTF-8 JSON document, as `harmophase calibrate` does for several channels."""
        _write_json(path, {"calibrations": [each.to_dict() for each in self]})

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibrations":
        """Read a file that `save` or `Calibration.save` wrote, or a saved reply of `POST /v1/calibrate`."""
        document = _read_json(path, _MAX_ARRAY_BYTES)
        documents = document.get("calibrations", document) if isinstance(document, Mapping) else document
        return cls(map(Calibration.from_dict, documents if isinstance(documents, list) else [documents]))


def _write_json(path: str | PathLike[str], document: dict[str, Any]) -> None:
    Path(path).write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def _read_json(path: str | PathLike[str], most_bytes: int) -> Any:
    try:
        with Path(path).open("rb") as file:
            return json.loads(file.read(most_bytes))
    except OSError as error:
        raise HarmophaseError(
            "unreadable_calibration",
            f"The calibration file cannot be read: {error.strerror}. Check its path.",
            "calibration",
        ) from None
    except (ValueError, RecursionError):
        raise _broken("The file is not a small JSON document.") from None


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

    def text(self, key: str) -> str:
        if not isinstance(text := self._get(key), str):
            raise self._fault(key, "must be text")
        return text

    def flag(self, key: str) -> bool:
        if not isinstance(flag := self.content.get(key, False), bool):
            raise self._fault(key, "must be true or false")
        return flag

    def sections(self, key: str) -> list["_Section"]:
        entries = self.content.get(key, [])
        if not isinstance(entries, list | tuple) or not all(isinstance(each, Mapping) for each in entries):
            raise self._fault(key, "must be a list of objects")
        return [_Section(entry, f"{self.path}{key}.") for entry in entries]

    def ranges(self, key: str) -> tuple[tuple[int, int], ...] | None:
        if (pairs := self.content.get(key)) is None:
            return None
        if not isinstance(pairs, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
        ):
            raise self._fault(key, "must be a list of pairs of sample indices")
        return tuple((whole(key, first, 0), whole(key, last, 0)) for first, last in pairs)


def _read_warning(entry: _Section) -> ResultWarning:
    channel = None if entry.optional("channel") is None else whole("channel", entry.number("channel"), 0)
    return ResultWarning(entry.text("code"), entry.text("message"), channel, entry.ranges("ranges"))


def _read_sources(top: _Section) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, kind, most in (("beams", Beam, MOST_BEAMS - 1), ("interference", Spur, MOST_SPURS)):
        if len(entries := top.sections(key)) > most:
            raise HarmophaseError("invalid_calibration", f"{key} can hold at most {most}.")
        found[key] = tuple(kind(*(entry.number(each.name) for each in fields(kind))) for entry in entries)
    if any(found.values()):
        found["bandwidth"] = check_between(
            "bandwidth", top.number("bandwidth"), PHASE_BANDS[0], PHASE_BANDS[-1]
        )
    return found


def _read(document: Mapping[str, Any]) -> Calibration:
    top = _Section(document)
    light, sigma = top.section("intensity_modulation"), top.section("uncertainty")
    light_sigma = sigma.section("intensity_modulation")
    frequency = top.optional("modulation_frequency")
    has_bench = document["version"] > BASIC_VERSION or "bench" in document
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
        warnings=tuple(map(_read_warning, top.sections("warnings"))),
        bench=Bench.from_dict(top.section("bench").content) if has_bench else IDEAL_BENCH,
        effects=tuple(
            Effect(each.text("name"), each.size("size"), each.size("phase_error"))
            for each in top.sections("effects")
        ),
        phase_speed=top.optional("phase_speed"),
        light_speed=top.optional("light_speed") or 0.0,
        amplitude_fluctuation=top.optional("amplitude_fluctuation") or 0.0,
        from_reference=top.flag("from_reference"),
        **(_read_sources(top) if document["version"] >= FORMAT_VERSION else {}),
    )
