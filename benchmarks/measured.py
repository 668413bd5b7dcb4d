"""The measured recordings, which are not distributed with harmophase, and what other fits say of them."""

import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from harmophase.formats import read_recording

FOLDER = Path(os.environ.get("RECORDINGS", Path(__file__).resolve().parents[2] / "shared" / "recordings"))
TONE_TOLERANCE = 0.5
"""Radians of the amplitude."""


@dataclass(frozen=True)
class Measured:
    file: str
    psi_m: tuple[float, float]
    """A range that holds every plausible fit."""
    tone: tuple[float, float] | None = None
    """In Hz and radians."""
    sample_rate: float | None = None
    """Where the file states none."""
    channel: str | None = None
    options: dict = field(default_factory=dict)

    def read(self, folder):
        """The samples and their rate."""
        recording = _recording(Path(folder, self.file))
        recording = recording.select(self.channel) if self.channel else recording
        return recording.samples, self.sample_rate or recording.sample_rate

    def is_its_tone(self, tone):
        frequency, amplitude = self.tone
        return (
            tone is not None
            and abs(tone.frequency / frequency - 1) < 0.01
            and abs(tone.amplitude - amplitude) <= TONE_TOLERANCE
        )


@cache
def _recording(path):
    return read_recording(path.read_bytes())


SKEWED = {
    "eom_skewed_a": Measured("eom_skewed_a.csv.gz", (0.9, 1.5), (20, 17.7)),
    "eom_skewed_b": Measured("eom_skewed_b.csv.gz", (0.8, 1.4), (20, 35.3)),
    "eom_skewed_c": Measured("eom_skewed_c.csv.gz", (0.6, 1.1), (20, 35.4)),
    "eom_skewed_d": Measured("eom_skewed_d.csv.gz", (0.8, 1.4), (20, 35.3)),
}
RECORDINGS = SKEWED | {
    "eom_vibration": Measured("eom_vibration.csv", (1.25, 1.5), (40, 8.8), sample_rate=200_000),
    "fibre_with_drive": Measured("fibre_with_drive.csv", (0.42, 0.62), channel="1"),
    "deep_fork": Measured("deep_fork.csv.gz", (57, 58.5), options={"modulation_frequency": 100}),
    "etalon_scan": Measured("etalon_scan.mat", (56, 88), options={"calibrate": "track"}),
}
