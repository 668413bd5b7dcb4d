"""What the plots of a demodulation show: the phase, or the measurand where a sensitivity is stated."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.demodulation.options import MAX_UNIT_LENGTH
from harmophase_service.outcome import Outcome
from harmophase_service.plots import style


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    unit: str
    radians: FloatArray
    """For each channel, of one `unit`. They may be negative."""

    @classmethod
    def of(cls, outcome: Outcome) -> "Quantity":
        result, count = outcome.result, len(outcome.document["channels"])
        if not result.sensitivities:
            return cls("Phase", "rad", np.ones(count))
        unit = style.plain_text(result.unit, MAX_UNIT_LENGTH) if result.unit else "a.u."
        return cls("Measurand", unit, np.broadcast_to(result.sensitivities, count))

    @property
    def label(self) -> str:
        return f"{self.name}{' φ' if self.name == 'Phase' else ''} ({self.unit})"

    def density_label(self, rate: float | None) -> str:
        return f"{self.name} density ({self.unit}/√{'Hz' if rate else '(cycles/sample)'})"

    def title(self, unwrapped: bool) -> str:
        return self.name if unwrapped else f"Wrapped {self.name.lower()}"


def frequency_unit(rate: float | None) -> str:
    return "Hz" if rate else "cycles/sample"
