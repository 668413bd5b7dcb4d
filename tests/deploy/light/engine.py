"""Uses each part of the engine. It runs where only NumPy and SciPy can be imported."""

import json

import numpy as np

import harmophase
from harmophase.formats import read_recording

SETTING = {"psi_m": 2.4, "sample_rate": 200e3, "modulation_frequency": 9.7e3}
TONE = harmophase.Tone(2, 120)
samples = harmophase.synthesize(**SETTING, tones=[TONE], noise=1e-3, n_samples=20_000).samples


def check(result):
    found = harmophase.spectrum(result).tone
    np.testing.assert_allclose([found.amplitude, found.frequency], [2, 120], rtol=0.01)


document = json.dumps(harmophase.calibrate(samples, sample_rate=200e3).to_dict())
check(harmophase.demodulate(samples, calibration=harmophase.Calibration.from_dict(json.loads(document))))
drive = np.sin(2 * np.pi * 9.7e3 / 200e3 * np.arange(len(samples)))
for options in ({}, {"algorithm": "ml"}, {"decimate": 2}, {"reference": drive}):
    check(harmophase.demodulate(samples, **SETTING, **options))
stream = harmophase.StreamDemodulator(**SETTING, calibrate="track")
check(harmophase.join([*map(stream.push, np.array_split(samples, 3)), stream.finish()]))

series = harmophase.analytic_error(psi_m=2, delta_psi=1e-3).error
np.testing.assert_allclose(harmophase.simulated_error(psi_m=2, delta_psi=1e-3).error, series, rtol=0.02)
np.testing.assert_allclose(harmophase.tolerance(psi_m=2, max_error=float(series)).delta_psi, 1e-3, rtol=0.02)
assert harmophase.recommend(algorithm="ols4").ranges
assert len(harmophase.weights(psi_m=2).a) == 5

assert read_recording(b"PD\n1.5\n0.5\n2.5\n").channels[0].samples.tolist() == [1.5, 0.5, 2.5]
