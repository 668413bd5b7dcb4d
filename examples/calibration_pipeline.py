"""Calibrate once, save the calibration, and demodulate later records with it.

    python examples/calibration_pipeline.py [URL] [FOLDER]

The records are synthetic. A saved theta holds for records that start at the same point of the modulation, as
triggered ones do. For others, add calibrate="once", which starts from the saved values.
"""

import sys
from pathlib import Path

import numpy as np

from harmophase import Calibration, Tone, synthesize
from harmophase_service.client import Client

NOMINAL = {"psi_m": 2.4, "theta": 0.0, "sample_rate": 200_000, "modulation_frequency": 10_000}


def acquire(vibration, seed):
    """Stands in for the instrument, whose modulator is 6 % and 0.08 rad off."""
    return synthesize(
        **NOMINAL,
        n_samples=100_000,
        delta_psi=0.06,
        delta_theta=0.08,
        tones=[vibration],
        noise=1e-3,
        adc_bits=16,
        seed=seed,
    )


def rms_error(result, record):
    truth = np.interp(result.index, np.arange(len(record.phase)), record.phase)
    return np.sqrt(np.mean((result.phase - truth) ** 2))


def main(url="http://127.0.0.1:8000", folder="."):
    path = Path(folder) / "calibration.json"
    with Client(url) as client:
        found = client.calibrate(acquire(Tone(3, 50), seed=1).samples, **NOMINAL)
        found.save(path)
        print(f"psi_m {found.psi_m:.5f} +- {found.uncertainty.psi_m:.0e}, saved to {path}")

        record = acquire(Tone(8, 35), seed=2)
        nominal = client.demodulate(record.samples, **NOMINAL)
        calibrated = client.demodulate(record.samples, calibration=Calibration.load(path))
    for name, result in (("nominal", nominal), ("calibrated", calibrated)):
        codes = [warning.code for warning in result.warnings]
        print(f"{name}: RMS error {rms_error(result, record):.1e} rad, warnings {codes}")


if __name__ == "__main__":
    main(*sys.argv[1:])
