"""Uses the client on the service at the given URL. It runs where only its packages can be imported."""

import sys

import numpy as np

from harmophase import Calibration, Tone, join
from harmophase_service.client import Client, ServiceError

SETTING = {"psi_m": 2.4, "sample_rate": 200e3, "modulation_frequency": 10e3}


def check(result):
    assert len(result.phase) > 950
    seconds = (result.first_index + result.step * np.arange(len(result.phase))) / 200e3
    np.testing.assert_allclose(result.phase, 2 * np.sin(2 * np.pi * 120 * seconds), atol=0.01)


with Client(sys.argv[1], block_bytes=50_000) as client:
    samples = client.synthesize(**SETTING, tones=[Tone(2, 120)], n_samples=20_000).samples
    for options in ({}, {"calibrate": "once"}, {"calibrate": "track"}, {"algorithm": "ml"}):
        check(client.demodulate(samples, **SETTING, **options))
    with client.stream(**SETTING) as stream:
        check(join([stream.push(samples), stream.finish()]))
    saved = client.calibrate(samples, **SETTING).to_dict()
    check(client.demodulate(samples, calibration=Calibration.from_dict(saved)))
    np.testing.assert_allclose(client.spectrum(samples, **SETTING).tone.frequency, 120, atol=0.1)
    assert client.inspect(b"PD\n1.5\n0.5\n2.5\n").n_samples == 3
    assert client.recommend(algorithm="ols4").ranges
    assert len(client.weights(psi_m=2).a) == 5
    with np.testing.assert_raises(ServiceError):
        client.demodulate(samples, psi_m=np.pi)
