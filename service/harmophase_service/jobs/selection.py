"""The channels of a recording that a job works on, and the one that is its reference."""

from dataclasses import dataclass, replace
from typing import Any

from harmophase.calibration import Calibration
from harmophase.formats import Channel, Recording
from harmophase.formats.recording import common_rate, evened
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase_service.schemas.signal import CalibrateParameters, InspectParameters


@dataclass(frozen=True, eq=False)
class Selection(Recording):
    """`channels` holds the photodetectors alone."""

    reference: Channel | None = None
    measured: tuple[Calibration, ...] = ()
    """What `calibrate=once` will give, where that has been found already."""
    block_samples: int = 0
    """If not 0, the work is to be done on so many of each channel's samples at a time."""

    @classmethod
    def of(cls, recording: Recording, reference: Channel | None = None) -> "Selection":
        return cls(**vars(recording) | {"reference": reference})

    @property
    def reference_keyword(self) -> dict[str, Any]:
        """For the engine's calls."""
        return {} if self.reference is None else {"reference": self.reference.samples}


def choose_channels(recording: Recording, parameters: InspectParameters) -> Selection:
    """Only inspection takes all channels without being told. `all` leaves out the reference."""
    if not isinstance(parameters, CalibrateParameters):
        return Selection.of(recording if parameters.channel is None else recording.select(parameters.channel))
    if parameters.reference is None:
        return Selection.of(evened(recording.select(parameters.channel)))
    reference, warnings = _reference(recording, parameters.reference)
    others = tuple(channel for channel in recording.channels if channel is not reference)
    if others and [str(each).lower() for each in parameters.channel or ()] in ([], ["all"]):
        recording = replace(recording, channels=others)
    chosen = replace(recording, warnings=warnings).select(parameters.channel)
    if reference in chosen.channels:
        detail = f"Channel {reference.name[:40]!r} cannot be its own reference. Record the drive beside it."
        raise HarmophaseError("conflicting_parameters", detail, "reference")
    if chosen.sample_rate and reference.sample_rate and not common_rate([*chosen.channels, reference]):
        detail = "The reference differs from the signal in sample rate. Record both at one rate."
        raise HarmophaseError("mixed_sample_rates", detail, "reference")
    both = evened(replace(chosen, channels=(*chosen.channels, reference)))
    return Selection.of(replace(both, channels=both.channels[:-1]), both.channels[-1])


def _reference(recording: Recording, choice: str | int) -> tuple[Channel, tuple[ResultWarning, ...]]:
    try:
        found = recording.select(choice)
    except HarmophaseError as error:
        raise HarmophaseError(error.code, error.detail, "reference") from None
    if len(found.channels) > 1:
        raise HarmophaseError(
            "invalid_parameter", "reference is one channel. Give its name or index.", "reference"
        )
    return found.channels[0], found.warnings
