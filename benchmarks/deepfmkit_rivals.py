"""DeepFMKit's fitters, each tuned on the true phase, with one output a period like ours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from deepfmkit.data import RawData
from deepfmkit.fitters import IntegratedEKF, StandardEKF, StandardNLS

TUNING_SAMPLES = 96_000
TIMED_SAMPLES = 320_000
"""A fitter's time grows in proportion to the samples, so a part of the record gives its rate."""
SETTLING = 0.2
"""The share of a record that is left out of the error, so that a filter's start does not count against it."""


@dataclass(frozen=True)
class Rival:
    name: str
    call: Callable
    """Fits `count` samples. Time it in turns with ours; the first call may compile."""
    count: int
    rms_error: float


def _call(fitter, samples, psi_m, period, **start):
    raw = RawData(data=pd.DataFrame({"ch0": samples}), f_samp=float(period), fm=1.0)
    # Its modulation is a cosine.
    return partial(fitter.fit, raw, init_m=psi_m, init_psi=-np.pi / 2, init_phi=0.0, verbose=False, **start)


def kalman(samples, psi_m, period):
    """A call of the EKF on `TIMED_SAMPLES` of these. It is not tuned, which changes nothing of its speed."""
    return _call(StandardEKF({"n_cycles": 1}), samples[:TIMED_SAMPLES], psi_m, period, init_a=1.0)


def rivals(signal, psi_m, period, noise):
    def run(name, fitter, count, lag, **start):
        fit, timed = (
            _call(fitter, signal.samples[:count], psi_m, period, **start)(),
            min(count, TIMED_SAMPLES),
        )
        truth = np.interp(np.arange(len(fit)) * period + lag, np.arange(count), signal.phase[:count])
        error = np.angle(np.exp(1j * (fit["phi"].to_numpy() - truth)))[int(SETTLING * len(fit)) :]
        call = _call(fitter, signal.samples[:timed], psi_m, period, **start)
        return Rival(name, call, timed, float(np.sqrt(np.mean(error**2))))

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
    return [
        tuned("EKF", standard, init_a=1.0),
        tuned("EKF with a velocity state", integrated, init_c=1.0, init_a=1.0),
        run("NLS", nls, TUNING_SAMPLES, (period - 1) / 2, init_a=1.0, parallel=False),
    ]
