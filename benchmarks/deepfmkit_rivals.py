"""DeepFMKit's fitters, each warmed up and tuned on the true phase, with one output a period like ours."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from deepfmkit.data import RawData
from deepfmkit.fitters import IntegratedEKF, StandardEKF, StandardNLS

TUNING_SAMPLES = 96_000
SETTLING = 0.2
"""The share of a record that is left out of the error, so that a filter's start does not count against it."""


@dataclass(frozen=True)
class Rival:
    name: str
    samples_per_second: float
    rms_error: float


def rivals(signal, psi_m, period, noise):
    def run(name, fitter, count, lag, **start):
        raw = RawData(data=pd.DataFrame({"ch0": signal.samples[:count]}), f_samp=float(period), fm=1.0)
        started = time.perf_counter()
        # Its modulation is a cosine.
        fit = fitter.fit(raw, init_m=psi_m, init_psi=-np.pi / 2, init_phi=0.0, verbose=False, **start)
        seconds = time.perf_counter() - started
        truth = np.interp(np.arange(len(fit)) * period + lag, np.arange(count), signal.phase[:count])
        error = np.angle(np.exp(1j * (fit["phi"].to_numpy() - truth)))[int(SETTLING * len(fit)) :]
        return Rival(name, count / seconds, float(np.sqrt(np.mean(error**2))))

    def tuned(name, fitters, **start):
        trials = [run(name, fitter, TUNING_SAMPLES, period - 1, **start).rms_error for fitter in fitters]
        return run(name, fitters[np.nanargmin(trials)], len(signal.samples), period - 1, **start)

    common, still = {"n_cycles": 1, "R_val": noise**2}, 1e-16
    standard = [
        StandardEKF(common | {"P0_diag": [1e-2] * 5, "Q_diag": [still, still, q, still, still]})
        for q in np.logspace(-8, -3, 11)
    ]
    integrated = [
        IntegratedEKF(common | {"P0_diag": [1e-2, 1e-2] + [1e-2, 0] * 4, "Q_diag": [0, q] + [still, 0] * 4})
        for q in np.logspace(-11, -5, 13)
    ]
    nls = StandardNLS({"n_cycles": 1, "n_harmonics": 8})
    run("warm-up", nls, 10 * period, 0, init_a=1.0, parallel=False)
    return [
        tuned("EKF", standard, init_a=1.0),
        tuned("EKF with a velocity state", integrated, init_c=1.0, init_a=1.0),
        run("NLS", nls, TUNING_SAMPLES, (period - 1) / 2, init_a=1.0, parallel=False),
    ]
