"""Stream an instrument's buffers over the WebSocket, while the service follows the modulator's drift.

python examples/live_instrument.py [URL]
"""

import sys

import numpy as np

from harmophase_service.client import Client

SAMPLE_RATE, MODULATION_FREQUENCY, BUFFER, BUFFERS = 160_000, 10_000, 8000, 40


def true_phase(time):
    return 4 * np.sin(2 * np.pi * 37 * time)


def buffers():
    """Stands in for an ADC. The modulation amplitude drifts by 2 % a second."""
    noise = np.random.default_rng(0)
    for number in range(BUFFERS):
        time = (number * BUFFER + np.arange(BUFFER)) / SAMPLE_RATE
        shift = 2.5 * (1 + 0.02 * time) * np.sin(2 * np.pi * MODULATION_FREQUENCY * time + 0.3)
        yield (20_000 * np.cos(true_phase(time) + shift) + noise.normal(0, 20, BUFFER)).astype(np.int16)


def report(result):
    for warning in result.warnings:
        print(f"warning ({warning.code}): {warning.message}")
    # Nothing comes back while the stream collects samples for its calibration.
    if len(result.phase):
        error = np.sqrt(np.mean((result.phase - true_phase(result.time)) ** 2))
        psi_m = f", psi_m {result.drift.psi_m[-1]:.4f}" if len(result.drift.psi_m) else ""
        print(f"{result.time[-1]:.2f} s: {len(result.phase)} phases, RMS error {error:.1e} rad{psi_m}")


def main(url="http://127.0.0.1:8000"):
    nominal = {"psi_m": 2.5, "sample_rate": SAMPLE_RATE, "modulation_frequency": MODULATION_FREQUENCY}
    with Client(url) as client, client.stream(**nominal, calibrate="track") as stream:
        for buffer in buffers():
            report(stream.push(buffer))
        report(stream.finish())


if __name__ == "__main__":
    main(*sys.argv[1:])
