"""What a fit may assume about the signal. Each assumption saves time or steadies the fit where it holds."""

from dataclasses import dataclass

from harmophase.calibration.record import PHASE_TERMS


@dataclass(frozen=True)
class Regime:
    most_unexplained: float = 0.5
    """The share of the carrier's power that a fit may leave unexplained. Noise alone leaves all of it."""
    may_be_fast: bool = True
    """Whether to search for the phase's rate in the windows that one phase a period fits poorly."""
    steady_levels: bool = False
    """Whether all windows must share one offset and amplitude. See `shallow`."""
    phase_terms: int = PHASE_TERMS


ORDINARY = Regime()
