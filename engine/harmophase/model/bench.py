"""A bench: the hardware between the ideal formula and the samples, as users state and store it."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.checks import finite
from harmophase.model.harmonics import MAX_ORDER, Harmonic, Waveform, phasor, series
from harmophase.model.response import FLAT_RESPONSE, DetectorResponse
from harmophase.problems import HarmophaseError

LOWEST_ORDER = {"drive": 2, "light": 1, "fringe": 2, "crosstalk": 1}
"""Each series of a bench. The fundamentals of the drive and of the fringe define ψm, θ, Um and φ = 0."""
VISIBILITY_RANGE = (1e-9, 1e9)
_BESSEL_TAIL = (3.0, 2.0)
"""J_k(z) is below 1e-3 from k = z + 3 z^⅓ + 2 on."""


@dataclass(frozen=True)
class Bench:
    """The terms of the model in `harmophase.model` that a real instrument adds. The default has none.

    The methods take angles in radians, or their phasors exp(i · angle), and keep float32 as it is.

    Attributes:
        drive: Harmonics of the phase modulation, from order 2, as shares of ψm.
        light: Harmonics of the intensity modulation, from order 1, as shares of the mean light.
        fringe: Harmonics of the fringe's shape, from order 2, as shares of Um.
        crosstalk: Harmonics of the drive's electrical pickup, from order 1, as shares of Um.
        response: The detector's low-pass and AC coupling.
        visibility: Um ÷ U0, negative for an inverting detector. It sets how much the intensity modulation
            and the crosstalk weigh wherever the levels are not known from the samples.

    >>> Bench(drive=[Harmonic(2, 0.05)]).shift(np.pi / 4).round(4)
    np.float64(0.7571)
    """

    drive: Sequence[Harmonic] = ()
    light: Sequence[Harmonic] = ()
    fringe: Sequence[Harmonic] = ()
    crosstalk: Sequence[Harmonic] = ()
    response: DetectorResponse = FLAT_RESPONSE
    visibility: float = 1.0

    def __post_init__(self) -> None:
        for name, lowest in LOWEST_ORDER.items():
            object.__setattr__(self, name, _checked_series(name, getattr(self, name), lowest))
        if not isinstance(self.response, DetectorResponse):
            raise _refusal("Its response must be a DetectorResponse.")
        if self.first_light.size >= 1:
            raise _refusal("The size of the light's first harmonic must be below 1.")
        if not VISIBILITY_RANGE[0] <= abs(finite("bench", self.visibility)) <= VISIBILITY_RANGE[1]:
            raise _refusal("Its visibility is Um ÷ U0, which is usually between 0.1 and 1 and never 0.")

    @property
    def first_light(self) -> Harmonic:
        """The intensity modulation at the carrier's own frequency."""
        return next((each for each in self.light if each.order == 1), _NO_LIGHT)

    def with_first_light(self, depth: float, phase: float) -> "Bench":
        """The same bench with this depth, and phase in radians, as the light's first harmonic."""
        if (depth, phase if depth else 0.0) == (self.first_light.size, self.first_light.phase):
            return self
        higher = [each for each in self.light if each.order > 1]
        return replace(self, light=[Harmonic(1, depth, math.remainder(phase, TURN)), *higher])

    @property
    def is_basic(self) -> bool:
        """Whether it holds nothing but the light's first harmonic."""
        higher_light = any(each.order > 1 for each in self.light)
        return not (self.drive or higher_light or self.fringe or self.crosstalk) and self.response.is_flat

    def shift(self, carrier: ArrayLike) -> Waveform:
        """s(x) ÷ ψm."""
        turn = phasor(carrier)
        return turn.imag + series(self.drive, turn).imag if self.drive else turn.imag.copy()

    def shift_slope(self, carrier: ArrayLike) -> Waveform:
        """The derivative of `shift` by the carrier's phase."""
        turn = phasor(carrier)
        return turn.real + series(self.drive, turn, slope=True).imag if self.drive else turn.real.copy()

    def gain(self, carrier: ArrayLike) -> Waveform:
        """g(x)."""
        return 1 + series(self.light, phasor(carrier)).imag

    def pickup(self, carrier: ArrayLike) -> Waveform:
        """p(x): the crosstalk ÷ Um."""
        return series(self.crosstalk, phasor(carrier)).imag

    def fringe_at(self, angle: ArrayLike) -> tuple[Waveform, Waveform]:
        """F(a) and its derivative."""
        if not self.fringe and not np.iscomplexobj(angle):
            return np.cos(angle), -np.sin(angle)
        turn = phasor(angle)
        return (
            turn.real + series(self.fringe, turn).real,
            series(self.fringe, turn, slope=True).real - turn.imag,
        )

    def signal(
        self, psi_m: Any, carrier: ArrayLike, phase: Any, offset: Any = None, amplitude: Any = 1.0
    ) -> Waveform:
        """What reaches the detector's filter: g (U0 + Um F(φ + s)) + Um p. The arguments broadcast.

        `offset` is U0 without any dark offset; it defaults to `amplitude ÷ visibility`.
        """
        turn = phasor(carrier)
        offset = amplitude / self.visibility if offset is None else offset
        values: Waveform = offset + amplitude * self.fringe_at(phase + psi_m * self.shift(turn))[0]
        if self.light:
            values = values * self.gain(turn)
        return values + amplitude * self.pickup(turn) if self.crosstalk else values

    def still_signal(self, psi_m: float, carrier: FloatArray, phases: FloatArray) -> FloatArray:
        """Phases × instants: the samples ÷ Um while the phase stands still, filtered before sampling."""
        if self.response.is_flat:
            return self.signal(psi_m, carrier, phases[:, None])
        lines = self._lines(psi_m, phases, 2 * math.ceil(self.bandwidth(psi_m)))
        orders = np.arange(lines.shape[1])
        samples: FloatArray = (lines * self.response.at(orders) @ phasor(np.outer(orders, carrier))).real
        return samples

    def line_strengths(self, psi_m: float) -> FloatArray:
        """The amplitude ÷ Um of the carrier's harmonics from 0 on, before the filter: RMS over the phase."""
        lines = self._lines(
            psi_m, np.arange(8, dtype=np.float64) * (TURN / 8), math.ceil(self.bandwidth(psi_m)) + 1
        )
        strengths: FloatArray = np.sqrt(np.square(np.abs(lines)).mean(axis=0))
        return strengths

    def _lines(self, psi_m: float, phases: FloatArray, count: int) -> Waveform:
        """Phases × the complex amplitudes of the carrier's first `count` harmonics, from 0 on."""
        cycle = self.signal(psi_m, np.arange(2 * count) * (np.pi / count), phases[:, None])
        lines: Waveform = np.fft.rfft(cycle, norm="forward")[:, :-1] * (1 + (np.arange(count) > 0))
        return lines

    def bandwidth(self, psi_m: float, *, least: float = 0.0) -> float:
        """The carrier's harmonic beyond which a still phase has no power to speak of.

        Harmonics of the fringe that are smaller than `least` are left out of account.
        """
        depth = psi_m * (1 + sum(each.order * each.size for each in self.drive))
        depth *= max((each.order for each in self.fringe if each.size > least), default=1)
        reach = depth + _BESSEL_TAIL[0] * math.cbrt(depth) + _BESSEL_TAIL[1]
        return max(reach, *(each.order + 1.0 for each in (*self.drive, *self.light, *self.crosstalk)), 0.0)

    def mirrored(self) -> "Bench":
        """The bench that gives the same samples with (−φ, θ + π)."""

        def turned(harmonics: Sequence[Harmonic], half_turns: int) -> list[Harmonic]:
            return [
                replace(each, phase=float(wrap(each.phase - np.pi * ((each.order + half_turns) % 2))))
                for each in harmonics
            ]

        return replace(
            self,
            drive=turned(self.drive, 1),
            light=turned(self.light, 0),
            crosstalk=turned(self.crosstalk, 0),
            fringe=[replace(each, phase=-each.phase) for each in self.fringe],
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, as the routes take and give a bench."""
        document: dict[str, Any] = {name: list(map(asdict, getattr(self, name))) for name in LOWEST_ORDER}
        response = {"low_pass": list(self.response.low_pass), "ac_coupling": self.response.ac_coupling}
        return document | {"response": response, "visibility": self.visibility}

    @classmethod
    def from_dict(cls, document: "Mapping[str, Any] | Bench") -> "Bench":
        """Read what `to_dict` wrote. Any key may be left out, but an unknown one is refused."""
        if isinstance(document, Bench):
            return document
        content = _keywords(cls, document, "It")
        for name in LOWEST_ORDER.keys() & content.keys():
            entries = _as_series(name, content[name])
            content[name] = [
                Harmonic(**_keywords(Harmonic, each, f"A harmonic of {name}")) for each in entries
            ]
        if "response" in content:
            keywords = _keywords(DetectorResponse, content["response"], "Its response")
            content["response"] = DetectorResponse(**keywords)
        return cls(**content)


def _refusal(cause: str) -> HarmophaseError:
    detail = f"The bench is not valid. {cause} A calibration's bench shows the form."
    return HarmophaseError("invalid_parameter", detail, "bench")


def _as_series(name: str, entries: Any) -> Sequence[Any]:
    if not isinstance(entries, list | tuple) or len(entries) > MAX_ORDER:
        raise _refusal(f"Its {name} must be a list of at most {MAX_ORDER} harmonics.")
    return entries


def _checked_series(name: str, harmonics: Any, lowest: int) -> tuple[Harmonic, ...]:
    """In rising order and without empty terms, so that equal benches compare equal."""
    if not all(isinstance(each, Harmonic) for each in _as_series(name, harmonics)):
        raise _refusal(f"Its {name} must hold Harmonic objects.")
    orders = [each.order for each in harmonics]
    if len(set(orders)) < len(orders) or min(orders, default=lowest) < lowest:
        raise _refusal(f"The orders of its {name} must differ and be at least {lowest}, but are {orders}.")
    return tuple(sorted((each for each in harmonics if each.size), key=lambda each: int(each.order)))


def _keywords(kind: Any, document: Any, subject: str) -> dict[str, Any]:
    """The entries of a JSON object as the keywords of a dataclass."""
    names = [field.name for field in fields(kind)]
    if not isinstance(document, Mapping):
        raise _refusal(f"{subject} must be an object with the keys {', '.join(names)}.")
    for key in document:
        if key not in names:
            nearest = difflib.get_close_matches(str(key)[:40], names, n=1)
            hint = f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(names)}."
            raise _refusal(f"{subject} has no key {key!r:.40}. {hint}")
    for field in fields(kind):
        if field.default is MISSING and field.name not in document:
            raise _refusal(f"{subject} lacks its {field.name}.")
    return dict(document)


_NO_LIGHT = Harmonic(1, 0.0)
IDEAL_BENCH = Bench()
